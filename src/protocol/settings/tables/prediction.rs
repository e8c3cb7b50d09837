//! The `[prediction]` table, of links that are foreseen to break.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::settings::check::{Checked, LONGEST, span};
use crate::protocol::{Dbm, Settings};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct PredictionSettings {
    /// The signal at the edge of range.
    pub threshold: Dbm,
    #[serde(with = "humantime_serde")]
    pub critical_period: Duration,
    #[serde(with = "humantime_serde")]
    pub window: Duration,
}

impl Default for PredictionSettings {
    fn default() -> Self {
        Self {
            threshold: Dbm(-82),
            critical_period: Duration::from_secs(3),
            window: Duration::from_secs(10),
        }
    }
}

pub(super) fn check(settings: &Settings) -> Checked {
    let table = &settings.prediction;
    span(
        "prediction.critical-period",
        table.critical_period,
        100,
        LONGEST,
    )?;
    span("prediction.window", table.window, 1000, LONGEST)
}
