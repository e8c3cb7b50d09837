//! Addresses that say nothing of where a host is.

use std::net::IpAddr;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Lan, Mesh, Node, PATIENCE, Result, Stream, Subscription, Topology,
    wait_until,
};

use super::{faults, harm, renumber};
use crate::lans::{endless, join, let_run, start};
use crate::probe::{
    QUIET, Wire, entry, expect_all, group, wait_known, wait_log, wait_two_way, wait_why,
};
use crate::support;

both_forwarders!(
    every_lan_has_one_subnet_and_a_phone_moves: extra,
    nodes_masquerade_and_a_sender_is_behind_a_router,
    the_radio_and_the_lan_are_ports_of_one_bridge,
    machines_share_an_address: extra,
    a_link_local_group_that_the_config_names: extra,
);

/// A line of three, with a LAN at each end.
fn two_lans(hosts: usize) -> Result<Mesh> {
    let topology = Topology::line(3).with_lan(Lan::new(&[0], hosts));
    support::build(topology.with_lan(Lan::new(&[2], 1)))
}

/// Each listener comes with its gateway. The farthest is first, and the others are on the way to it.
fn carry(mesh: &Mesh, group: IpAddr, sender: Node, listeners: &[(Node, Node)]) -> Result {
    let listen = |&(listener, gateway): &(Node, Node)| {
        let (socket, kind) = (
            listener.listen(group)?,
            if listener.is_host() { "lans" } else { "local" },
        );
        wait_until(PATIENCE, || {
            Ok(entry(gateway, "groups", group)?[kind][0].is_string())
        })?;
        wait_known(mesh, group).map(|()| socket)
    };
    let listeners = Result::<Vec<_>>::from_iter(listeners.iter().map(listen))?;
    sender.send(Stream::to(group))?;
    listeners.iter().try_for_each(|one| expect_all(one, 100))
}

fn every_lan_has_one_subnet_and_a_phone_moves(settings: &str) -> Result {
    let mesh = two_lans(2)?;
    let (phone, stays, other) = (mesh.host(0, 0), mesh.host(0, 1), mesh.host(1, 0));
    for node in [0, 2] {
        renumber(mesh.node(node), "lan0", 1)?;
    }
    for host in [phone, stays, other] {
        renumber(host, "eth0", 10 + host.number())?;
    }
    start(&mesh, settings)?;
    carry(
        &mesh,
        group(1),
        phone,
        &[(other, mesh.node(2)), (mesh.node(2), mesh.node(2))],
    )?;
    carry(&mesh, GROUP_V6, other, &[(stays, mesh.node(0))])?;

    let listeners = [
        join(phone, mesh.node(0), group(2))?,
        join(stays, mesh.node(0), group(3))?,
    ];
    let streams = [
        (stays.start_sending(endless(group(2)))?, &listeners[0]),
        (phone.start_sending(endless(group(3)))?, &listeners[1]),
    ];
    listeners.iter().try_for_each(|one| let_run(one, 2))?;
    mesh.run_on_switch(&format!("ip link set lan0n{} master lan1", phone.number()))?;
    let harm = harm(streams, 6)?;
    assert!(harm.iter().all(|&seconds| seconds < 5.0), "{harm:?}");
    assert!(
        mesh.nodes()
            .all(|node| !node.log().contains("address-clash"))
    );
    Ok(())
}

/// Every node rewrites the source of all that it forwards, and the last one forwards nothing.
fn nodes_masquerade_and_a_sender_is_behind_a_router(settings: &str) -> Result {
    let mesh = two_lans(1)?;
    let (router, host) = (mesh.host(0, 0), mesh.host(1, 0));
    for node in mesh.nodes() {
        node.run("nft 'table inet nat { chain out { type nat hook postrouting priority 100; iif != 0 masquerade; }; }'")?;
    }
    mesh.node(2).run("nft 'table inet filter { chain through { type filter hook forward priority 0; policy drop; }; }'")?;
    router.run(
        "ip address add 172.20.0.5/32 dev eth0; ip route add 239.2.2.1 dev eth0 src 172.20.0.5",
    )?;
    (mesh.node(0)).run(&format!("ip route add 172.20.0.0/24 via {}", router.ipv4()))?;
    start(&mesh, &format!("{settings}variant = 'odmrp'"))?;
    for (group, source) in [
        (GROUP_V4, router.ipv4().into()),
        (GROUP_V6, router.ipv6().into()),
        (group(1), "172.20.0.5".parse::<IpAddr>().unwrap()),
    ] {
        let listener = join(host, mesh.node(2), group)?;
        router.send(Stream::to(group).count(200))?;
        expect_all(&listener, 200)?;
        assert!(listener.arrivals().iter().all(|one| one.source == source));
        assert_eq!(entry(mesh.node(2), "flows", group)?["cached"], false);
    }
    Ok(())
}

/// The first node's bridge snoops and queries, and so sends a group only where it has been asked for.
fn the_radio_and_the_lan_are_ports_of_one_bridge(settings: &str) -> Result {
    let topology = (0..3).fold(Topology::line(3), |all, node| {
        all.with_lan(Lan::new(&[node], 1))
    });
    let mesh = support::build(topology)?;
    for node in mesh.nodes() {
        let queries = u8::from(node.number() == 0);
        node.run(&format!(
            "ip link add br0 up type bridge mcast_querier {queries} mcast_query_response_interval 10
             for port in wlan0 lan0; do ip address flush $port; ip link set $port master br0; done"
        ))?;
        renumber(node, "br0", 1 + node.number())?;
        renumber(mesh.host(node.number(), 0), "eth0", 11 + node.number())?;
    }
    start(&mesh, settings)?;
    wait_two_way(&mesh)?;
    let phone = |node| (mesh.host(node, 0), mesh.node(node));
    let itself = |node| (mesh.node(node), mesh.node(node));
    carry(
        &mesh,
        GROUP_V4,
        phone(0).0,
        &[phone(2), itself(2), phone(1), itself(0)],
    )?;
    carry(
        &mesh,
        GROUP_V6,
        phone(2).0,
        &[phone(0), itself(1), phone(1)],
    )?;
    carry(
        &mesh,
        group(1),
        mesh.node(0),
        &[phone(2), itself(2), phone(0)],
    )?;
    assert_eq!(mesh.node(0).show("status")?["neighbors"], 1);
    mesh.node(0).stop()?;
    mesh.node(0)
        .run("bridge -details link show dev wlan0 | grep 'mcast_router 1'")
        .map(drop)
}

/// Two senders on the LANs at the ends, on the backbone and on trees, and then those two nodes themselves.
fn machines_share_an_address(settings: &str) -> Result {
    let mesh = two_lans(1)?;
    let hosts = [mesh.host(0, 0), mesh.host(1, 0)];
    hosts
        .iter()
        .try_for_each(|&host| renumber(host, "eth0", 7))?;
    start(&mesh, settings)?;
    let light = Stream::to(GROUP_V4).count(1000).rate(10).size(32);
    for (group, stream, address) in [
        (GROUP_V4, light, "192.168.1.7"),
        (GROUP_V6, endless(GROUP_V6), "fd42::7"),
    ] {
        let _listener = join(mesh.node(1), mesh.node(1), group)?;
        let _senders = [
            hosts[0].start_sending(stream.clone())?,
            hosts[1].start_sending(stream)?,
        ];
        for node in mesh.nodes() {
            assert!(wait_why(node, group, "address-clash")?.contains(address));
            wait_log(node, &format!("address={address} code=\"address-clash\""))?;
        }
        assert_eq!(faults(mesh.node(1), group)?[0], "address-clash");
    }

    let address = mesh.node(0).ipv4();
    mesh.node(2).run(&format!(
        "ip -4 address flush wlan0; ip address add {address}/16 dev wlan0"
    ))?;
    for node in mesh.nodes() {
        wait_log(node, &format!("address={address} code=\"address-clash\""))?;
    }
    assert_eq!(mesh.node(1).ask("map")?.matches("address clash").count(), 2);
    Ok(())
}

/// A query and its answer, as mDNS sends them. All of ff02::/16 is named, so the daemon has to tell
/// MLD, neighbour discovery and its own packets from the rest.
fn a_link_local_group_that_the_config_names(settings: &str) -> Result {
    let mesh = two_lans(1)?;
    let groups = "group = [{ range = '224.0.0.251', flood = true }, { range = 'ff02::/16' }]";
    start(&mesh, &format!("{settings}{groups}"))?;
    let ends = [mesh.host(0, 0), mesh.host(1, 0)];
    let far = Wire::open(ends[1], "eth0")?;
    for (name, from, expected) in [
        ("224.0.0.251", 0, 20),
        ("ff02::fb", 1, 20),
        ("224.0.0.252", 0, 0),
    ] {
        let group: IpAddr = name.parse().unwrap();
        let listeners = [
            ends[1 - from].listen(Subscription::to(group).via("eth0"))?,
            mesh.node(1).listen(Subscription::to(group).via("wlan0"))?,
        ];
        if expected > 0 {
            wait_until(PATIENCE, || {
                Ok(entry(mesh.node(1), "groups", group)?["local"][0] == "wlan0")
            })?;
        }
        ends[from].send(Stream::to(group).via("eth0").ttl(1).count(20))?;
        for listener in listeners {
            listener.wait_for(expected)?;
            let report = listener.wait_quiet(QUIET)?;
            assert_eq!(
                (report.received, report.duplicates),
                (expected, 0),
                "{group}"
            );
        }
    }
    assert_eq!(
        faults(mesh.node(1), "224.0.0.252".parse().unwrap())?,
        ["link-local"]
    );
    mesh.node(2).restart()?;
    wait_two_way(&mesh)?;
    // A link-local address ends as its hardware address does.
    let is_foreign = |frame: &&Vec<u8>| {
        let senders = [ends[1].number(), 2].map(|node| node as u8 + 1);
        frame[12..14] == [0x86, 0xdd] && frame[20] != 17 && !senders.contains(&frame[37])
    };
    assert_eq!(far.heard().iter().filter(is_foreign).count(), 0);
    assert_eq!(mesh.node(0).show("status")?["neighbors"], 1);
    Ok(())
}
