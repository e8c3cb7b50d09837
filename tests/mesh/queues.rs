//! Radios that are slower than their streams, and caps that drop part of one.

use std::net::SocketAddr;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Listener, Mesh, PATIENCE, Result, Stream, Topology, require, wait_until,
};

use crate::probe::{
    Inbox, LONG_FIRST_WAIT, ODMRP, QUIET, entry, join, sender, total, wait_two_way,
};
use crate::support;

both_forwarders!(
    late_copies_are_known_and_make_no_loop: extra,
    a_cap_drops_whole_datagrams: extra,
);

fn wait_for_number(listener: &Listener, number: u32) -> Result {
    wait_until(PATIENCE, || {
        Ok(listener.arrivals().iter().any(|one| one.number == number))
    })
}

fn expect_relayed_once(mesh: &Mesh, relay: usize, packets: u32) -> Result {
    assert_eq!(
        entry(mesh.node(relay), "flows", GROUP_V4)?["packets"],
        packets
    );
    Ok(())
}

/// Node 2's radio takes a third of the stream, so its last copies come back to node 1 eight seconds late.
fn late_copies_are_known_and_make_no_loop(settings: &str) -> Result {
    const PACKETS: u32 = 600;
    let mesh = support::build(Topology::line(4))?;
    mesh.node(2).run(
        "tc qdisc add dev wlan0 root handle 1: htb default 1
         tc class add dev wlan0 parent 1: classid 1:1 htb rate 500kbit
         tc qdisc add dev wlan0 parent 1:1 pfifo limit 4096",
    )?;
    mesh.configure(&format!("{settings}variant = 'flood'"))?;
    mesh.start_all()?;
    let listeners = Result::<Vec<_>>::from_iter((1..4).map(|n| join(mesh.node(n), GROUP_V4)))?;
    (mesh.node(0)).send(Stream::to(GROUP_V4).count(PACKETS).rate(150).size(1200))?;
    wait_for_number(&listeners[2], PACKETS - 1)?;
    for (listener, node) in listeners.iter().zip(1..) {
        listener.wait_quiet(QUIET)?.assert_perfect(PACKETS as usize);
        expect_relayed_once(&mesh, node, PACKETS)?;
    }
    Ok(())
}

/// The stamps of so fast a flow come round while its first copies still wait, and it has ended by the
/// time that they return to its source.
#[test]
fn a_source_knows_its_own_packets_however_late() -> Result {
    require!();
    const PACKETS: u32 = 5000;
    let mesh = support::build(Topology::line(2))?;
    (mesh.node(1)).run("tc qdisc add dev wlan0 root tbf rate 600kbit burst 2000 limit 1mb")?;
    mesh.configure("variant = 'flood'")?;
    mesh.start_all()?;
    (mesh.node(0)).send(Stream::to(GROUP_V4).count(PACKETS).rate(2500).size(64))?;
    let shown = |node, field| {
        Ok::<_, netns_testbed::Error>(entry(mesh.node(node), "flows", GROUP_V4)?[field].take())
    };
    wait_until(PATIENCE, || {
        Ok(shown(0, "duplicates")? == shown(1, "forwarded")?)
    })?;
    expect_relayed_once(&mesh, 0, PACKETS)
}

/// The stamps' counter wraps four times, so the sieve has an old entry for some of these packets.
#[test]
fn a_flow_of_identical_packets_is_not_taken_for_its_own_copies() -> Result {
    require!();
    const BURSTS: usize = 200;
    const BURST: usize = 100;
    let mesh = support::start(Topology::diamond(), "variant = 'flood'")?;
    let inbox = Inbox::open(mesh.node(3), GROUP_V4)?;
    let socket = sender(mesh.node(0), GROUP_V4)?;
    let to = SocketAddr::new(GROUP_V4, Inbox::PORT).into();
    for burst in 0..BURSTS {
        if burst == BURSTS / 2 {
            mesh.cut(1, 3)?;
        }
        (0..BURST).try_for_each(|_| socket.send_to(b"the same", &to).map(drop))?;
        let sent = (burst + 1) * BURST;
        wait_until(PATIENCE, || {
            Ok(entry(mesh.node(3), "flows", GROUP_V4)?["packets"] == sent)
        })?;
    }
    assert_eq!(inbox.take(BURSTS * BURST)?.len(), BURSTS * BURST);
    Ok(())
}

/// Each datagram has six fragments, and the stream is four times the cap.
fn a_cap_drops_whole_datagrams(settings: &str) -> Result {
    let cap = "group = [{ range = '239.0.0.0/8', rate-limit = '500kb/s' }, { range = 'ff00::/8', rate-limit = '500kb/s' }]";
    let mesh = support::start(
        Topology::line(3),
        &format!("{settings}{ODMRP}{LONG_FIRST_WAIT}{cap}"),
    )?;
    wait_two_way(&mesh)?;
    for group in [GROUP_V4, GROUP_V6] {
        let listener = join(mesh.node(2), group)?;
        (mesh.node(0)).send(Stream::to(group).count(90).rate(30).size(8000))?;
        // Three seconds at the cap are 23 datagrams.
        listener.wait_for(21)?;
        let (arrived, flow) = (
            listener.wait_quiet(QUIET)?,
            entry(mesh.node(0), "flows", group)?,
        );
        assert_eq!(flow["forwarded"], 6 * arrived.received, "{flow}");
        assert_eq!(flow["rate_capped"], 6 * (90 - arrived.received));
        assert!(arrived.received < 60, "{arrived:?}");
    }
    Ok(())
}

mod vm {
    use netns_testbed::{Need, require};

    use super::*;

    /// `maxrate` stands in for a driver that takes packets no faster than its radio sends them.
    #[test]
    #[ignore = "needs Debian's kernel"]
    fn our_own_queue_drops_what_has_waited_a_second() -> Result {
        require!(Need::Fq);
        let mesh = support::start(Topology::line(3), "variant = 'flood'")?;
        let (relay, listener) = (mesh.node(1), join(mesh.node(2), GROUP_V4)?);
        relay.run("tc qdisc change dev wlan0 root handle 6d00: fq maxrate 200kbit")?;
        let _sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(6000).size(1200))?;
        wait_until(PATIENCE, || Ok(total(relay, "data", "stale")? > 0))?;
        let qdisc = relay.run("tc qdisc show dev wlan0 root")?;
        assert!(
            qdisc.contains("fq 6d00:") && qdisc.contains("flow_limit 32p"),
            "{qdisc}"
        );
        listener.wait_for(listener.report().received + 50)?;
        let oldest = listener.arrivals().iter().map(|one| one.delay).max();
        assert!(oldest.unwrap().as_secs() < 3, "{oldest:?}");
        Ok(())
    }
}
