//! A node that sends bad control packets as fast as its neighbour reads them.
//!
//! `ODMRPD_BAD_PACKETS` sets how many.

mod forge;

use std::fs;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Link, Mesh, Node, PATIENCE, Result, Stream, Topology, require, wait_until,
};

use self::forge::Forger;
use crate::probe::{Wire, expect_all, join, total};
use crate::support;

const DEFAULT_COUNT: u64 = 100_000;
/// So many of the largest fit the daemon's socket buffer.
const BATCH: u64 = 500;
/// 32 MB.
const MEMORY_KIB: u64 = 31_250;
/// Stands in for the program's own pages, since a debug build has several times a release's.
const PROGRAM_KIB: u64 = 6000;

/// The line 0 to 2, and node 3, which hears them all and is heard by node 1.
fn start(keyed: bool) -> Result<Mesh> {
    let topology = Topology::new(4, [(0, 1), (1, 2), (1, 3)])
        .with_link(Link::one_way(0, 3))
        .with_link(Link::one_way(2, 3));
    let mesh = support::build(topology)?;
    if keyed {
        mesh.make_key("mesh.key")?;
        mesh.configure("auth.key-files = ['mesh.key']")?;
    }
    (0..3).try_for_each(|node| mesh.node(node).start())?;
    Ok(mesh)
}

/// Whether control packets wait in the daemon's sockets.
fn has_backlog(node: Node) -> Result<bool> {
    let table = |name| {
        Ok(fs::read_to_string(format!(
            "/proc/{}/net/{name}",
            node.pid()?
        ))?)
    };
    let tables: Result<String> = ["udp", "udp6"].into_iter().map(table).collect();
    let waits = |line: &str| line.contains(":010D ") && !line.contains(":00000000 00:");
    Ok(tables?.lines().any(waits))
}

/// Sends the bad packets, and checks that node 1 reads them all, answers and stays small.
fn attack(mesh: &Mesh) -> Result {
    let count = std::env::var("ODMRPD_BAD_PACKETS");
    let count = count.map_or(DEFAULT_COUNT, |count| count.parse().expect("a number"));
    let (victim, wire) = (mesh.node(1), Wire::open(mesh.node(3), "wlan0")?);
    let mut forger = Forger::new(mesh.node(3), victim);
    wait_until(PATIENCE, || Ok(forger.record(wire.heard()) >= 4))?;
    let (before, start) = (
        total(victim, "control", "packets_received")?,
        std::time::Instant::now(),
    );
    let mut peak = 0;
    for batch in 0..count.div_ceil(BATCH) {
        forger.record(wire.heard());
        (0..BATCH).try_for_each(|_| wire.send(&forger.frame()))?;
        if batch % 50 == 0 {
            victim.show("status")?;
        }
        wait_until(PATIENCE, || Ok(!has_backlog(victim)?))?;
        peak = peak.max(victim.memory_kib("RssAnon")? + victim.memory_kib("RssShmem")?);
    }
    let control = &victim.show("status")?["control"];
    peak = peak.max(victim.memory_kib("RssAnon")?);
    let resident = victim.memory_kib("VmRSS")?;
    println!(
        "{count} packets in {:.0?}: at most {peak} KiB of data, {resident} KiB resident now; {control}",
        start.elapsed()
    );
    assert!(total(victim, "control", "packets_received")? >= before + count);
    assert!(total(victim, "control", "malformed")? > count / 20);
    assert!(peak + PROGRAM_KIB < MEMORY_KIB);
    let minutes = 1 + start.elapsed().as_secs() as usize / 60;
    assert!(victim.log().lines().count() < 100 * minutes);
    Ok(())
}

#[test]
fn with_no_key_the_tables_fill_and_the_daemon_stays_small_and_answers() -> Result {
    require!();
    let mesh = start(false)?;
    attack(&mesh)?;
    let status = mesh.node(1).show("status")?;
    assert!(mesh.node(1).show("neighbors")?.as_array().map(Vec::len) > Some(1000));
    assert!(status["flows"].as_u64() > Some(4000), "{status}");
    crate::probe::wait_log(mesh.node(1), "`limits.neighbors` is reached")?;
    Ok(())
}

#[test]
fn with_a_key_a_running_stream_loses_nothing() -> Result {
    require!();
    let mesh = start(true)?;
    wait_until(PATIENCE, || {
        Ok(mesh.node(1).show("neighbors")?.as_array().map(Vec::len) == Some(4))
    })?;
    let mut streams = Vec::new();
    for group in [GROUP_V4, GROUP_V6] {
        let listener = join(mesh.node(2), group)?;
        let sender = (mesh.node(0)).start_sending(Stream::to(group).count(u32::MAX).rate(50))?;
        listener.wait_for(25)?;
        streams.push((sender, listener));
    }
    let macs = || -> Result<Vec<_>> {
        let neighbors = mesh.node(1).show("neighbors")?;
        let neighbors = neighbors.as_array().into_iter().flatten();
        Ok(neighbors.map(|n| n["mac"].clone()).collect())
    };
    attack(&mesh)?;
    assert_eq!(macs()?, [0, 2, 0, 2].map(|node| mesh.node(node).mac()));
    for (sender, listener) in streams {
        expect_all(&listener, sender.stop()?)?;
    }
    let status = mesh.node(1).show("status")?;
    assert_eq!(status["flows"], 2);
    for counter in ["replayed", "unauthenticated"] {
        assert!(status["control"][counter].as_u64() > Some(1000), "{status}");
    }
    Ok(())
}
