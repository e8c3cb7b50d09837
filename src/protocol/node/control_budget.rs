//! Keeps control traffic under a share of the channel, however many flows and breaks there are.
//!
//! A node and its neighbours share one channel, so each may use an equal part of the share.

use std::time::Duration;

use crate::protocol::Time;

/// How far a node may run ahead of its part. It lets a few trees be built at once.
const BURST: Duration = Duration::from_secs(4);

#[derive(Debug, Default)]
pub struct ControlBudget {
    spent_until: Time,
}

impl ControlBudget {
    /// A packet has gone out that uses up the node's part for `span`.
    pub fn charge(&mut self, now: Time, span: Duration) {
        self.spent_until = self.spent_until.max(now) + span;
    }

    /// If so, only regular Hellos are sent.
    pub fn is_exhausted(&self, now: Time) -> bool {
        self.spent_until - now >= BURST
    }

    /// Whether there is room for another tree.
    pub fn has_plenty(&self, now: Time) -> bool {
        self.spent_until - now < BURST / 2
    }
}
