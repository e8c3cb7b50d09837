//! Counts of frames that were sent and that arrived, which age, and start afresh when a link changes.

use std::ops::{Add, Sub};
use std::time::Duration;

use crate::protocol::Time;

/// A frame counts for 1/e as much after this long.
const MEMORY: Duration = Duration::from_secs(90);
/// More frames than this would add little certainty, and hide a slow change.
const MOST_FRAMES: f64 = 2000.0;
/// The latest batches, in which a change is looked for.
const RECENT: usize = 6;
/// The log-likelihood ratio that shows a change. Chance gives as much once in several thousand tries.
const CHANGE: f64 = 7.0;
/// No link is so good, or so bad, that a frame cannot go the other way with this chance.
const FLUKE: f64 = 0.02;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Count {
    pub arrived: f64,
    pub sent: f64,
}

impl Count {
    /// So many frames, of which this `share` arrived.
    pub fn of(share: f64, sent: f64) -> Self {
        Self {
            arrived: share * sent,
            sent,
        }
    }

    pub fn share(self) -> Option<f64> {
        (self.sent > 0.0).then(|| (self.arrived / self.sent).clamp(0.0, 1.0))
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self {
            arrived: self.arrived * factor,
            sent: self.sent * factor,
        }
    }

    /// The same share, from no more than `most` frames.
    pub fn at_most(self, most: f64) -> Self {
        self.scaled(most / self.sent.max(most))
    }

    /// The standard deviation of the share. It is never zero, even if every frame has arrived.
    pub fn deviation(self) -> f64 {
        let frames = self.sent + 2.0;
        let share = (self.arrived + 1.0) / frames;
        (share * (1.0 - share) / (frames + 1.0)).sqrt()
    }

    /// The logarithm of how much likelier these frames are under their own share than under `other`.
    pub fn surprise(self, other: f64) -> f64 {
        let (own, other) = (
            self.share().unwrap_or(other),
            other.clamp(FLUKE, 1.0 - FLUKE),
        );
        let term = |own: f64, other: f64| {
            if own > 0.0 {
                own * (own / other).ln()
            } else {
                0.0
            }
        };
        let own = own.clamp(FLUKE, 1.0 - FLUKE);
        self.sent * (term(own, other) + term(1.0 - own, 1.0 - other))
    }

    /// The same for two counts having a share each, against their having one.
    pub fn difference(self, other: Self) -> f64 {
        let both = (self + other).share().unwrap_or(0.0);
        self.surprise(both) + other.surprise(both)
    }
}

impl Add for Count {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            arrived: self.arrived + other.arrived,
            sent: self.sent + other.sent,
        }
    }
}

impl Sub for Count {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + other.scaled(-1.0)
    }
}

#[derive(Debug, Default)]
pub struct Tally {
    total: Count,
    /// The newest first. They are part of `total`.
    recent: [Count; RECENT],
    at: Time,
}

impl Tally {
    pub fn total(&self) -> Count {
        self.total
    }

    /// An empty `batch` only ages what is there.
    pub fn add(&mut self, now: Time, batch: Count) {
        let age = now - std::mem::replace(&mut self.at, now);
        let kept = (-age.div_duration_f64(MEMORY)).exp();
        let kept = kept * MOST_FRAMES / (self.total.sent + batch.sent).max(MOST_FRAMES);
        self.total = self.total.scaled(kept) + batch;
        self.recent = self.recent.map(|old| old.scaled(kept));
        if batch.sent > 0.0 {
            self.recent.rotate_right(1);
            self.recent[0] = batch;
            self.follow_change();
        }
    }

    /// Forgets all that came before a change.
    fn follow_change(&mut self) {
        let mut since = Count::default();
        let splits = self.recent.map(|batch| {
            since = since + batch;
            (since, since.difference(self.total - since))
        });
        let likeliest = (0..RECENT).max_by(|a, b| splits[*a].1.total_cmp(&splits[*b].1));
        if let Some(last) = likeliest.filter(|last| splits[*last].1 > CHANGE) {
            self.total = splits[last].0;
            self.recent[last + 1..].fill(Count::default());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(batches: &[(f64, f64)]) -> f64 {
        let mut tally = Tally::default();
        for (second, &(arrived, sent)) in (0..).zip(batches) {
            tally.add(Time(second * 1_000_000_000), Count { arrived, sent });
        }
        tally.total().share().unwrap()
    }

    #[test]
    fn a_long_good_record_outlasts_one_loss_but_not_a_run_of_them() {
        assert!(after(&[(500.0, 500.0), (0.0, 1.0)]) > 0.99);
        assert_eq!(after(&[(500.0, 500.0), (0.0, 2.0), (0.0, 2.0)]), 0.0);
        assert_eq!(after(&[(0.0, 50.0), (9.0, 9.0)]), 1.0);
    }
}
