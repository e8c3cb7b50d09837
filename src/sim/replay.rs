//! Where the nodes were and what they did, at even steps through a run, for the report's replay.

use std::collections::BTreeSet;

use serde::Serialize;

use super::mobility::Point;
use super::scenario::Setup;
use super::{Nanos, NodeId, nanos, seconds};
use crate::link_table::Direction;

/// Steps times nodes. It keeps a large mesh's replay near half a megabyte.
const BUDGET: usize = 50_000;

/// One node at one time.
pub struct Glimpse {
    pub position: Point,
    pub is_source: bool,
    pub is_member: bool,
    pub is_forwarder: bool,
    pub is_dead: bool,
}

#[derive(Serialize)]
pub struct Replay {
    /// Seconds.
    duration: f64,
    /// Metres.
    range: f64,
    /// For each step and node: x and y in hundredths of the range, and the bits of its roles.
    frames: Vec<Vec<[i64; 3]>>,
    /// The pairs that a table of links joins. Without one, those within `range` are joined.
    #[serde(skip_serializing_if = "Option::is_none")]
    pairs: Option<BTreeSet<[NodeId; 2]>>,
    #[serde(skip)]
    end: Nanos,
    #[serde(skip)]
    steps: u64,
}

impl Replay {
    pub fn new(setup: &Setup) -> Self {
        let end = nanos(setup.scenario.duration);
        let pair = |link: &Direction| [link.from.min(link.to), link.from.max(link.to)];
        Self {
            duration: seconds(end),
            range: setup.scenario.radio.range,
            frames: Vec::new(),
            pairs: (setup.links.as_ref()).map(|table| table.links.iter().map(pair).collect()),
            end,
            steps: (BUDGET / setup.layout.nodes()).clamp(10, 200) as u64,
        }
    }

    pub fn times(&self) -> impl Iterator<Item = Nanos> + use<> {
        let (end, steps) = (self.end, self.steps);
        (0..=steps).map(move |step| end * step / steps)
    }

    pub fn add(&mut self, nodes: impl Iterator<Item = Glimpse>) {
        let pack = |node: Glimpse| {
            let [x, y] = node
                .position
                .map(|c| (c / self.range * 100.0).round() as i64);
            let roles = [
                node.is_dead,
                node.is_forwarder,
                node.is_member,
                node.is_source,
            ];
            [
                x,
                y,
                roles
                    .iter()
                    .fold(0, |bits, &role| bits << 1 | i64::from(role)),
            ]
        };
        self.frames.push(nodes.map(pack).collect());
    }
}
