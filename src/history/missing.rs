//! Counts the packets of a flow that never came, once they have had their time to come late.

use std::collections::VecDeque;

use super::FlowSeen;
use super::period::Second;
use crate::protocol::Place;
use crate::protocol::data_path::START_STEP;

/// The packets that a silence has cost must be this near to what the flow's rate would have sent.
const RATE_ERROR: f64 = 0.2;

#[derive(Debug, Default)]
pub struct Missing {
    /// The data path's latest totals, each with the time in which the packets that it added were sent.
    levels: VecDeque<(u64, [Second; 2])>,
    /// The least of them, as last counted.
    settled: u64,
    /// Packets that were sent while the data path had forgotten the flow.
    skipped: u64,
    /// Repair's running total, as last seen.
    given_up: u64,
    /// In all, by the gaps in the stamps and by repair, which also knows of fragments and last packets.
    sums: [u64; 2],
}

impl Missing {
    /// Follows one second.
    pub fn gain(&mut self, seen: &FlowSeen, times: [Second; 2]) -> u64 {
        (self.levels).push_back((seen.totals.missing + self.skipped, times));
        let is_settled = self.levels.len() > seen.patience;
        self.levels
            .drain(..self.levels.len().saturating_sub(seen.patience + 1));
        let least = self.levels.iter().map(|(level, _)| *level).min();
        let settled = least.filter(|_| is_settled).unwrap_or(self.settled);
        let before = self.sums[0].max(self.sums[1]);
        self.sums[0] += settled.saturating_sub(std::mem::replace(&mut self.settled, settled));
        let given_up = std::mem::replace(&mut self.given_up, seen.given_up);
        self.sums[1] += seen.given_up.checked_sub(given_up).unwrap_or(seen.given_up);
        self.sums[0].max(self.sums[1]) - before
    }

    /// When the packets of the last `gain` were sent.
    pub fn times(&self) -> [Second; 2] {
        self.levels.front().map_or([0; 2], |(_, times)| *times)
    }

    /// The data path has forgotten the flow, and seen it again after a `silence`. If its count has run on at
    /// the usual `rate` meanwhile, the source had not paused. One that had would also have begun a new count.
    pub fn begin_again(&mut self, numbers: Option<([u16; 2], [u16; 2])>, rate: f64, silence: f64) {
        let (range, expected) = (f64::from(1u32 << Place::NUMBER_BITS), rate * silence);
        let skipped = numbers.and_then(|([_, next], [first, _])| {
            let lead = f64::from(first) - f64::from(next);
            let error = (lead - expected + range / 2.0).rem_euclid(range) - range / 2.0;
            let has_run_on = first % START_STEP != 0 && error.abs() <= RATE_ERROR * expected + rate;
            has_run_on.then(|| (expected + error).round() as u64)
        });
        (self.skipped, self.settled) = (skipped.unwrap_or(0), 0);
        self.levels.clear();
    }
}
