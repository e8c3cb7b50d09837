//! One stream across a grid of many daemons, from one corner to the others.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Bench;
use crate::{Error, GROUP_V4, Listener, Result, Stream, Topology, wait_until};

const PACKETS: u32 = 500;
const RATE: u32 = 100;
/// How long the listeners are given after the last packet has left.
const LINGER: Duration = Duration::from_secs(15);

#[derive(Serialize)]
pub struct Scale {
    pub daemons: usize,
    /// To the farthest listener.
    pub hops: usize,
    pub listeners: usize,
    /// To build the mesh and start its daemons.
    pub start_s: f64,
    pub sent: u32,
    /// Over all listeners: packets that were sent before a listener's route stood, and other losses.
    pub lost_at_start: usize,
    pub lost: usize,
    pub duplicates: usize,
}

/// The columns and rows of the grid of so many nodes that is nearest to a square.
pub fn squarest(nodes: usize) -> (usize, usize) {
    let rows = (1..=nodes.isqrt()).rfind(|&rows| nodes.is_multiple_of(rows));
    (nodes / rows.unwrap_or(1), rows.unwrap_or(1))
}

pub fn measure(bench: &Bench) -> Result<Scale> {
    let daemons = bench.daemons as usize;
    let (columns, rows) = squarest(daemons);

    let start = Instant::now();
    let mesh = bench.mesh(Topology::grid(columns, rows))?;
    mesh.start_all()?;
    let start_s = start.elapsed().as_secs_f64();

    let corners = BTreeSet::from([columns - 1, daemons - columns, daemons - 1]);
    let corners = corners.into_iter().filter(|&corner| corner != 0);
    let listeners = corners.map(|corner| mesh.node(corner).listen(GROUP_V4));
    let listeners = listeners.collect::<Result<Vec<_>>>()?;
    let stream = Stream::to(GROUP_V4).count(PACKETS).rate(RATE);
    mesh.node(0).send(stream.ttl(u8::MAX))?;
    let reports = || listeners.iter().map(|listener| listener.report());
    let first = |listener: &Listener| listener.arrivals().iter().map(|a| a.number as usize).min();
    let lost_at_start = || listeners.iter().filter_map(first).sum::<usize>();
    let missing = || {
        reports()
            .map(|r| PACKETS as usize - r.received)
            .sum::<usize>()
    };
    match wait_until(LINGER, || Ok(missing() == lost_at_start())) {
        Ok(()) | Err(Error::Timeout(_)) => {}
        Err(error) => return Err(error),
    }
    Ok(Scale {
        daemons,
        hops: columns + rows - 2,
        listeners: listeners.len(),
        start_s,
        sent: PACKETS,
        lost_at_start: lost_at_start(),
        lost: missing().saturating_sub(lost_at_start()),
        duplicates: reports().map(|report| report.duplicates).sum(),
    })
}
