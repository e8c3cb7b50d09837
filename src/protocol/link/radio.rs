//! What a node has learnt of its own radio from all its links: how delivery falls with signal, where
//! the signal runs out, and how fast signals move.

use std::time::Duration;

use super::curve::Curve;
use super::signal::SignalHistory;
use super::tally::Count;
use crate::protocol::{Dbm, Time};

/// One link counts for at most this many frames in the curve, so that a busy one does not set it alone.
const MOST_OF_ONE_LINK: f64 = 20.0;
/// The curve counts as at least the first of these in a link's own frames. Where it has proved right it
/// counts as more, up to the second for each link that it was learnt from.
const LEAST_WEIGHT: f64 = 2.0;
const WEIGHT_PER_LINK: f64 = 3.0;
/// A link is first taken to deliver this many standard deviations less than the curve says.
const CAUTION: f64 = 0.5;
/// The weakest signal heard is forgotten by 1 dB in this time.
const FLOOR_MEMORY: Duration = Duration::from_secs(600);
/// Readings are rounded, so the range ends about this many dB under the weakest.
const ROUNDING: f64 = 0.5;
/// The weakest of N links lies about this many dB over N above the end of the range, or less.
const FLOOR_GAP: f64 = 16.0;
/// Nodes turn, so any signal is taken to fall at this share of the usual speed at least.
const LEAST_FALL: f64 = 0.3;

#[derive(Debug, Default)]
pub struct Radio {
    curve: Curve,
    links: usize,
    /// What the link delivers that the usual frame has come over.
    pub usual_delivery: Option<f64>,
    /// The standard deviation of the links' deliveries about the curve, beyond what chance gives.
    scatter: f64,
    weight: f64,
    /// The weakest signal at which a frame has arrived, and when.
    floor: Option<(f64, Time)>,
    /// The dB by which readings jump about.
    noise: f64,
    /// The dB a second by which the usual signal moves. `None` without readings.
    pub drift: Option<f64>,
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

impl Radio {
    pub fn note_signal(&mut self, now: Time, signal: Dbm) {
        let risen =
            |(floor, at): (f64, Time)| floor + (now - at).div_duration_f64(FLOOR_MEMORY).floor();
        if self
            .floor
            .is_none_or(|old| f64::from(signal.0) <= risen(old))
        {
            self.floor = Some((signal.0.into(), now));
        }
    }

    pub fn learn<'a>(&mut self, links: impl Iterator<Item = (&'a SignalHistory, Count)> + Clone) {
        let signals = links.clone().map(|(signal, _)| signal);
        self.noise = median(signals.clone().filter_map(SignalHistory::noise)).unwrap_or(0.0);
        self.drift = median(
            signals
                .filter_map(|one| one.slope(self.noise))
                .map(f64::abs),
        );

        let counted = links.filter(|(_, count)| count.sent > 0.0);
        let counted = Vec::from_iter(
            counted.map(|(signal, count)| (signal.mean(), count.at_most(MOST_OF_ONE_LINK))),
        );
        (self.curve, self.links) = (Curve::fit(&counted), counted.len());
        let sum = |of: fn(Count) -> f64| counted.iter().map(|(_, count)| of(*count)).sum::<f64>();
        let (arrived, sent) = (sum(|one| one.arrived), sum(|one| one.sent));
        self.usual_delivery =
            (arrived > 0.0).then(|| sum(|one| one.arrived.powi(2) / one.sent) / arrived);

        let excess = counted.iter().map(|&(signal, count)| {
            let expected = self.curve.at(signal);
            let error = count.share().unwrap_or(expected) - expected;
            count.sent * error * error - expected * (1.0 - expected)
        });
        let variance = (excess.sum::<f64>() / sent.max(1.0)).max(0.0);
        let mean = self.curve.at(None);
        self.scatter = variance.sqrt();
        self.weight = (mean * (1.0 - mean) / variance).min(WEIGHT_PER_LINK * counted.len() as f64);
    }

    /// What a link is taken to deliver before its own frames are counted. It errs lower the more
    /// the links stray from the curve.
    pub fn prior(&self, signal: &SignalHistory) -> Count {
        let share = (self.curve.at(signal.mean()) - CAUTION * self.scatter).max(0.0);
        Count::of(share, self.weight.max(LEAST_WEIGHT))
    }

    /// A signal's level now, and the dB that it will lose until `then`.
    fn course(&self, signal: &SignalHistory, then: Time) -> Option<(f64, f64)> {
        let (at, level) = signal.level(self.noise)?;
        let drift = self.drift.unwrap_or(0.0);
        let fall =
            (signal.slope(self.noise)).map_or(drift, |slope| (-slope).max(LEAST_FALL * drift));
        Some((level, fall * (then - at).as_secs_f64()))
    }

    /// The dB by which a signal will `then` be over the weakest that has been heard.
    pub fn margin(&self, signal: &SignalHistory, then: Time) -> Option<f64> {
        let (level, drop) = self.course(signal, then)?;
        Some(level - drop - self.floor?.0)
    }

    /// The dB by which the range probably goes on under the weakest signal that has been heard.
    pub fn unheard_range(&self) -> f64 {
        FLOOR_GAP / self.links.max(1) as f64
    }

    /// The share of its present delivery that a link will `then` have. It is 1 unless the signal falls.
    pub fn outlook(&self, signal: &SignalHistory, then: Time) -> f64 {
        let (Some((level, drop)), Some((floor, _))) = (self.course(signal, then), self.floor)
        else {
            return 1.0;
        };
        if drop <= 0.0 {
            return 1.0;
        }
        let in_range = 1.0 + (level.max(floor) - drop - floor) / ROUNDING;
        let along_curve = self.curve.at(Some(level - drop)) / self.curve.at(Some(level));
        in_range.clamp(0.0, 1.0) * along_curve.min(1.0)
    }
}
