//! Interfaces other than a plain radio: with a small MTU, merging offloads, no header, or a bridge.

use std::net::SocketAddr;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Lan, Link, Need, PATIENCE, Result, Stream, Topology, require, wait_until,
};

use crate::probe::{
    Inbox, entry, expect_all, group, join, sender, wait_known, wait_two_way, wait_wanted, wait_why,
};
use crate::{lans, support};

both_forwarders!(
    a_lan_has_a_larger_mtu_than_the_radios,
    a_tun_interface_is_part_of_the_mesh
);

fn a_lan_has_a_larger_mtu_than_the_radios(settings: &str) -> Result {
    let mesh = support::build(Topology::line(3).with_lan(Lan::new(&[0], 1)))?;
    (0..3).try_for_each(|node| mesh.node(node).run("ip link set wlan0 mtu 1400").map(drop))?;
    lans::start(&mesh, settings)?;
    wait_two_way(&mesh)?;
    let (gateway, host) = (mesh.node(0), mesh.host(0, 0));
    let inbox = Inbox::open(mesh.node(2), GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    host.run("sysctl -qw net.ipv4.ip_no_pmtu_disc=1")?;
    let (socket, to) = (
        sender(host, GROUP_V4)?,
        SocketAddr::new(GROUP_V4, Inbox::PORT).into(),
    );
    // Small packets must not overtake those that are being fragmented.
    for round in 0..3 {
        let sizes = [1472, 20, 1400, 1372, 3000, 30]
            .into_iter()
            .cycle()
            .take(18);
        let payloads = Vec::from_iter(sizes.zip(round * 18..).map(|(size, nth)| vec![nth; size]));
        for payload in &payloads {
            socket.send_to(payload, &to)?;
        }
        assert!(inbox.take(payloads.len())? == payloads, "round {round}");
    }
    assert_eq!(entry(gateway, "flows", GROUP_V4)?["too_big"], 0);

    // Over IPv6, the kernel's own forwarding tells the sender of the MTU after one packet.
    for (group, count) in [(group(1), 20), (GROUP_V6, 1)] {
        let _listener = join(mesh.node(2), group)?;
        wait_known(&mesh, group)?;
        host.send(Stream::to(group).count(count).size(1450).dont_fragment())?;
        wait_until(PATIENCE, || {
            Ok(entry(gateway, "flows", group)?["too_big"] == count)
        })?;
        assert!(
            wait_why(gateway, group, "mtu")?
                .contains(&format!("The MTU of wlan0 is 1400: {count} packets"))
        );
    }
    Ok(())
}

/// A line of four whose middle link is `tunnel0`. `dig` makes that on one end, given the other.
fn through_a_tunnel(settings: &str, dig: impl Fn(usize, &str) -> String) -> Result {
    let radios = Topology::new(4, [(0, 1), (2, 3)]);
    let mesh = support::build(radios.with_link(Link::new(1, 2).on_medium(1)))?;
    mesh.configure(settings)?;
    for (number, other) in [(1, 2), (2, 1)] {
        let node = mesh.node(number);
        node.run(&dig(
            number,
            &mesh.node(other).interfaces()[1].ipv4.to_string(),
        ))?;
        wait_until(PATIENCE, || {
            Ok(node.run("ip link set tunnel0 mtu 1420 up").is_ok())
        })?;
        node.run(&format!(
            "ip address add 10.99.0.{number}/24 dev tunnel0
             ip -6 address flush dev tunnel0
             ip address add fe80::{number}/64 dev tunnel0"
        ))?;
        node.configure("interface = [{ name = 'wlan0' }, { name = 'tunnel0' }]")?;
    }
    mesh.start_all()?;
    for end in [mesh.node(1), mesh.node(2)] {
        wait_until(PATIENCE, || Ok(end.show("status")?["neighbors"] == 2))?;
    }
    wait_two_way(&mesh)?;
    // The first is fragmented for the tunnel. The last starts at one of its ends.
    mesh.node(0).run("sysctl -qw net.ipv4.ip_no_pmtu_disc=1")?;
    for (stream, group, source, members) in [
        (Stream::to(GROUP_V4).size(1450), GROUP_V4, 0, [2, 3]),
        (Stream::to(GROUP_V6), GROUP_V6, 3, [1, 0]),
        (Stream::to(group(1)).via("tunnel0"), group(1), 1, [0, 3]),
    ] {
        let listeners = [
            join(mesh.node(members[0]), group)?,
            join(mesh.node(members[1]), group)?,
        ];
        wait_known(&mesh, group)?;
        mesh.node(source).send(stream.rate(50))?;
        listeners.iter().try_for_each(|one| expect_all(one, 100))?;
    }
    let on_tunnel = mesh
        .node(2)
        .listen(netns_testbed::Subscription::to(group(2)).via("tunnel0"))?;
    wait_wanted(mesh.node(2), group(2))?;
    wait_known(&mesh, group(2))?;
    for (source, first) in [(0, 0), (3, 20)] {
        mesh.node(source)
            .send(Stream::to(group(2)).count(20).numbered_from(first))?;
        expect_all(&on_tunnel, first as usize + 20)?;
    }
    Ok(())
}

fn a_tun_interface_is_part_of_the_mesh(settings: &str) -> Result {
    require!(Need::Tool("socat"));
    // socat reads the flags and writes them back, so without `iff-up` it may undo an `ip link set up`.
    through_a_tunnel(settings, |_, other| {
        format!(
            "modprobe tun 2>/dev/null || true
             socat TUN,tun-name=tunnel0,iff-no-pi,iff-up UDP-DATAGRAM:{other}:7000,bind=:7000 >/dev/null 2>&1 &"
        )
    })
}

/// Node 2 hears each packet from the source in a merged batch, and from node 1 by itself.
#[test]
fn merged_datagrams_do_not_hide_their_copies() -> Result {
    require!(Need::Tool("ethtool"));
    let mesh = support::build(Topology::new(3, [(0, 1), (0, 2), (1, 2)]))?;
    let node = mesh.node(2);
    // A veth merges only what its peer could not have sent merged.
    mesh.run_on_medium(
        "for port in $(ls /sys/class/net); do ethtool -K $port tso off || true; done",
    )?;
    (mesh.node(1)).run("tc qdisc add dev wlan0 root tbf rate 1mbit burst 1000 limit 1mb")?;
    let is_merging =
        || Ok::<_, netns_testbed::Error>(node.run("ethtool -k wlan0")?.contains("rx-gro-list: on"));
    node.run(
        "ethtool -K wlan0 gro on rx-gro-list on rx-udp-gro-forwarding on
         echo 2000000 >/sys/class/net/wlan0/gro_flush_timeout",
    )?;
    mesh.configure("variant = 'flood'")?;
    mesh.start_all()?;
    let listener = join(node, GROUP_V4)?;
    for first in (0..200).step_by(10) {
        (mesh.node(0)).send(
            Stream::to(GROUP_V4)
                .count(10)
                .rate(1_000_000)
                .numbered_from(first),
        )?;
        listener.wait_for(first as usize + 10)?;
    }
    expect_all(&listener, 200)?;

    node.run("ethtool -K wlan0 rx-gro-list on")?;
    wait_until(PATIENCE, || Ok(!is_merging()?))?;
    node.stop()?;
    assert!(is_merging()?);
    Ok(())
}

mod vm {
    use super::*;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn wireguard_is_part_of_the_mesh() -> Result {
        require!(Need::Tool("wg"), Need::MulticastRouting);
        let keys = tempfile::tempdir()?;
        let folder = keys.path().display();
        through_a_tunnel("", |number, other| {
            let peer = 3 - number;
            format!(
                "cd {folder}; umask 077
                 for n in 1 2; do test -e $n || wg genkey >$n; done
                 ip link add tunnel0 type wireguard
                 wg set tunnel0 listen-port 7000 private-key {number} \\
                     peer $(wg pubkey <{peer}) endpoint {other}:7000 allowed-ips 0.0.0.0/0,::/0"
            )
        })
    }
}
