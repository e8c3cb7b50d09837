//! Judges whether a flow suffers, from the packets that it has lately lacked.

use serde::{Deserialize, Serialize};

use super::period::{Second, Spell};
use super::{Blame, Cause};
use crate::protocol::Flow;

/// A flow suffers once it lacks this share of its packets, and has recovered below the second.
pub const NOTICEABLE: f64 = 0.03;
const RECOVERED: f64 = 0.01;
/// Fewer lacking packets than this may be chance.
const LEAST_LACKING: f64 = 2.5;
/// Old packets fade over this many seconds, or this many packets if that takes longer.
const MEMORY_S: f64 = 5.0;
const MEMORY_PACKETS: f64 = 30.0;

/// What a flow has lately lacked.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Loss {
    pub share: f64,
    #[serde(flatten)]
    pub blame: Blame,
}

/// A share of recent packets.
#[derive(Debug, Default)]
pub struct Share {
    part: f64,
    whole: f64,
}

impl Share {
    /// Follows one second.
    pub fn add(&mut self, part: u64, whole: u64) {
        let kept = 1.0 - (whole as f64 / MEMORY_PACKETS).min(1.0 / MEMORY_S);
        self.part = self.part * kept + part as f64;
        self.whole = self.whole * kept + whole as f64;
    }

    pub fn get(&self) -> f64 {
        (self.part / self.whole.max(1.0)).min(1.0)
    }
}

#[derive(Debug, Default)]
pub struct Health {
    lacking: Share,
    /// While it suffers.
    blame: Option<Blame>,
    /// The packets that are in no spell yet, those of them that were lacking, and when they began.
    untold: (u64, u64),
    since: Option<Second>,
}

impl Health {
    pub fn loss(&self) -> Option<Loss> {
        let share = self.lacking.get();
        self.blame.map(|blame| Loss { share, blame })
    }

    /// In the time `from` the flow's last packets until `to`, so many should have come or gone on, and so
    /// many did not.
    pub fn add(
        &mut self,
        flow: Flow,
        [from, to]: [Second; 2],
        [packets, lacking]: [u64; 2],
        blame: Blame,
    ) -> Option<Spell> {
        self.lacking.add(lacking, packets);
        let share = self.lacking.get();
        if lacking == 0 && share < RECOVERED {
            (self.blame, self.untold, self.since) = (None, (0, 0), None);
            return None;
        }
        self.since.get_or_insert(from);
        self.untold = (self.untold.0 + packets, self.untold.1 + lacking);
        let begins = share > NOTICEABLE && self.lacking.part >= LEAST_LACKING;
        if lacking == 0 || !begins && self.blame.is_none() {
            return None;
        }
        let (packets, lacking) = std::mem::take(&mut self.untold);
        Some(Spell {
            flow,
            from: self.since.replace(to)?,
            to,
            packets,
            lacking,
            blame: *self.blame.insert(blame),
        })
    }

    /// The flow has stopped, and the neighbour that it came from is gone.
    pub fn cut_off(&mut self, blame: Blame) {
        self.lacking.part = self.lacking.whole;
        self.blame = Some(blame);
    }

    pub fn is_cut_off(&self) -> bool {
        (self.blame).is_some_and(|blame| blame.cause == Cause::BrokenLink)
    }
}
