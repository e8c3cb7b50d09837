//! Hosts on LANs behind mesh nodes.

use std::net::IpAddr;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Lan, Listener, Mesh, Node, PATIENCE, Result, Stream, Subscription,
    Topology, require, wait_until,
};
use serde_json::Value;

use crate::probe::{QUIET, Wire, entry, expect_all, group, wait_wanted, wait_why};
use crate::support;

both_forwarders!(from_lan_to_lan, two_gateways_on_one_lan: extra);

const BRISK_QUERIER: &str = "[lan]\nquery-interval = \"1s\"\n";

/// Starts the daemons, and waits until every LAN has its gateway.
pub fn start(mesh: &Mesh, settings: &str) -> Result {
    mesh.configure(settings)?;
    mesh.start_all()?;
    let elected = |lan: &Lan| {
        let serving = lan.gateways.iter().map(|&node| is_gateway(mesh.node(node)));
        Ok(Result::<Vec<_>>::from_iter(serving)?.contains(&true))
    };
    (mesh.topology().lans.iter()).try_for_each(|lan| wait_until(PATIENCE, || elected(lan)))
}

pub fn is_gateway(node: Node) -> Result<bool> {
    let lan = &node.show("status")?["interfaces"][1];
    Ok(lan["lan_ipv4"]["gateway"] == true && lan["lan_ipv6"]["gateway"] == true)
}

pub fn join(host: Node, gateway: Node, group: IpAddr) -> Result<Listener> {
    let listener = host.listen(group)?;
    wait_wanted(gateway, group)?;
    Ok(listener)
}

pub fn endless(group: IpAddr) -> Stream {
    Stream::to(group).count(30_000).rate(100)
}

/// Waits for this many seconds' worth of an `endless` stream.
pub fn let_run(listener: &Listener, seconds: usize) -> Result {
    let more = listener.report().received + 100 * seconds;
    listener.wait_for(more).map(drop)
}

/// Both ways, with a listener on each gateway too.
fn from_lan_to_lan(settings: &str) -> Result {
    let topology = Topology::line(3).with_lan(Lan::new(&[0], 1));
    let mesh = support::build(topology.with_lan(Lan::new(&[2], 1)))?;
    start(&mesh, settings)?;
    let ends = [
        (mesh.host(0, 0), mesh.node(0)),
        (mesh.host(1, 0), mesh.node(2)),
    ];
    for (group, from, to) in [(GROUP_V4, ends[0], ends[1]), (GROUP_V6, ends[1], ends[0])] {
        let listeners = [
            join(to.0, to.1, group)?,
            to.1.listen(group)?,
            from.1.listen(group)?,
        ];
        wait_until(PATIENCE, || {
            let local = |node| Result::Ok(entry(node, "groups", group)?["local"][0] == "wlan0");
            Ok(local(from.1)? && local(to.1)?)
        })?;
        from.0.send(Stream::to(group).count(400).rate(200))?;
        (from.0).send(Stream::to(group).numbered_from(400).count(10).size(5000))?;
        listeners.iter().try_for_each(|l| expect_all(l, 410))?;
        assert_eq!(entry(from.1, "flows", group)?["origin"], "lan");
    }
    Ok(())
}

/// Nodes 1 and 2 share the LAN. One group goes to it, and one comes from it.
fn two_gateways_on_one_lan(settings: &str) -> Result {
    let topology = Topology::new(3, [(0, 1), (0, 2), (1, 2)]).with_lan(Lan::new(&[1, 2], 1));
    let mesh = support::build(topology)?;
    start(&mesh, settings)?;
    let (far, host) = (mesh.node(0), mesh.host(0, 0));
    let (first, second) = match is_gateway(mesh.node(1))? {
        true => (mesh.node(1), mesh.node(2)),
        false => (mesh.node(2), mesh.node(1)),
    };
    let (inward, outward) = (GROUP_V4, GROUP_V6);
    let listeners = [
        join(host, first, inward)?,
        join(far, far, outward)?,
        join(second, second, inward)?,
        join(second, second, outward)?,
    ];
    far.send(Stream::to(inward))?;
    host.send(Stream::to(outward))?;
    listeners.iter().try_for_each(|l| expect_all(l, 100))?;
    wait_why(second, outward, "standby")?;

    let resume = |node: Node, group| node.start_sending(endless(group).numbered_from(100));
    let _senders = [resume(far, inward)?, resume(host, outward)?];
    first.kill()?;
    wait_until(PATIENCE, || is_gateway(second))?;
    listeners.iter().try_for_each(|l| let_run(l, 1))?;
    first.start()?;
    listeners.iter().try_for_each(|l| let_run(l, 1))?;
    assert!(!is_gateway(first)?);
    assert_eq!(listeners.map(|l| l.report().duplicates), [0; 4]);
    Ok(())
}

#[test]
fn one_of_two_listeners_leaves() -> Result {
    require!();
    let mesh = support::build(Topology::line(2).with_lan(Lan::new(&[1], 2)))?;
    let (gateway, modern, old) = (mesh.node(1), mesh.host(0, 0), mesh.host(0, 1));
    old.run(
        "sysctl -qw net.ipv4.conf.eth0.force_igmp_version=2 net.ipv6.conf.eth0.force_mld_version=1",
    )?;
    start(&mesh, "")?;
    let story = |group, stays: Node, leaves: Node| -> Result {
        let stays = join(stays, gateway, group)?;
        let leaves = leaves.listen(group)?;
        let sender = mesh.node(0).start_sending(endless(group))?;
        leaves.wait_for(50)?;
        drop(leaves);
        // Longer than the three probes that follow a leave.
        let_run(&stays, 4)?;
        expect_all(&stays, sender.stop()?)?;
        drop(stays);
        wait_until(PATIENCE, || {
            Ok(entry(gateway, "groups", group)?["filter"].is_null())
        })
    };
    std::thread::scope(|scope| {
        let v4 = scope.spawn(|| story(GROUP_V4, modern, old));
        story(GROUP_V6, old, modern).and(v4.join().expect("it does not panic"))
    })
}

#[test]
fn a_host_that_sleeps_or_never_reports() -> Result {
    require!();
    let mesh = support::build(Topology::line(2).with_lan(Lan::new(&[1], 1)))?;
    let (gateway, phone) = (mesh.node(1), mesh.host(0, 0));
    let groups = "[[group]]\nrange = \"239.2.2.1\"\njoin = true\n";
    let flooded = "[[group]]\nrange = \"239.2.2.4\"\nflood = true\n";
    mesh.node(0).configure(flooded)?;
    gateway.configure(&format!("{groups}{flooded}"))?;
    start(&mesh, BRISK_QUERIER)?;
    let listener = join(phone, gateway, GROUP_V4)?;
    phone.run(
        "nft add table ip sleep
         nft add chain ip sleep out '{ type filter hook output priority 0; }'
         nft add rule ip sleep out ip protocol igmp drop",
    )?;
    mesh.node(0).send(Stream::to(GROUP_V4).count(300))?;
    expect_all(&listener, 300)?;

    for group in [1, 4].map(group) {
        let listener = phone.listen(group)?;
        let _sender = mesh.node(0).start_sending(endless(group))?;
        assert_eq!(listener.wait_for(20)?.duplicates, 0);
    }
    wait_until(PATIENCE, || {
        Ok(entry(gateway, "groups", GROUP_V4)?["filter"].is_null())
    })
}

/// The switch snoops, and so does the bridge that is the gateway's own LAN interface.
#[test]
fn a_stream_outlasts_the_snooping_timeout() -> Result {
    require!();
    let mesh = support::build(Topology::line(2).with_lan(Lan::new(&[1], 2).snooping()))?;
    let (gateway, host) = (mesh.node(1), mesh.host(0, 0));
    let timeouts = "mcast_snooping 1 mcast_membership_interval 400 mcast_querier_interval 400";
    mesh.run_on_switch(&format!("ip link set lan0 type bridge {timeouts}"))?;
    let lan = &gateway.interfaces()[1];
    gateway.run(&format!(
        "ip address flush dev lan0; ip link add br0 up type bridge {timeouts}
         ip link set lan0 master br0
         ip address add {}/16 dev br0; ip address add {}/64 dev br0",
        lan.ipv4, lan.ipv6
    ))?;
    gateway.configure("interface = [{ name = \"wlan0\" }, { name = \"br0\", role = \"lan\" }]")?;
    start(&mesh, BRISK_QUERIER)?;
    let (far, outward) = (mesh.node(0), group(1));
    let streams = [(far, GROUP_V4), (far, GROUP_V6), (host, outward)];
    let listeners = [
        join(host, gateway, GROUP_V4)?,
        join(host, gateway, GROUP_V6)?,
        join(far, far, outward)?,
    ];
    let senders = streams.map(|(node, group)| node.start_sending(Stream::to(group).count(800)));
    listeners[0].wait_for(600)?;
    let bystander = Wire::open(mesh.host(0, 1), "eth0")?;
    senders
        .into_iter()
        .try_for_each(|s| s?.finish().map(drop))?;
    listeners.iter().try_for_each(|l| expect_all(l, 800))?;
    assert!(
        bystander.heard().iter().all(|frame| frame.len() < 512),
        "the switch did not snoop"
    );
    Ok(())
}

/// Two sources, each two hops from the gateway in the middle.
#[test]
fn a_source_specific_listener_pulls_only_its_source() -> Result {
    require!();
    let mesh = support::build(Topology::line(5).with_lan(Lan::new(&[2], 1)))?;
    start(&mesh, "")?;
    let (wanted, other, gateway) = (mesh.node(0), mesh.node(4), mesh.node(2));
    for (group, listener) in [
        (GROUP_V4, mesh.host(0, 0)),
        (GROUP_V6, mesh.host(0, 0)),
        (group(1), gateway),
    ] {
        let listener =
            listener.listen(Subscription::to(group).only_from(wanted.address_for(group)))?;
        wait_wanted(gateway, group)?;
        let sender = other.start_sending(endless(group))?;
        wanted.send(Stream::to(group))?;
        expect_all(&listener, 100)?;
        let next_door = mesh.node(1).start_sending(endless(group))?;
        wait_why(gateway, group, "source-filtered")?;
        next_door.stop()?;
        wait_until(PATIENCE, || {
            let flows = mesh.node(3).show("flows")?;
            let is_shut = |flow: &Value| {
                flow["source"] == other.address_for(group).to_string()
                    && flow["group"] == group.to_string()
                    && flow["way"] == "nowhere"
            };
            Ok(flows.as_array().is_some_and(|all| all.iter().any(is_shut)))
        })?;
        let (relayed, sent) = (mesh.node(3).frames()?.data.frames, sender.sent());
        wait_until(PATIENCE, || Ok(sender.sent() >= sent + 50))?;
        assert_eq!(mesh.node(3).frames()?.data.frames, relayed);
    }
    Ok(())
}

#[test]
fn a_rate_cap_spares_the_other_groups() -> Result {
    require!();
    let mesh = support::build(Topology::line(3).with_lan(Lan::new(&[0], 1)))?;
    let cap = format!(
        "[[group]]\nrange = \"{}\"\nrate-limit = \"400kb/s\"",
        group(1)
    );
    mesh.node(0).configure(&cap)?;
    start(&mesh, "")?;
    let (gateway, host, far) = (mesh.node(0), mesh.host(0, 0), mesh.node(2));
    let (capped, spared) = (join(far, far, group(1))?, join(far, far, GROUP_V4)?);
    let began = std::time::Instant::now();
    // 8,000 bits a packet, so the cap is 50 packets a second.
    let hog = host.start_sending(Stream::to(group(1)).size(972).rate(2000).count(200_000))?;
    host.send(Stream::to(GROUP_V4).count(200))?;
    assert!(wait_why(gateway, group(1), "rate-capped")?.contains("400kb/s"));
    let (sent, seconds) = (hog.stop()?, began.elapsed().as_secs_f64());
    expect_all(&spared, 200)?;
    let passed = capped.wait_quiet(QUIET)?.received;
    assert!(
        passed > 50 && (passed as f64) < 50.0 * (seconds + 0.3),
        "{passed} in {seconds} s"
    );
    assert_eq!(
        entry(gateway, "flows", group(1))?["rate_capped"],
        sent - passed
    );
    Ok(())
}
