//! Keeps what a node sends for repair under a share of the time, which shrinks as the channel fills.
//!
//! On a busy channel most losses are collisions, and each frame that mends one causes more.

use std::time::Duration;

use crate::protocol::Time;
use crate::protocol::node::Node;

/// How far a node may run ahead of its share. It is enough to mend a few seconds of a call.
const BURST: Duration = Duration::from_secs(2);
/// Nacks and pushes may run only this far ahead. Answers come first, since each of them mends something.
const ASKING_BURST: Duration = Duration::from_millis(500);
/// In `busy-share`s of the time in use: repair begins to give way here, and has done so one further on.
const QUIET: f64 = 0.66;
/// The congestion from which it is felt.
const FELT: f64 = 0.2;
/// The part of `repair-share` that is left just before it stops.
const LEFT_WHEN_FULL: f64 = 0.002;

/// How much a flow's repair has to give way, from 0 to 1.
#[derive(Debug, Clone, Copy)]
pub struct Congestion(pub f64);

impl Congestion {
    /// Repair then does without what only makes it quicker.
    pub fn is_felt(self) -> bool {
        self.0 > FELT
    }

    pub fn stops_repair(self) -> bool {
        self.0 >= 1.0
    }

    /// `busy` is the share of time that the channel is in use.
    pub fn of(node: &Node, busy: f64) -> Self {
        let busy_share = node.settings.adaptive.busy_share.max(f64::MIN_POSITIVE);
        Self((busy / busy_share - QUIET).clamp(0.0, 1.0))
    }

    fn share(self, node: &Node) -> f64 {
        node.settings.adaptive.repair_share * LEFT_WHEN_FULL.powf(self.0)
    }
}

#[derive(Debug, Default)]
pub struct Budget {
    spent_until: Time,
}

impl Budget {
    /// In microseconds on the air.
    pub fn left(&self, node: &Node, congestion: Congestion) -> f64 {
        if congestion.stops_repair() {
            return 0.0;
        }
        BURST
            .saturating_sub(self.spent_until - node.now)
            .as_secs_f64()
            * 1e6
            * congestion.share(node)
    }

    pub fn may_ask(&self, now: Time) -> bool {
        self.spent_until - now < ASKING_BURST
    }

    /// One charge is cut to the burst, so that repair is back soon after a channel has cleared.
    pub fn charge(&mut self, node: &Node, congestion: Congestion, airtime: f64) {
        let span = Duration::try_from_secs_f64(airtime / 1e6 / congestion.share(node));
        self.spent_until = self.spent_until.max(node.now) + span.unwrap_or(BURST).min(BURST);
    }
}
