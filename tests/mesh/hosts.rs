//! Hosts that are set up oddly, or change under the daemon.

use std::fs;
use std::net::IpAddr;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Node, PATIENCE, Result, Stream, Topology, require, wait_until,
};

use crate::probe::{
    LONG_FIRST_WAIT, ODMRP, QUIET, entry, expect_all, group, join, total, wait_log, wait_two_way,
    wait_why,
};
use crate::support;

both_forwarders!(
    what_is_not_relayed,
    rp_filter,
    the_interface_comes_changes_and_returns,
    a_reload_mid_stream,
    a_stop_leaves_no_trace,
);

fn what_is_not_relayed(settings: &str) -> Result {
    let mesh = support::start(Topology::line(3), settings)?;
    let (source, relay) = (mesh.node(0), mesh.node(1));
    let (near, far) = (join(relay, GROUP_V4)?, join(mesh.node(2), GROUP_V4)?);
    source.send(Stream::to(GROUP_V4).count(20).ttl(1))?;
    expect_all(&near, 20)?;
    for node in [source, relay] {
        assert_eq!(entry(node, "flows", GROUP_V4)?["ttl_expired"], 20);
        assert!(wait_why(node, GROUP_V4, "ttl")?.contains("TTL 1"));
    }
    for group in ["224.0.0.77", "ff02::77"] {
        let group: IpAddr = group.parse().expect("an address");
        let near = relay.listen(group)?;
        source.send(Stream::to(group).count(20))?;
        expect_all(&near, 20)?;
        assert!(wait_why(source, group, "link-local")?.contains("never relayed"));
    }
    assert_eq!((relay.frames()?.data.frames, far.report().received), (0, 0));

    let groups = "[[group]]\nrange = \"239.1.0.0/16\"\nttl = 2\n\
                  [[group]]\nrange = \"239.2.0.0/16\"\ndeny = true";
    source.configure(groups)?;
    source.ask("reload")?;
    let before = source.frames()?;
    source.send(Stream::to(group(1)).count(20))?;
    source.send(Stream::to(GROUP_V4).count(20).ttl(1))?;
    expect_all(&far, 20)?;
    assert_eq!((source.frames()? - before).data.frames, 20);
    wait_why(source, group(1), "denied").map(drop)
}

fn rp_filter(settings: &str) -> Result {
    let mesh = support::start(Topology::line(3), settings)?;
    let (source, relay, far) = (mesh.node(0), mesh.node(1), mesh.node(2));
    source.run(
        "ip address add 10.99.0.1/32 dev wlan0; ip route add 239.0.0.0/8 dev wlan0 src 10.99.0.1",
    )?;
    relay.run("sysctl -qw net.ipv4.conf.all.rp_filter=1")?;
    wait_log(relay, "rp_filter is on")?;
    let (near, far) = (join(relay, GROUP_V4)?, join(far, GROUP_V4)?);
    source.send(Stream::to(GROUP_V4))?;
    expect_all(&far, 100)?;
    assert_eq!(near.report().received, 0);
    wait_log(
        relay,
        "rp_filter keeps a flow from its listener; run `sysctl",
    )?;

    let words = wait_why(relay, GROUP_V4, "rp-filter")?;
    relay.run(
        words
            .split('`')
            .find(|part| part.starts_with("sysctl"))
            .expect("a cure"),
    )?;
    source.send(Stream::to(GROUP_V4).numbered_from(100))?;
    expect_all(&near, 100)
}

/// A macvlan drops multicast that nobody has asked for, as a real card does.
fn the_interface_comes_changes_and_returns(settings: &str) -> Result {
    let mesh = support::build(Topology::line(3))?;
    let relay = mesh.node(1);
    mesh.configure(&format!(
        "{settings}{ODMRP}{LONG_FIRST_WAIT}refresh-interval = \"1s\""
    ))?;
    relay.configure("[[interface]]\nname = \"mesh0\"")?;
    relay.run("ip address flush dev wlan0")?;
    mesh.start_all()?;
    assert!(wait_why(relay, GROUP_V4, "interface")?.contains("mesh0 does not exist"));
    let listener = join(mesh.node(2), GROUP_V4)?;
    let _sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(12_000).rate(50))?;
    let relays_as = |address: &str| {
        relay.run(&format!(
            "ip -4 address flush dev mesh0; ip address add {address}/16 dev mesh0"
        ))?;
        wait_until(PATIENCE, || {
            Ok(entry(mesh.node(2), "flows", GROUP_V4)?["upstream"] == address)
        })?;
        listener.wait_for(listener.report().received + 20)
    };
    let create = "ip link add mesh0 link wlan0 up type macvlan";

    relay.run(create)?;
    assert!(wait_why(relay, GROUP_V4, "interface")?.contains("mesh0"));
    relays_as("10.1.0.101")?;
    relays_as("10.1.0.102")?;
    relay.run(&format!("ip link del mesh0; {create}"))?;
    assert_eq!(relays_as("10.1.0.103")?.duplicates, 0);
    assert!(
        relay
            .run("ip -details link show mesh0")?
            .contains("promiscuity 0")
    );
    Ok(())
}

#[test]
fn a_join_is_noticed_behind_a_firewall_that_drops_igmp_and_mld() -> Result {
    require!();
    let mesh = support::start(Topology::line(3), &format!("{ODMRP}{LONG_FIRST_WAIT}"))?;
    mesh.node(2).run(
        "nft 'table inet filter { chain output { type filter hook output priority 0
             meta l4proto { igmp, icmpv6 } drop; }; }'",
    )?;
    wait_two_way(&mesh)?;
    for group in [GROUP_V4, GROUP_V6] {
        let listener = join(mesh.node(2), group)?;
        mesh.node(0).send(Stream::to(group).count(20))?;
        expect_all(&listener, 20)?;
    }
    Ok(())
}

#[test]
fn groups_that_are_never_relayed_keep_their_wired_route() -> Result {
    require!();
    let mesh = support::build(Topology::line(1))?;
    let node = mesh.node(0);
    node.run(
        "ip link add eth0 up type veth peer name switch; ip link set switch up
         ip address add 192.0.2.2/24 dev eth0; ip route add default via 192.0.2.1
         ip route add 238.0.0.0/8 dev eth0",
    )?;
    let ways = |groups: &[&str]| -> Result<Vec<String>> {
        let way = |group| node.run(&format!("ip route get {group} | grep -o 'dev [^ ]*'"));
        groups.iter().map(way).collect()
    };
    let (wired, radio) = ("dev eth0\n", "dev wlan0\n");
    node.run("ip -6 route add multicast ff00::/8 dev eth0 table local metric 200")?;
    node.start()?;
    assert_eq!(ways(&["224.0.0.251", "238.1.1.1", "ff02::fb"])?, [wired; 3]);
    assert_eq!(
        ways(&["224.0.1.1", "239.255.255.250", "ff15::1"])?,
        [radio; 3]
    );
    wait_log(node, "224.0.0.0/4 from eth0; `routed-groups`")?;

    node.configure(
        "routed-groups = ['239.0.0.0/8']
         group = [{ range = '239.255.255.250', deny = true }]",
    )?;
    node.ask("reload")?;
    assert_eq!(
        ways(&["224.0.1.1", "239.255.255.250", "ff15::1"])?,
        [wired; 3]
    );
    assert_eq!(ways(&["239.1.1.1"])?, [radio]);
    node.run("ip route del default")?;
    assert_eq!(ways(&["224.0.0.251"])?, [radio]);
    Ok(())
}

#[test]
fn a_hundred_groups_flow() -> Result {
    require!();
    let mesh = support::start(Topology::line(3), "")?;
    for node in mesh.nodes() {
        node.run("sysctl -qw net.ipv4.igmp_max_memberships=20")?;
    }
    let listeners = Result::<Vec<_>>::from_iter((0..100).map(|n| mesh.node(2).listen(group(n))))?;
    wait_until(PATIENCE, || {
        Ok(mesh.node(2).show("status")?["groups"] == 100)
    })?;
    let start = |number| {
        mesh.node(0)
            .start_sending(Stream::to(group(number)).count(10).rate(10))
    };
    let _senders = Result::<Vec<_>>::from_iter((0..100).map(start))?;
    for listener in &listeners {
        listener.wait_for(10)?.assert_perfect(10);
    }
    Ok(())
}

#[test]
fn the_daemon_answers_while_its_driver_takes_no_frames() -> Result {
    require!();
    let mesh = support::start(
        Topology::line(2),
        "hello-interval = \"50ms\"\nneighbor-timeout = \"2s\"",
    )?;
    let (stalled, listener) = (mesh.node(0), join(mesh.node(1), GROUP_V4)?);
    stalled
        .run("tc qdisc replace dev wlan0 root handle 1: tbf rate 8bit burst 1600 limit 100mb")?;
    wait_until(PATIENCE, || {
        Ok(total(stalled, "daemon", "send_errors")? > 20)
    })?;
    wait_log(stalled, "takes no control packets")?;
    assert_eq!(stalled.log().matches("takes no control packets").count(), 1);
    stalled.run("tc qdisc del dev wlan0 root")?;
    wait_two_way(&mesh)?;
    stalled.send(Stream::to(GROUP_V4))?;
    expect_all(&listener, 100)
}

fn a_reload_mid_stream(settings: &str) -> Result {
    let mesh = support::start(Topology::line(3), settings)?;
    let (relay, listener) = (mesh.node(1), join(mesh.node(2), GROUP_V6)?);
    let sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V6).count(30_000).rate(200))?;
    listener.wait_for(10)?;
    for node in mesh.nodes() {
        node.configure(
            "variant = \"mpr\"\ndata-jitter = \"2ms\"\n[[group]]\nrange = \"ff15::/16\"\nttl = 9",
        )?;
        node.reload()?;
        wait_until(PATIENCE, || Ok(node.show("status")?["variant"] == "mpr"))?;
    }
    let good = fs::read_to_string(relay.config_path())?;
    for (bad, complaint) in [
        (
            format!("varaint = 1\n{good}"),
            ".toml:1: unknown key `varaint`",
        ),
        (format!("{good}\n[limits]\nflows = 9999"), "takes a restart"),
    ] {
        fs::write(relay.config_path(), bad)?;
        let error = relay.ask("reload").expect_err("it is refused").to_string();
        assert!(error.contains(complaint), "{error}");
    }
    assert_eq!(relay.show("status")?["variant"], "mpr");
    listener.wait_for(listener.report().received + 200)?;
    expect_all(&listener, sender.stop()?)
}

/// Routes, qdiscs, filters, flags, joins and multicast routing, with no counter or timer.
pub fn kernel_state(node: Node) -> Result<String> {
    node.run(
        "ip route show table all; ip rule; ip -6 route show table all proto 109; ip -details link; ip maddress; tc qdisc
         tc filter show dev wlan0 ingress; tc filter show dev wlan0 egress
         cat /proc/sys/net/ipv[46]/conf/*/mc_forwarding 2>/dev/null || true",
    )
}

fn a_stop_leaves_no_trace(settings: &str) -> Result {
    let mesh = support::build(Topology::line(3))?;
    let relay = mesh.node(1);
    mesh.configure(&format!("{settings}{ODMRP}refresh-interval = \"1s\""))?;
    let found = [kernel_state(mesh.node(0))?, kernel_state(relay)?];
    mesh.start_all()?;
    let listener = join(mesh.node(2), GROUP_V4)?;
    let sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(12_000).rate(100))?;
    listener.wait_for(10)?;

    // What `kill -9` leaves behind soon stops relaying, and the next daemon takes it for its own.
    relay.kill()?;
    listener.wait_quiet(2 * QUIET)?;
    relay.start()?;
    assert_eq!(
        listener
            .wait_for(listener.report().received + 10)?
            .duplicates,
        0
    );
    sender.stop()?;
    for (number, found) in found.iter().enumerate() {
        mesh.node(number).stop()?;
        assert_eq!(&kernel_state(mesh.node(number))?, found);
        assert!(!mesh.node(number).socket_path().exists());
    }
    Ok(())
}

#[test]
fn another_tc_filter_keeps_working() -> Result {
    require!();
    let mesh = support::build(Topology::line(3))?;
    let relay = mesh.node(1);
    // One filter comes before ours and one after. The nftables hook follows both, and counts.
    relay.run(
        "tc qdisc add dev wlan0 clsact
         tc filter add dev wlan0 ingress pref 1 protocol ip u32 match ip dst 192.0.2.1 classid 1:1
         tc filter add dev wlan0 ingress pref 9 protocol ip u32 match ip dst 239.1.1.1 classid 1:2
         nft add table netdev later
         nft add chain netdev later in '{ type filter hook ingress device wlan0 priority 0; }'
         nft add rule netdev later in ip daddr 239.1.1.1 counter",
    )?;
    let found = kernel_state(relay)?;
    mesh.start_all()?;
    let listener = join(mesh.node(2), GROUP_V4)?;
    mesh.node(0).send(Stream::to(GROUP_V4))?;
    expect_all(&listener, 100)?;
    let seen = relay.run("nft list table netdev later")?;
    assert!(seen.contains("packets 100 "), "{seen}");
    relay.stop()?;
    assert_eq!(kernel_state(relay)?, found);
    Ok(())
}

mod vm {
    use netns_testbed::{Lan, Need};

    use super::*;

    /// smcroute passes the group on from node 1's radio to a cable that odmrpd does not know.
    #[test]
    #[ignore = "needs Debian's kernel"]
    fn another_multicast_router_keeps_working() -> Result {
        require!(Need::MulticastRouting, Need::Tool("smcrouted"));
        let mesh = support::build(Topology::line(3).with_lan(Lan::new(&[1], 1)))?;
        let (relay, file) = (mesh.node(1), |suffix| mesh.node(1).file(suffix));
        let route = format!(
            "mroute from wlan0 source {} group {GROUP_V4} to lan0\n",
            mesh.node(0).ipv4()
        );
        fs::write(file("smcroute"), route)?;
        let mut smcroute = relay.command("smcrouted");
        smcroute
            .args(["-n", "-l", "err", "-f"])
            .arg(file("smcroute"));
        let mut smcroute = smcroute
            .arg("-P")
            .arg(file("pid"))
            .arg("-u")
            .arg(file("ipc"))
            .spawn()?;
        wait_until(PATIENCE, || Ok(relay.run("ip mroute")?.contains("lan0")))?;

        relay.configure("forwarder = \"mroute\"\n[[interface]]\nname = \"wlan0\"")?;
        let refusal = relay.start().expect_err("the table is taken").to_string();
        assert!(refusal.contains("another multicast router"), "{refusal}");
        relay.configure("forwarder = \"auto\"")?;
        mesh.start_all()?;
        let forwarders =
            [relay, mesh.node(0)].map(|n| n.show("status").map(|s| s["forwarder"].clone()));
        assert_eq!(Result::<Vec<_>>::from_iter(forwarders)?, ["tc", "mroute"]);

        let listeners = [
            join(mesh.node(2), GROUP_V4)?,
            mesh.host(0, 0).listen(GROUP_V4)?,
        ];
        mesh.node(0).send(Stream::to(GROUP_V4))?;
        listeners.iter().try_for_each(|l| expect_all(l, 100))?;
        smcroute.kill()?;
        Ok(smcroute.wait().map(drop)?)
    }
}
