//! Other programs that change the host under the daemon: network managers, VPNs, firewalls and containers.

use netns_testbed::{
    GROUP_V4, GROUP_V6, Lan, Mesh, Need, Node, PATIENCE, Result, Stream, Topology, require,
    wait_until,
};

use crate::doctor::{examine, level};
use crate::lans::{self, endless, let_run};
use crate::probe::{
    cure, entry, expect_all, group, join, wait_known, wait_log, wait_two_way, wait_wanted, wait_why,
};
use crate::support;

both_forwarders!(a_firewall_that_keeps_packets_from_applications_is_named: extra);

fn add_default_route(node: Node) -> Result {
    let script = "ip link add eth0 up type veth peer name switch; ip link set switch up
        ip address add 192.0.2.2/24 dev eth0; ip route add default via 192.0.2.1";
    node.run(script).map(drop)
}

fn wired_pair() -> Result<Mesh> {
    let mesh = support::build(Topology::line(2))?;
    add_default_route(mesh.node(0))?;
    Ok(mesh)
}

fn passes(mesh: &Mesh) -> Result {
    wait_two_way(mesh)?;
    let listener = join(mesh.node(1), GROUP_V4)?;
    mesh.node(0).send(Stream::to(GROUP_V4).count(20))?;
    expect_all(&listener, 20)
}

#[test]
fn rules_routes_and_filters_that_are_deleted_come_back() -> Result {
    require!();
    let mesh = wired_pair()?;
    let node = mesh.node(0);
    mesh.start_all()?;
    let state = || {
        node.run("ip rule; ip route show table all proto 109; tc filter show dev wlan0 egress | grep -c odmrpd || true")
    };
    let whole = state()?;
    for harm in [
        "ip rule del pref 10900; ip rule del pref 10901",
        "ip route flush table 109",
        "ip -6 route flush table local proto 109",
        "tc qdisc del dev wlan0 clsact",
    ] {
        node.run(harm)?;
        // Sooner than the check that needs no word from the kernel.
        wait_until(PATIENCE / 4, || Ok(state()? == whole))?;
    }
    passes(&mesh)
}

#[test]
fn a_rule_that_takes_groups_away_is_named_with_a_cure_that_works() -> Result {
    require!();
    let mesh = wired_pair()?;
    let node = mesh.node(0);
    mesh.start_all()?;
    // As wg-quick sets up a full tunnel.
    node.run(
        "ip link add wg0 up type veth peer name far; ip link set far up; ip route add default dev wg0 table 51820
         ip rule add not fwmark 51820 table 51820; ip rule add table main suppress_prefixlength 0",
    )?;
    let rule = "`10899: not fwmark 0xca6c lookup 51820`";
    wait_log(node, rule)?;
    assert!(wait_why(node, GROUP_V4, "rule")?.contains(rule));
    assert_eq!(level(&examine(node)?.0, "rule"), "fault");
    cure(node, GROUP_V4, "rule")?;
    passes(&mesh)?;

    node.run("ip route add 238.0.0.0/8 dev eth0")?;
    node.run("ip rule add to 239.2.2.0/24 prohibit pref 50")?;
    assert!(wait_why(node, group(1), "rule")?.contains("`50: to 239.2.2.0/24 prohibit`"));
    node.run("ip rule del pref 50; ip rule del pref 10898 lookup 109; ip rule del pref 10899")?;
    assert!(wait_why(node, "238.1.1.1".parse().unwrap(), "route")?.contains("through eth0"));
    node.stop()?;
    node.run("ip rule add pref 5270 lookup 51820")?;
    assert_eq!(level(&examine(node)?.0, "rule"), "fault");
    Ok(())
}

#[test]
fn a_join_that_came_before_the_daemon_is_named_with_its_interface() -> Result {
    require!();
    let mesh = wired_pair()?;
    let node = mesh.node(0);
    let early = node.listen(GROUP_V4)?;
    mesh.start_all()?;
    let words = "has joined 239.1.1.1 on eth0";
    wait_log(node, words)?;
    assert!(wait_why(node, GROUP_V4, "joined-elsewhere")?.contains(words));
    drop(early);
    let _again = join(node, GROUP_V4)?;
    assert!(!node.ask("why 239.1.1.1")?.contains(words));
    assert_eq!(node.show("status")?["troubles"], serde_json::json!([]));
    Ok(())
}

/// As OpenWrt's treats an interface that is in no zone.
const CLOSED: &str = "nft 'table inet fw4 { chain input { type filter hook input priority 0; policy drop; iif lo accept; meta l4proto icmpv6 accept; }; }'";

#[test]
fn a_firewall_that_drops_control_packets_is_named_before_and_after_the_start() -> Result {
    require!();
    let mesh = support::build(Topology::line(2))?;
    let node = mesh.node(1);
    mesh.configure("hello-interval = '250ms'")?;
    assert!(examine(node)?.1);
    node.run(CLOSED)?;
    let (findings, is_fit) = examine(node)?;
    assert!(level(&findings, "firewall") == "fault" && !is_fit);
    mesh.start_all()?;
    wait_log(node, "inet fw4 input")?;
    for group in [GROUP_V4, GROUP_V6] {
        assert!(
            wait_why(node, group, "firewall")?.contains("control packets that come in on wlan0")
        );
    }
    cure(node, GROUP_V4, "firewall")?;
    wait_two_way(&mesh)?;
    wait_until(PATIENCE, || Ok(examine(node)?.1))
}

fn a_firewall_that_keeps_packets_from_applications_is_named(settings: &str) -> Result {
    let mesh = support::start(Topology::line(2), settings)?;
    let node = mesh.node(1);
    node.run(&format!(
        "{CLOSED}; nft add rule inet fw4 input udp dport 269 accept"
    ))?;
    let groups = [GROUP_V4, GROUP_V6];
    let listeners = [join(node, GROUP_V4)?, join(node, GROUP_V6)?];
    let _senders = Result::<Vec<_>>::from_iter(
        groups.map(|group| mesh.node(0).start_sending(endless(group))),
    )?;
    for (group, listener) in groups.into_iter().zip(&listeners) {
        assert!(wait_why(node, group, "firewall")?.contains("do not reach the applications here"));
        wait_log(node, &format!("Packets for {group} come in on wlan0"))?;
        assert_eq!(listener.report().received, 0);
        cure(node, group, "firewall")?;
        let_run(listener, 1)?;
    }
    Ok(())
}

#[test]
fn a_tc_filter_that_comes_first_and_keeps_packets_is_named() -> Result {
    require!();
    let mesh = support::build(Topology::line(2))?;
    let node = mesh.node(1);
    mesh.configure("hello-interval = '250ms'")?;
    node.run("tc qdisc add dev wlan0 ingress")?;
    assert_eq!(level(&examine(node)?.0, "qdisc"), "fault");
    node.run("tc qdisc del dev wlan0 ingress; tc qdisc add dev wlan0 clsact")?;
    // It takes every packet for itself, and passes it up the stack.
    node.run("tc filter add dev wlan0 ingress pref 1 protocol all u32 match u32 0 0 classid 1:1")?;
    mesh.start_all()?;
    let words = "the u32 filter with `pref 1` on ingress";
    wait_log(node, words)?;
    assert!(wait_why(node, GROUP_V4, "filter")?.contains(words));
    Ok(())
}

/// As the first containers of two nodes do, with Docker's defaults.
#[test]
fn a_listener_with_the_address_of_a_sender_on_another_lan_is_named() -> Result {
    require!();
    let topology = Topology::line(2).with_lan(Lan::new(&[0], 1));
    let mesh = support::build(topology.with_lan(Lan::new(&[1], 1)))?;
    for node in mesh.nodes() {
        node.run(
            "ip -4 address flush lan0; ip address add 172.17.0.1/16 dev lan0
             nft 'table ip nat { chain out { type nat hook postrouting priority 100; ip saddr 172.17.0.0/16 oif != lan0 masquerade; }; }'",
        )?;
        (mesh.host(node.number(), 0))
            .run("ip -4 address flush eth0; ip address add 172.17.0.2/16 dev eth0; ip route replace default via 172.17.0.1")?;
    }
    lans::start(&mesh, "")?;
    let _listener = lans::join(mesh.host(1, 0), mesh.node(1), GROUP_V4)?;
    let _sender = mesh.host(0, 0).start_sending(endless(GROUP_V4))?;
    for node in mesh.nodes() {
        let why = wait_why(node, GROUP_V4, "address-clash")?;
        assert!(
            why.contains("172.17.0.2") && why.contains("Docker"),
            "{why}"
        );
    }
    Ok(())
}

#[test]
fn a_lan_that_hands_a_gateway_s_frames_back_raises_no_alarm() -> Result {
    require!();
    let mesh = support::build(Topology::line(2).with_lan(Lan::new(&[1], 1)))?;
    let (gateway, host) = (mesh.node(1), mesh.host(0, 0));
    mesh.run_on_switch("ip link set lan0n1 type bridge_slave hairpin on")?;
    lans::start(&mesh, "")?;
    let listeners = [
        lans::join(host, gateway, GROUP_V4)?,
        gateway.listen(GROUP_V4)?,
    ];
    wait_until(PATIENCE, || {
        Ok(entry(gateway, "groups", GROUP_V4)?["local"][0] == "wlan0")
    })?;
    wait_known(&mesh, GROUP_V4)?;
    mesh.node(0)
        .send(Stream::to(GROUP_V4).count(400).rate(100))?;
    let why = gateway.ask("why 239.1.1.1")?;
    assert!(
        !why.contains("Cure") && !gateway.log().contains("second gateway"),
        "{why}"
    );
    listeners.iter().try_for_each(|one| expect_all(one, 400))
}

/// Under `odmrp` the first packets are sure to be held, and so to leave by way of the daemon.
#[test]
fn held_packets_of_a_tunnel_arrive_with_their_inner_checksums() -> Result {
    require!(Need::Tool("ethtool"));
    let mesh = support::start(
        Topology::line(3),
        "variant = 'odmrp'\nfirst-packet-wait = '1s'",
    )?;
    wait_two_way(&mesh)?;
    mesh.nodes()
        .try_for_each(|node| node.run("ethtool -K wlan0 tx off").map(drop))?;
    for (id, checksum, inner) in [(1, "udpcsum", GROUP_V6), (2, "noudpcsum", GROUP_V4)] {
        let (ends, underlay, name) = ([mesh.node(2), mesh.node(0)], group(id), format!("vx{id}"));
        for node in ends {
            let host = node.number() + 1;
            node.run(&format!(
                "ip link add {name} up type vxlan id {id} group {underlay} dev wlan0 dstport 479{id} ttl 16 {checksum}
                 ip address add 172.30.{id}.{host}/24 dev {name}; ip address add fd30:{id}::{host}/64 dev {name} nodad"
            ))?;
            wait_wanted(node, underlay)?;
        }
        let listener = ends[0].listen(netns_testbed::Subscription::to(inner).via(&name))?;
        ends[1].send(Stream::to(inner).via(&name).count(100).size(1000))?;
        expect_all(&listener, 100)?;
    }
    Ok(())
}
