//! Two gateways for one LAN.

use netns_testbed::{
    GROUP_V4, GROUP_V6, Lan, Mesh, Need, Node, PATIENCE, Result, Stream, Topology, require,
    wait_until,
};

use super::{harm, renumber};
use crate::lans::{endless, is_gateway, join, let_run, start};
use crate::older::older_program;
use crate::probe::{expect_all, group, wait_known, wait_log, wait_why};
use crate::support;

both_forwarders!(
    a_cable_joins_two_switches: extra,
    the_gateway_loses_its_neighbors_and_then_its_successor_dies: extra,
    firewalls_and_switches_that_drop_beacons: extra,
);

/// The nodes 2 and 3 are gateways, two hops from node 0.
fn fork() -> Topology {
    Topology::new(4, [(0, 1), (1, 2), (1, 3)])
}

/// The one that serves, and the other.
fn elected(mesh: &Mesh) -> Result<[Node<'_>; 2]> {
    let mut pair = [mesh.node(2), mesh.node(3)];
    wait_until(
        PATIENCE,
        || Ok(is_gateway(pair[0])? != is_gateway(pair[1])?),
    )?;
    if is_gateway(pair[1])? {
        pair.reverse();
    }
    Ok(pair)
}

/// Each switch has a host that sends and listens, so one of them loses its gateway. Both gateways
/// were shipped with one address.
fn a_cable_joins_two_switches(settings: &str) -> Result {
    let mesh = support::build(
        fork()
            .with_lan(Lan::new(&[2], 1))
            .with_lan(Lan::new(&[3], 1)),
    )?;
    let (far, hosts) = (mesh.node(0), [mesh.host(0, 0), mesh.host(1, 0)]);
    for (side, host) in hosts.into_iter().enumerate() {
        renumber(mesh.node(2 + side), "lan0", 1)?;
        renumber(host, "eth0", 10 + side)?;
    }
    start(&mesh, settings)?;
    let groups = [GROUP_V6, group(1), group(2), group(3)];
    let listeners = [
        join(hosts[0], mesh.node(2), groups[0])?,
        join(hosts[1], mesh.node(3), groups[1])?,
        join(far, far, groups[2])?,
        join(far, far, groups[3])?,
    ];
    groups
        .iter()
        .try_for_each(|&group| wait_known(&mesh, group))?;
    let senders = [far, far, hosts[0], hosts[1]];
    let stream = |n: usize| {
        Result::Ok((
            senders[n].start_sending(endless(groups[n]).size(200))?,
            &listeners[n],
        ))
    };
    let streams = [stream(0)?, stream(1)?, stream(2)?, stream(3)?];
    listeners
        .iter()
        .try_for_each(|one| one.wait_for(250).map(drop))?;
    mesh.run_on_switch(
        "ip link add left up master lan0 type veth peer name right; ip link set right up master lan1",
    )?;
    let harm = harm(streams, 6)?;
    assert!(harm.iter().all(|&seconds| seconds < 2.0), "{harm:?}");
    wait_why(mesh.node(2), group(1), "address-clash").map(drop)
}

fn the_gateway_loses_its_neighbors_and_then_its_successor_dies(settings: &str) -> Result {
    let mesh = support::build(fork().with_lan(Lan::new(&[2, 3], 1)))?;
    start(&mesh, settings)?;
    let (far, host, [first, second]) = (mesh.node(0), mesh.host(0, 0), elected(&mesh)?);
    let through = |gateway: Node, [inward, outward]: [_; 2], mishap: &dyn Fn() -> Result| {
        let listeners = [join(host, gateway, inward)?, join(far, far, outward)?];
        [inward, outward]
            .iter()
            .try_for_each(|&group| wait_known(&mesh, group))?;
        let streams = [
            (far.start_sending(endless(inward))?, &listeners[0]),
            (host.start_sending(endless(outward))?, &listeners[1]),
        ];
        listeners.iter().try_for_each(|one| let_run(one, 2))?;
        mishap()?;
        let harm = harm(streams, 6)?;
        assert!(harm.iter().all(|&seconds| seconds < 4.0), "{harm:?}");
        Result::Ok(())
    };
    through(first, [GROUP_V4, GROUP_V6], &|| mesh.cut(1, first.number()))?;
    assert!(is_gateway(second)? && !is_gateway(first)?);
    mesh.restore(1, first.number())?;
    through(second, ["ff15::2".parse().unwrap(), group(1)], &|| {
        mesh.cut(1, second.number()).and(second.kill())
    })
}

/// The rules of `docs/deployment.md`, in a firewall that lets nothing else in or through.
fn set_up_firewall(node: Node) -> Result {
    let page = include_str!("../../../docs/deployment.md");
    let rules = Vec::from_iter(page.lines().filter(|line| line.starts_with("nft insert")));
    let empty = "nft 'table inet filter {
        chain input { type filter hook input priority 0; policy drop; }
        chain forward { type filter hook forward priority 0; policy drop; }
    }'";
    node.run(&format!("{empty}\n{}", rules.join("\n")))
        .map(drop)
}

fn firewalls_and_switches_that_drop_beacons(settings: &str) -> Result {
    let mesh = support::build(fork().with_lan(Lan::new(&[2, 3], 1)))?;
    [2, 3]
        .iter()
        .try_for_each(|&node| set_up_firewall(mesh.node(node)))?;
    start(&mesh, settings)?;
    let (far, host, [first, second]) = (mesh.node(0), mesh.host(0, 0), elected(&mesh)?);
    let listener = join(host, first, GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    far.send(Stream::to(GROUP_V4))?;
    expect_all(&listener, 100)?;
    assert!(wait_why(second, GROUP_V4, "listener")?.contains("a host on lan0"));

    mesh.run_on_switch(
        "nft 'table bridge beacons { chain through { type filter hook forward priority 0; udp dport 269 drop; }; }'",
    )?;
    let sender = far.start_sending(endless(GROUP_V4).numbered_from(100))?;
    let naming = |node: Node, other: Node| {
        Result::Ok(
            node.ask(&format!("why {GROUP_V4}"))?
                .contains(&other.interfaces()[1].mac),
        )
    };
    wait_until(PATIENCE, || {
        Ok(naming(first, second)? || naming(second, first)?)
    })?;
    wait_until(PATIENCE, || {
        Ok((first.log() + &second.log()).contains("A second gateway"))
    })?;
    let sent = sender.stop()?;
    assert!(
        listener.report().duplicates <= sent,
        "packets went round a loop"
    );
    Ok(())
}

#[test]
fn a_gateway_of_the_first_release_that_hears_no_beacons_is_left_to_serve_and_named() -> Result {
    let program = older_program(crate::older::FIRST_RELEASE);
    require!(Need::File(&program.to_string_lossy()));
    let mesh = support::build(fork().with_lan(Lan::new(&[2, 3], 1)))?;
    let (new, old) = (mesh.node(2), mesh.node(3));
    set_up_firewall(old)?;
    (0..3).try_for_each(|node| mesh.node(node).start())?;
    old.start_program(&program)?;
    let address = old.interfaces()[1].ipv4.to_string();
    assert!(wait_why(new, GROUP_V4, "second-gateway")?.contains(&address));
    wait_log(new, "A second gateway")?;
    assert!(is_gateway(old)? && !is_gateway(new)?);
    Ok(())
}
