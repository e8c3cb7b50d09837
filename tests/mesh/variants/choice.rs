//! Variants that change who passes a query on, which path is taken, or which flows are admitted.

use super::*;
use crate::probe::{group, wait_log, wait_why};

/// Makes the node's copy of a query come before its rival's.
fn make_quicker(mesh: &Mesh, node: usize, rival: usize) -> Result {
    mesh.node(node).configure("query-jitter = '0s'")?;
    mesh.node(rival).configure("query-jitter = '100ms'")
}

/// Waits for two seconds of packets of which `relay` sends none, calling `meanwhile` at each look.
#[track_caller]
fn wait_avoided(relay: Node, listener: &Listener, mut meanwhile: impl FnMut() -> Result) -> Result {
    let (mut forwarded, mut since) = (Value::Null, listener.report().received);
    wait_until(PATIENCE, || {
        meanwhile()?;
        let received = listener.report().received;
        let now = flow(relay)?["forwarded"].take();
        if now != forwarded {
            (forwarded, since) = (now, received);
        }
        Ok(received >= since + 2 * RATE)
    })
}

fn relayed(node: Node) -> Result<u64> {
    total(node, "control", "queries_relayed")
}

#[test]
fn fuzzy_prefers_the_charged_relay() -> Result {
    require!();
    // By the default rules a drained relay keeps a fifth of the rounds, and every plain one.
    let settings = "refresh-interval = '500ms'
        fuzzy = { plain-every = 1000, floor = 0.001, rule = [{ power = 'low', weight = 1.0 }] }";
    let mesh = build(Topology::diamond(), "fuzzy", settings)?;
    for (relay, percent) in [(1, 5), (2, 90)] {
        (mesh.node(relay)).configure(&format!("readings.fixed.battery-percent = {percent}"))?;
    }
    make_quicker(&mesh, 1, 2)?;
    mesh.node(3).configure("query-jitter = '75ms'")?;
    start(&mesh)?;
    let (_sender, listener) = stream(&mesh, 3)?;
    wait_avoided(mesh.node(1), &listener, || Ok(()))
}

#[test]
fn fuzzy_deletes_lost_queries() -> Result {
    require!();
    let mesh = build(Topology::line(7), "fuzzy", "refresh-interval = '300ms'")?;
    start(&mesh)?;
    let (_sender, _listener) = stream(&mesh, 1)?;
    // One in five is plain, as is any that the source sends late.
    let [fourth, fifth] = [4, 5].map(|hops| mesh.node(hops));
    let before = [relayed(fourth)?, relayed(fifth)?];
    wait_until(PATIENCE, || {
        let (near, far) = (relayed(fourth)? - before[0], relayed(fifth)? - before[1]);
        Ok(near >= 10 && far > 0 && 2 * far < near)
    })?;
    assert_eq!(total(fourth, "control", "queries_filtered")?, 0);
    assert!(total(fifth, "control", "queries_filtered")? >= 5);
    Ok(())
}

#[test]
fn fnrlp_shares_a_forwarder_between_receivers() -> Result {
    require!();
    // 4 hears only relay 1, and 3 hears both.
    let topology = Topology::new(5, [(0, 1), (0, 2), (1, 3), (2, 3), (1, 4)]);
    let mesh = build(topology, "fnrlp", "refresh-interval = '1500ms'")?;
    make_quicker(&mesh, 2, 1)?;
    mesh.node(3).configure("query-jitter = '250ms'")?;
    start(&mesh)?;
    let (_sender, _first) = stream(&mesh, 4)?;
    wait_until(PATIENCE, || Ok(upstream(&mesh, 3)? == Some(1)))?;
    let second = join(mesh.node(3), GROUP_V4)?;
    receive_for(&second, 3)?;
    assert_eq!(mesh.node(2).frames()?.data.frames, 0);
    Ok(())
}

#[test]
fn mpr_relays_fewer_queries_in_a_dense_mesh() -> Result {
    require!();
    // 1 to 5 hear each other and both ends. Plain ODMRP relays each query six times.
    let pairs = (0..7).flat_map(|a| (0..a).map(move |b| (a, b)));
    let topology = Topology::new(7, pairs.filter(|&pair| pair != (6, 0)));
    let mesh = build(topology, "mpr", "refresh-interval = '300ms'")?;
    start(&mesh)?;
    let (_sender, listener) = stream(&mesh, 6)?;
    let all_relayed = || mesh.nodes().map(relayed).sum::<Result<u64>>();
    let (relayed_before, sent_before) = (all_relayed()?, queries(&mesh)?);
    wait_until(PATIENCE, || {
        let sent = queries(&mesh)? - sent_before;
        Ok(sent >= 6 && all_relayed()? - relayed_before <= 2 * sent)
    })?;
    receive_for(&listener, 1)
}

#[test]
fn ncr_avoids_the_relay_whose_neighbours_churn() -> Result {
    require!();
    let passers_by = [4, 5, 6];
    let diamond = [(0, 1), (0, 2), (1, 3), (2, 3)];
    let topology = Topology::new(7, diamond.into_iter().chain(passers_by.map(|n| (1, n))));
    let settings = "refresh-interval = '500ms'\nforwarding-timeout = '1s'\nhello-interval = '1s'";
    let mesh = build(topology, "ncr", settings)?;
    make_quicker(&mesh, 1, 2)?;
    mesh.node(3).configure("ncr.collect-time = '300ms'")?;
    for node in passers_by {
        (mesh.node(node)).configure("hello-interval = '50ms'\nneighbor-timeout = '150ms'")?;
    }
    start(&mesh)?;
    let (_sender, listener) = stream(&mesh, 3)?;
    let cuts = passers_by.map(|node| (node, false));
    let mut changes = (cuts.into_iter().chain(passers_by.map(|node| (node, true)))).cycle();
    wait_avoided(mesh.node(1), &listener, || match changes.next().unwrap() {
        (node, false) => mesh.cut(1, node),
        (node, true) => mesh.restore(1, node),
    })
}

#[test]
fn ncr_holds_three_disjoint_paths_and_moves_to_a_backup() -> Result {
    require!();
    let topology = Topology::new(5, (1..=3).flat_map(|relay| [(0, relay), (relay, 4)]));
    let settings = "refresh-interval = '200s'\nncr.collect-time = '700ms'";
    let mesh = build(topology, "ncr", settings)?;
    start(&mesh)?;
    // There is one query, so the source must have chosen all its multipoint relays, in both families.
    wait_until(PATIENCE, || {
        let neighbors = mesh.node(0).show("neighbors")?;
        let chosen = (0..6).all(|n| neighbors[n]["mpr"] == true);
        Ok(chosen)
    })?;
    let (_sender, listener) = stream(&mesh, 4)?;
    let paths: Vec<[String; 2]> = serde_json::from_value(flow(mesh.node(4))?["paths"].take())
        .expect("paths of the source and one relay");
    let number =
        |[_, relay]: &[String; 2]| (1..=3).find(|&n| mesh.node(n).ipv4().to_string() == *relay);
    let relays = Vec::from_iter(paths.iter().filter_map(number));
    assert!((1..=3).all(|n| relays.contains(&n)), "{paths:?}");
    assert_eq!(mesh.node(relays[1]).frames()?.data.frames, 0);

    let sent = queries(&mesh)?;
    mesh.cut(relays[0], 4)?;
    receive_for(&listener, 1)?;
    // On a starved machine the first backup may answer too late.
    assert!(upstream(&mesh, 4)?.is_some_and(|relay| relays[1..].contains(&relay)));
    assert_eq!(queries(&mesh)?, sent);
    Ok(())
}

#[test]
fn qos_refuses_a_flow_that_does_not_fit_until_the_first_one_ends() -> Result {
    require!();
    let settings = "channel-capacity = '1Mb/s'\nqos.bandwidth = '300kb/s'\nsource-timeout = '2s'
        first-packet-wait = '500ms'\nrefresh-interval = '500ms'\nforwarding-timeout = '2s'";
    let mesh = build(Topology::line(3), "qos", settings)?;
    start(&mesh)?;
    let (first_sender, first) = stream(&mesh, 2)?;
    let second = join(mesh.node(2), group(2))?;
    let _second_sender = mesh.node(0).start_sending(endless(group(2)))?;
    let why = wait_why(mesh.node(0), group(2), "refused")?;
    assert!(why.contains("300kb/s"), "{why}");
    wait_log(mesh.node(0), "is refused")?;
    receive_for(&first, 1)?;
    assert_eq!(second.report().received, 0);

    first_sender.stop()?;
    receive_for(&second, 1)
}
