//! A stream keeps its order where its packets take different ways through a node.

use std::net::SocketAddr;

use netns_testbed::{GROUP_V4, GROUP_V6, Link, Result, Stream, Topology};

use crate::probe::{Inbox, expect_all, join, sender, wait_two_way};
use crate::support;

both_forwarders!(first_copies_come_on_two_radios_and_cpus_in_turn);

/// Node 0 runs no daemon. Node 1 listens on one radio, and must hand over what comes on the other.
fn first_copies_come_on_two_radios_and_cpus_in_turn(settings: &str) -> Result {
    const BURSTS: u32 = 10;
    const BURST: u32 = 50;
    let mesh = support::build(Topology::line(2).with_link(Link::new(0, 1).on_medium(1)))?;
    mesh.node(1).configure(settings)?;
    mesh.node(1).start()?;
    let (source, inbox) = (mesh.node(0), Inbox::open(mesh.node(1), GROUP_V4)?);
    let radios = [sender(source, GROUP_V4)?, sender(source, GROUP_V4)?];
    for (socket, name) in radios.iter().zip(["wlan0", "wlan1"]) {
        socket.bind_device(Some(name.as_bytes()))?;
        socket.bind(&SocketAddr::from((source.ipv4(), 0)).into())?;
    }
    let to = SocketAddr::new(GROUP_V4, Inbox::PORT).into();
    // From another CPU than the medium's, several packets reach its queue before it takes the first.
    support::on_each_cpu_in_turn(BURSTS, |burst| {
        let payloads = (burst * BURST..).map(|number| number.to_be_bytes().to_vec());
        let payloads = Vec::from_iter(payloads.take(BURST as usize));
        for (payload, socket) in payloads.iter().zip(radios.iter().cycle()) {
            socket.send_to(payload, &to)?;
        }
        assert_eq!(inbox.take(payloads.len())?, payloads);
        Ok(())
    })
}

/// A radio that carries the stream twice over, but not the held packets at four times its rate.
/// They queue in `fq`, which serves its own flows in turn and not in order of arrival.
const SLOW_RADIO: &str = "tc qdisc add dev wlan0 root handle 1: tbf rate 1mbit burst 1600 limit 1mb
                          tc qdisc add dev wlan0 parent 1:1 fq flow_limit 1000";
/// Three seconds' worth: the stream goes on well after the last held packet has left.
const PACKETS: u32 = 300;

/// Sends a stream in each address family along a line of three.
fn from_a_slow_radio(stream: fn(Stream) -> Stream) -> Result {
    let mesh = support::build(Topology::line(3))?;
    mesh.node(0).run(SLOW_RADIO)?;
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    for group in [GROUP_V6, GROUP_V4] {
        let listener = join(mesh.node(2), group)?;
        (mesh.node(0)).send(stream(Stream::to(group).count(PACKETS)))?;
        expect_all(&listener, PACKETS as usize)?;
    }
    Ok(())
}

mod vm {
    use netns_testbed::{Need, require};

    use super::*;

    /// The kernel's own hash of an IPv6 packet covers the flow label, which is the stamp.
    #[test]
    #[ignore = "needs Debian's kernel"]
    fn stamps_do_not_spread_a_flow_over_the_queues_of_a_qdisc() -> Result {
        require!(Need::Fq);
        from_a_slow_radio(|stream| stream)
    }

    /// `fq` gives a connected socket a queue of its own, whatever the hash.
    #[test]
    #[ignore = "needs Debian's kernel"]
    fn a_connected_socket_does_not_overtake_its_held_packets() -> Result {
        require!(Need::Fq);
        from_a_slow_radio(Stream::connected)
    }
}
