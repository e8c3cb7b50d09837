//! The `[feedback]` table, of the refresh interval that follows delivery.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::settings::check::{Checked, LONGEST, require, span, within};
use crate::protocol::{RefreshRule, Settings};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct FeedbackSettings {
    /// The share of packets that must arrive for delivery to count as good.
    pub alpha: f64,
    /// Where the probabilities of increase, decrease and reset start.
    pub probabilities: [f64; 3],
    pub probability_step: f64,
    #[serde(with = "humantime_serde")]
    pub interval_step: Duration,
    #[serde(with = "humantime_serde")]
    pub max_interval: Duration,
    /// How long after a query the source counts replies.
    #[serde(with = "humantime_serde")]
    pub gather_time: Duration,
}

impl Default for FeedbackSettings {
    fn default() -> Self {
        Self {
            alpha: 0.5,
            probabilities: [0.4, 0.4, 0.2],
            probability_step: 0.05,
            interval_step: Duration::from_secs(1),
            max_interval: Duration::from_secs(30),
            gather_time: Duration::from_millis(500),
        }
    }
}

pub(super) fn check(settings: &Settings) -> Checked {
    let table = &settings.feedback;
    within("feedback.alpha", table.alpha, 0.0..=1.0)?;
    within(
        "feedback.probability-step",
        table.probability_step,
        0.001..=1.0,
    )?;
    let is_distribution = table.probabilities.iter().all(|p| *p >= 0.0)
        && (table.probabilities.iter().sum::<f64>() - 1.0).abs() < 1e-6;
    require(
        is_distribution,
        "feedback.probabilities",
        "they must add up to 1, as in [0.4, 0.4, 0.2]",
    )?;
    span("feedback.interval-step", table.interval_step, 10, LONGEST)?;
    span(
        "feedback.max-interval",
        table.max_interval,
        100,
        LONGEST / 3,
    )?;
    span("feedback.gather-time", table.gather_time, 10, LONGEST)?;
    if settings.refresh == RefreshRule::Feedback {
        let shortest = settings.min_refresh_interval;
        let shortest_ms = shortest.as_millis() as u64;
        span(
            "refresh-interval",
            settings.refresh_interval,
            shortest_ms,
            table.max_interval,
        )?;
        span("feedback.gather-time", table.gather_time, 10, shortest)?;
    }
    Ok(())
}
