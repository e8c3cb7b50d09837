//! The tree protocols on the simulated radio: nodes move, join and leave, and then all is still.
//!
//! The router's own tests do the same on arbitrary graphs, with restarts and one-way links.

use std::collections::BTreeSet;
use std::fmt::Write;

use proptest::collection::vec;
use proptest::prelude::*;

use crate::config::Document;
use crate::protocol::{Link, Time};
use crate::sim::ScenarioFile;
use crate::sim::world::packet::node_of;
use crate::sim::world::*;

const RANGE: f64 = 250.0;
/// Every move, join and leave is over after 20 s.
const SETTLED_AFTER_S: u64 = 60;
/// Packets that the source sends in the next 5 s.
const SENT: u64 = 20;

#[derive(Debug, Clone)]
struct Station {
    start: (u32, u32),
    end: (u32, u32),
    moves_at_s: u32,
    /// When it joins, and perhaps leaves, in seconds.
    listens: Option<(u32, Option<u32>)>,
    is_charged: bool,
}

prop_compose! {
    fn station()(
        start in (0..8u32, 0..6u32), end in (0..8u32, 0..6u32), moves_at_s in 0..10u32,
        listens in prop::option::of((0..10u32, prop::option::weighted(0.3, 10..20u32))), is_charged in prop::bool::weighted(0.8),
    ) -> Station {
        // On a 100 m grid, no two are so near the edge of their range that rounding decides.
        let metres = |(x, y)| (100 * x, 100 * y);
        Station { start: metres(start), end: metres(end), moves_at_s, listens, is_charged }
    }
}

/// Node 0 is the source. Relays of EMCR need 30% of their battery.
fn setup(stations: &[Station], variant: &str) -> Result<Setup, std::fmt::Error> {
    let charges: Vec<f64> = stations
        .iter()
        .map(|s| if s.is_charged { 1.0 } else { 0.2 })
        .collect();
    let mut trace = String::new();
    let mut text = format!(
        "duration = '90s'\nmobility.trace = 'moves'\nenergy = {{ battery = 1e6, charge = {charges:?} }}\n\
         [[flow]]\ngroup = '239.1.1.1'\nsource = 0\nrate = 4\npayload = 512\n\
         [[router.group]]\nrange = '239.1.1.1'\nmin-power = 0.3\n"
    );
    for (n, station) in stations.iter().enumerate() {
        let ((x, y), (to_x, to_y), at) = (station.start, station.end, station.moves_at_s);
        writeln!(trace, "$node_({n}) set X_ {x}\n$node_({n}) set Y_ {y}")?;
        writeln!(
            trace,
            "$ns_ at {at} \"$node_({n}) setdest {to_x} {to_y} 100\""
        )?;
        if let Some((join, leave)) = station.listens {
            writeln!(
                text,
                "[[member]]\ngroup = '239.1.1.1'\nnodes = [{n}]\njoin = '{join}s'"
            )?;
            leave.map_or(Ok(()), |leave| writeln!(text, "leave = '{leave}s'"))?;
        }
    }
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("moves"), trace).unwrap();
    let path = folder.path().join("story.toml");
    let file = ScenarioFile::new(&path, Document::new(&path, text)).unwrap();
    Ok(file.setup(Some(variant), &[]).unwrap())
}

fn are_in_range(a: &Station, b: &Station) -> bool {
    f64::from(a.end.0.abs_diff(b.end.0)).hypot(a.end.1.abs_diff(b.end.1).into()) < RANGE
}

fn reachable(stations: &[Station], may_relay: impl Fn(&Station) -> bool) -> BTreeSet<NodeId> {
    let (mut reached, mut relays) = (BTreeSet::from([0]), vec![0]);
    while let Some(relay) = relays.pop() {
        for (node, station) in stations.iter().enumerate() {
            if are_in_range(&stations[relay], station) && reached.insert(node) && may_relay(station)
            {
                relays.push(node);
            }
        }
    }
    reached
}

fn parent(world: &World<'_>, node: NodeId) -> Option<NodeId> {
    let snapshot = world.hosts[node].router.snapshot(Time::default());
    let shared = snapshot.trees.first().and_then(|tree| tree.upstream);
    let upstream: Option<Link> =
        shared.or(snapshot.routes.first().and_then(|route| route.upstream));
    upstream.map(node_of)
}

fn packets(world: &mut World<'_>, node: NodeId) -> u64 {
    let mut counters = Default::default();
    world.paths[node].read_counters(world.traffic.flows[0].flow, |_| true, &mut counters);
    counters.packets
}

/// Relays that are hidden from each other collide, and nothing else may lose a packet. So without `collisions`,
/// every member that may be reached must get them all.
fn check(stations: &[Station], variant: &str, seed: u32, collisions: bool) {
    let mut setup = setup(stations, variant).unwrap();
    setup.scenario.radio.collisions = collisions;
    let mut world = World::new(&setup, seed.into()).unwrap();
    world.advance(SETTLED_AFTER_S * SECOND).unwrap();
    let root = |node| {
        let path: Vec<_> = std::iter::successors(Some(node), |&node| parent(&world, node))
            .take(stations.len() + 1)
            .collect();
        assert!(path.len() <= stations.len(), "{path:?} loops");
        assert!(
            path.windows(2)
                .all(|link| are_in_range(&stations[link[0]], &stations[link[1]]))
        );
        path[path.len() - 1]
    };
    let roots: Vec<NodeId> = (0..stations.len()).map(root).collect();
    let allowed = reachable(stations, |station| station.is_charged || variant == "maodv");
    let members: Vec<_> = (1..stations.len())
        .filter(|&node| matches!(stations[node].listens, Some((_, None))))
        .collect();
    let before: Vec<u64> = members
        .iter()
        .map(|&member| packets(&mut world, member))
        .collect();
    let collisions_before = world.tally.collisions;
    world.advance((SETTLED_AFTER_S + 5) * SECOND).unwrap();
    let may_lose =
        (world.tally.collisions - collisions_before).min(SENT / 2 * u64::from(collisions));
    for (member, before) in members.into_iter().zip(before) {
        let (is_allowed, got) = (
            allowed.contains(&member),
            packets(&mut world, member) - before,
        );
        assert_eq!(roots[member] == roots[0], is_allowed, "member {member}");
        let expected = if is_allowed {
            SENT - may_lose..=SENT
        } else {
            0..=0
        };
        assert!(expected.contains(&got), "member {member} got {got}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: std::env::var("TREE_CASES").map_or(32, |cases| cases.parse().unwrap()),
        max_shrink_iters: 100,
        ..crate::wire::tests::seeded()
    })]

    #[test]
    fn trees_settle_free_of_loops_and_reach_the_members_that_they_may(
        stations in vec(station(), 4..20), variant in prop::sample::select(&["maodv", "emcr"][..]), seed: u32,
    ) {
        check(&stations, variant, seed, true);
        check(&stations, variant, seed, false);
    }
}
