//! UDP broadcasts to the ports that the config names.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use netns_testbed::{Impairment, Lan, Mesh, Node, PATIENCE, Result, Topology, require, wait_until};

use crate::hosts::kernel_state;
use crate::probe::{QUIET, entry, wait_two_way, wait_why};
use crate::support;

const PORT: u16 = 14550;
const NAMED: &str = "broadcast = [{ port = 14550 }]\n";
const ALL: Ipv4Addr = Ipv4Addr::BROADCAST;

both_forwarders!(a_named_port_reaches_every_machine_once_by_either_address);

/// That of the machine's first interface.
fn subnet(node: Node) -> Ipv4Addr {
    node.ipv4() | Ipv4Addr::new(0, 0, 255, 255)
}

fn open(node: Node, address: Ipv4Addr, port: u16) -> Result<UdpSocket> {
    node.enter(|| {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_broadcast(true)?;
        socket.bind(&std::net::SocketAddr::from((address, port)).into())?;
        Ok(socket.into())
    })
}

/// Each is filled with its number.
fn send(node: Node, to: (Ipv4Addr, u16), count: u8, size: usize) -> Result {
    let socket = open(node, Ipv4Addr::UNSPECIFIED, 0)?;
    for number in 0..count {
        socket.send_to(&vec![number; size], to)?;
        sleep(Duration::from_millis(30));
    }
    Ok(())
}

/// Waits for `count` datagrams, and gives the sorted numbers of those and of any that follow.
fn take(socket: &UdpSocket, count: u8) -> Result<Vec<u8>> {
    let (mut numbers, mut buffer) = (Vec::new(), [0; 4096]);
    loop {
        let is_short = numbers.len() < count.into();
        socket.set_read_timeout(Some(if is_short {
            PATIENCE
        } else {
            Duration::from_millis(1)
        }))?;
        let Ok(length) = socket.recv(&mut buffer) else {
            numbers.sort();
            return Ok(numbers);
        };
        assert!(buffer[..length].iter().all(|&byte| byte == buffer[0]));
        numbers.push(buffer[0]);
    }
}

fn expect_each_once(sockets: &[UdpSocket], count: u8, story: &str) -> Result {
    sleep(QUIET);
    for (place, socket) in sockets.iter().enumerate() {
        assert_eq!(
            take(socket, count)?,
            Vec::from_iter(0..count),
            "{story}, at {place}"
        );
    }
    Ok(())
}

fn open_all(mesh: &Mesh, address: fn(Node) -> Ipv4Addr, port: u16) -> Result<Vec<UdpSocket>> {
    mesh.machines()
        .map(|node| open(node, address(node), port))
        .collect()
}

fn a_named_port_reaches_every_machine_once_by_either_address(settings: &str) -> Result {
    let diamond = Topology::new(5, [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4)]);
    let lans = (diamond.with_lan(Lan::new(&[0], 2))).with_lan(Lan::new(&[3, 4], 1));
    let mesh = support::start(lans, &format!("{settings}{NAMED}"))?;
    wait_two_way(&mesh)?;
    wait_until(PATIENCE, || {
        let serves = |node| {
            Result::Ok(
                mesh.node(node).show("status")?["interfaces"][1]["lan_ipv4"]["gateway"] == true,
            )
        };
        Ok(serves(0)? && serves(3)? != serves(4)?)
    })?;
    let sockets = open_all(&mesh, |_| Ipv4Addr::UNSPECIFIED, PORT)?;
    // A wrong checksum shows only where the card has not been trusted with it.
    mesh.host(0, 0).run("ethtool -K eth0 tx off >/dev/null")?;
    for sender in [mesh.node(1), mesh.host(0, 0), mesh.host(1, 0)] {
        for (address, size) in [(ALL, 60), (subnet(sender), 61), (subnet(sender), 3000)] {
            send(sender, (address, PORT), 5, size)?;
            expect_each_once(
                &sockets,
                5,
                &format!("{size} bytes from {} to {address}", sender.ipv4()),
            )?;
        }
    }

    let hosts = [mesh.node(2), mesh.host(1, 0)];
    let bound = Result::<Vec<_>>::from_iter(hosts.map(|node| open(node, subnet(node), PORT)))?;
    send(mesh.host(0, 0), (subnet(mesh.host(0, 0)), PORT), 5, 60)?;
    expect_each_once(&bound, 5, "bound to their own subnets' addresses")?;
    let flow = entry(mesh.node(1), "flows", ALL.into())?;
    assert_eq!(
        (&flow["way"], &flow["way_reason"]),
        (&"backbone".into(), &"broadcast".into())
    );
    Ok(())
}

#[test]
fn nothing_is_carried_until_it_is_named_and_why_says_what_to_set() -> Result {
    require!();
    let mesh = support::build(Topology::line(3))?;
    let (first, last) = (mesh.node(0), mesh.node(2));
    first.run("ip link add eth9 up type veth peer name eth8; ip link set eth8 up; ip route add default dev eth9")?;
    let rules = || first.run("ip rule; ip route show table all proto 109");
    let found = rules()?;
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    let named = [open(last, Ipv4Addr::UNSPECIFIED, PORT)?];
    let others = Result::<Vec<_>>::from_iter(
        [67, 68, PORT + 1].map(|port| open(last, Ipv4Addr::UNSPECIFIED, port)),
    )?;
    send(first, (subnet(first), PORT), 3, 60)?;
    expect_each_once(&named, 0, "unnamed")?;
    for address in [ALL, subnet(first)] {
        let answer = wait_why(first, address.into(), "broadcast")?;
        assert!(
            answer.contains("[[broadcast]]") && answer.contains("port = 14550"),
            "{answer}"
        );
    }
    wait_why(first, IpAddr::from([10, 1, 0, 3]), "not-broadcast")?;

    // The command, unlike the signal, returns only when the settings are in force.
    let reload_all = || {
        mesh.nodes()
            .try_for_each(|node| node.ask("reload").map(drop))
    };
    let unnamed = kernel_state(first)?;
    mesh.configure(NAMED)?;
    reload_all()?;
    for port in [67, 68, PORT + 1] {
        send(first, (subnet(first), port), 1, 60)?;
    }
    send(first, (ALL, PORT), 3, 60)?;
    expect_each_once(&named, 3, "named")?;
    expect_each_once(&others, 0, "other ports")?;
    assert!(
        first
            .run("ip route get 255.255.255.255 ipproto udp dport 67")?
            .contains("eth9")
    );
    assert!(wait_why(last, subnet(last).into(), "flowing")?.contains("are carried: 14550."));
    let trace = last.ask("trace 255.255.255.255")?;
    assert!(
        trace.contains("From 10.1.0.1") && trace.contains("10.1.0.2"),
        "{trace}"
    );

    mesh.configure("broadcast = []")?;
    reload_all()?;
    assert_eq!(kernel_state(first)?, unnamed);
    send(first, (subnet(first), PORT), 3, 60)?;
    expect_each_once(&named, 0, "no longer named")?;
    first.configure(NAMED)?;
    first.ask("reload")?;
    first.stop()?;
    assert_eq!(rules()?, found);
    Ok(())
}

#[test]
fn they_cross_under_other_variants_and_beside_a_node_without_a_backbone() -> Result {
    require!();
    for variants in [
        ["odmrp"; 3],
        ["smf"; 3],
        ["maodv"; 3],
        ["adaptive", "adaptive", "odmrp"],
    ] {
        let mesh = support::build(Topology::line(3))?;
        for (node, variant) in mesh.nodes().zip(variants) {
            node.configure(&format!("{NAMED}variant = '{variant}'"))?;
        }
        mesh.start_all()?;
        wait_two_way(&mesh)?;
        let sockets = open_all(&mesh, |_| Ipv4Addr::UNSPECIFIED, PORT)?;
        send(mesh.node(0), (ALL, PORT), 5, 60)?;
        expect_each_once(&sockets, 5, &variants.join(" "))?;
    }
    Ok(())
}

#[test]
fn lost_ones_are_repaired() -> Result {
    require!();
    let mesh = support::start(Topology::line(3).with_retries(), NAMED)?;
    wait_two_way(&mesh)?;
    let socket = open(mesh.node(2), Ipv4Addr::UNSPECIFIED, PORT)?;
    mesh.impair_all(Impairment::loss(20.0))?;
    send(mesh.node(0), (subnet(mesh.node(0)), PORT), 100, 60)?;
    sleep(QUIET);
    // Without repair, 64 would come.
    let numbers = take(&socket, 85)?;
    assert!(
        numbers.len() >= 85 && numbers.is_sorted_by(|a, b| a < b),
        "{numbers:?}"
    );
    Ok(())
}

#[test]
fn a_storm_keeps_to_the_backbones_budget_and_gets_no_tree() -> Result {
    require!();
    let mesh = support::start(
        Topology::line(3),
        &format!("{NAMED}channel-capacity = '1Mb/s'"),
    )?;
    wait_two_way(&mesh)?;
    let (first, socket) = (mesh.node(0), open(mesh.node(0), Ipv4Addr::UNSPECIFIED, 0)?);
    let began = std::time::Instant::now();
    for _ in 0..1000 {
        socket.send_to(&[0; 1000], (ALL, PORT))?;
        sleep(Duration::from_millis(2));
    }
    wait_why(first, ALL.into(), "over-budget")?;
    let relayed = entry(mesh.node(1), "flows", ALL.into())?;
    // A fifth of the channel is 25 of them a second, and a relay may run a second ahead.
    let most = 25.0 * (began.elapsed().as_secs_f64() + 1.0);
    assert!(
        (1.0..=most).contains(&relayed["forwarded"].as_f64().unwrap()),
        "{relayed}"
    );
    assert!(
        relayed["way"] == "backbone" && relayed["originator"].is_null(),
        "{relayed}"
    );
    Ok(())
}
