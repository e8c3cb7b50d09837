//! A neighbour's recent signal, and when it will fall out of range.
//!
//! With power falling as 1/d⁴, 1/√P is the square of the distance, which is a parabola in time for two
//! nodes that keep their course. Gayathri Devi and Marimuthu pass it through three exact samples.
//! Drivers give whole, noisy dBm, so we fit it to a window by least squares.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::{Dbm, Time};

const MAX_SAMPLES: usize = 32;
/// In seconds. Over less, one step of a reading would pass for a fast fall.
const LEAST_TREND_SPAN: f64 = 1.0;
/// Readings that jump by no more dB than this are only being rounded.
const ROUNDING_NOISE: f64 = 0.5;
/// In dB. A smaller fall may be one step of the reading.
const LEAST_DROP: f64 = 1.5;
/// A slope counts as real if it is this many standard errors from zero.
const SIGNIFICANCE: f64 = 3.0;

#[derive(Debug, Default)]
pub struct SignalHistory {
    samples: VecDeque<(Time, Dbm)>,
    mean: f64,
    /// Through the samples, if they span enough time to tell a slope.
    line: Option<Line>,
    /// The dB by which the samples stray from their line.
    noise: Option<f64>,
}

impl SignalHistory {
    pub fn record(&mut self, now: Time, signal: Dbm, window: Duration) {
        while self.samples.len() >= MAX_SAMPLES
            || self
                .samples
                .front()
                .is_some_and(|(at, _)| now - *at > window)
        {
            self.samples.pop_front();
        }
        self.samples.push_back((now, signal));
        let points = self.points();
        self.mean = points.iter().map(|(_, dbm)| dbm).sum::<f64>() / points.len() as f64;
        let is_long = points[points.len() - 1].0 >= LEAST_TREND_SPAN;
        self.line = Line::fit(&points).filter(|_| is_long);
        // Each sample against the line between the two beside it, which leaves out any steady rise or fall.
        let strays = points.array_windows().map(|[before, (at, dbm), after]| {
            let part = (at - before.0) / (after.0 - before.0).max(f64::EPSILON);
            let stray = dbm - before.1 - part * (after.1 - before.1);
            stray.powi(2) / (1.0 + part.powi(2) + (1.0 - part).powi(2))
        });
        self.noise =
            (points.len() >= 3).then(|| (strays.sum::<f64>() / (points.len() - 2) as f64).sqrt());
    }

    fn points(&self) -> Vec<(f64, f64)> {
        let start = self.samples.front().map_or(Time::default(), |(at, _)| *at);
        self.samples
            .iter()
            .map(|(at, dbm)| ((*at - start).as_secs_f64(), dbm.0.into()))
            .collect()
    }

    /// In dB, beyond what rounding gives.
    pub fn noise(&self) -> Option<f64> {
        (self.noise).map(|noise| (noise.powi(2) - ROUNDING_NOISE.powi(2)).max(0.0).sqrt())
    }

    /// In dB a second, less what readings with this `noise` would show by chance.
    pub fn slope(&self, noise: f64) -> Option<f64> {
        let line = self.line.as_ref()?;
        let by_chance = (SIGNIFICANCE * noise).powi(2) / line.spread;
        let real = (line.slope.powi(2) - by_chance).max(0.0).sqrt();
        Some(real.copysign(line.slope))
    }

    /// The time of the last reading, and the dBm then. The more `noise`, the more the trend
    /// counts against that one.
    pub fn level(&self, noise: f64) -> Option<(Time, f64)> {
        let &(at, last) = self.samples.back()?;
        let age = (at - self.samples.front()?.0).as_secs_f64();
        let rise = self.line.as_ref().zip(self.slope(noise));
        let trend = self.mean + rise.map_or(0.0, |(line, slope)| slope * (age - line.mean.0));
        let level = trend + (f64::from(last.0) - trend) / (1.0 + noise.powi(2));
        Some((at, level))
    }

    pub fn mean(&self) -> Option<f64> {
        (!self.samples.is_empty()).then_some(self.mean)
    }

    /// How long until the signal reaches `threshold`. `None` unless it has fallen by more than its noise.
    pub fn time_to_break(&self, now: Time, threshold: Dbm) -> Option<Duration> {
        let start = self.samples.front()?.0;
        let points = self.points();
        if !is_falling(&points) {
            return None;
        }
        let seconds = break_time(&points, threshold.0.into())? - (now - start).as_secs_f64();
        Duration::try_from_secs_f64(seconds.max(0.0)).ok()
    }
}

/// Whether the samples fall by more than their noise, and by over one step of the reading.
fn is_falling(points: &[(f64, f64)]) -> bool {
    Line::fit(points).is_some_and(|line| {
        line.is_significant(points)
            && line.at(points[0].0) - line.at(points[points.len() - 1].0) > LEAST_DROP
    })
}

/// The later time at which the fitted curve reaches `threshold`. Points are seconds and dBm.
fn break_time(points: &[(f64, f64)], threshold: f64) -> Option<f64> {
    // 1/√P, scaled to be 1 at the threshold.
    let curve: Vec<(f64, f64)> = points
        .iter()
        .map(|(t, dbm)| (*t, 10f64.powf((threshold - dbm) / 20.0)))
        .collect();
    let line = Line::fit(&curve)?;
    // The curvature is the fit of what the line leaves of y to what a line leaves of t².
    let squares = Line::fit(&curve.iter().map(|(t, _)| (*t, t * t)).collect::<Vec<_>>())?;
    let bend = |t: f64| t * t - squares.at(t);
    let a = curve.iter().map(|(t, y)| bend(*t) * y).sum::<f64>()
        / curve.iter().map(|(t, _)| bend(*t).powi(2)).sum::<f64>();
    let (b, c) = (
        line.slope - a * squares.slope,
        line.at(0.0) - a * squares.at(0.0) - 1.0,
    );
    if a > 1e-9 {
        // With no root, the whole curve is out of range already.
        Some((-b + (b * b - 4.0 * a * c).max(0.0).sqrt()) / (2.0 * a))
    } else {
        // No straight course bends the other way, so that is noise.
        (line.slope > 0.0).then(|| (1.0 - line.at(0.0)) / line.slope)
    }
}

#[derive(Debug)]
struct Line {
    mean: (f64, f64),
    slope: f64,
    /// The sum of the squares of the times about their mean.
    spread: f64,
}

impl Line {
    fn fit(points: &[(f64, f64)]) -> Option<Self> {
        let count = points.len() as f64;
        let mean = points.iter().fold((0.0, 0.0), |sum, (t, y)| {
            (sum.0 + t / count, sum.1 + y / count)
        });
        let spread: f64 = points.iter().map(|(t, _)| (t - mean.0).powi(2)).sum();
        let slope = points
            .iter()
            .map(|(t, y)| (t - mean.0) * (y - mean.1))
            .sum::<f64>()
            / spread;
        (spread > 1e-9).then_some(Self {
            mean,
            slope,
            spread,
        })
    }

    fn is_significant(&self, points: &[(f64, f64)]) -> bool {
        let residuals: f64 = points.iter().map(|(t, y)| (y - self.at(*t)).powi(2)).sum();
        points.len() >= 3
            && self.slope.abs()
                > SIGNIFICANCE * (residuals / (points.len() - 2) as f64 / self.spread).sqrt()
    }

    fn at(&self, t: f64) -> f64 {
        self.mean.1 + self.slope * (t - self.mean.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A neighbour that starts at (100, 100) m and moves at (10, 0) m/s, with a range of 250 m.
    fn receding(t: f64) -> f64 {
        -82.0 + 40.0 * (250.0 / (100.0 + 10.0 * t).hypot(100.0)).log10()
    }

    fn history(dbm: impl Fn(f64) -> f64, until: u64) -> (SignalHistory, Time) {
        let mut history = SignalHistory::default();
        for half in 0..=2 * until {
            history.record(
                Time(half * 500_000_000),
                Dbm(dbm(half as f64 / 2.0).round() as i8),
                Duration::from_secs(8),
            );
        }
        (history, Time(until * 1_000_000_000))
    }

    #[test]
    fn three_exact_samples_give_the_papers_answer() {
        let time = break_time(&[0.0, 1.0, 2.0].map(|t| (t, receding(t))), -82.0).unwrap();
        assert!((time - 12.913).abs() < 0.001, "{time}");
    }

    #[test]
    fn whole_dbm_over_a_window_come_within_a_second() {
        let (history, now) = history(receding, 10);
        let left = history.time_to_break(now, Dbm(-82)).unwrap().as_secs_f64();
        assert!((left - 2.913).abs() < 1.0, "{left}");
    }

    #[test]
    fn a_weak_noisy_signal_that_is_not_falling_predicts_nothing() {
        let (history, now) = history(|t| -80.0 + 3.0 * (t * 5.0).sin(), 10);
        assert_eq!(history.time_to_break(now, Dbm(-82)), None);
    }
}
