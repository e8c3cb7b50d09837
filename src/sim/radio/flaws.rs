//! Why a radio's reading of a signal misleads: its own error, and interference that it does not show.

use rand::RngExt;

use super::from_db;
use crate::sim::random::{Keyed, Purpose, stream};
use crate::sim::scenario::{PerNode, RadioKeys};
use crate::sim::{MILLISECOND, Nanos, NodeId};

/// Interference is on or off for so long at a time: half a cycle of the mains, as from a microwave oven.
const INTERFERENCE_SPELL: Nanos = 10 * MILLISECOND;

/// Each list has a value for every node, or is empty if the scenario has no such flaw.
pub struct Flaws {
    /// In dB.
    errors: Vec<f64>,
    /// Noise and interference together, as a ratio to the noise.
    floors: Vec<f64>,
    /// The share of the time in which there is interference.
    share: f64,
    random: Keyed,
}

impl Flaws {
    pub fn new(keys: &RadioKeys, nodes: usize, seed: u64) -> Self {
        let deal = |values: &Option<PerNode<f64>>, purpose| {
            let of = |node| {
                let values = values.as_ref()?;
                Some(values.of(node, &mut stream(seed, purpose, node), f64::from))
            };
            Vec::from_iter((0..nodes).map_while(of))
        };
        let rises = deal(&keys.interference, Purpose::Interference);
        Self {
            errors: deal(&keys.signal_error, Purpose::SignalError),
            floors: rises.into_iter().map(from_db).collect(),
            share: keys.interference_share,
            random: Keyed(stream(seed, Purpose::InterferenceSpells, 0).random()),
        }
    }

    /// What the node's radio adds to every signal that it reports, in dB.
    pub fn error(&self, node: NodeId) -> f64 {
        self.errors.get(node).copied().unwrap_or(0.0)
    }

    /// What a frame has to stand out from at the node, as a ratio to the noise.
    #[inline]
    pub fn floor(&self, node: NodeId, now: Nanos) -> f64 {
        let is_on = |_: &f64| {
            let spell = self.random.with(node as u64).with(now / INTERFERENCE_SPELL);
            spell.uniform() <= self.share
        };
        self.floors.get(node).copied().filter(is_on).unwrap_or(1.0)
    }
}
