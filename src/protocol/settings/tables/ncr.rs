//! The `[ncr]` table, of stable paths and their backups.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::settings::check::{Checked, require, span, within};
use crate::protocol::{RepairRule, Settings, Upstream};

/// A packet held for longer would be forgotten by the sieves that have seen it.
const LONGEST_HOLD: Duration = Duration::from_secs(2);

/// The paper's two mechanisms share this table. `paths` and `hold-time` belong to `backup`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct NcrSettings {
    /// How long a receiver collects copies of a query.
    #[serde(with = "humantime_serde")]
    pub collect_time: Duration,
    /// How many times a node passes one query on.
    pub max_relays: u8,
    pub paths: u8,
    /// How long a node keeps packets for a lost downstream neighbour.
    #[serde(with = "humantime_serde")]
    pub hold_time: Duration,
}

impl Default for NcrSettings {
    fn default() -> Self {
        Self {
            collect_time: Duration::from_millis(60),
            max_relays: 2,
            paths: 3,
            hold_time: Duration::from_secs(1),
        }
    }
}

pub(super) fn check(settings: &Settings) -> Checked {
    let ncr = &settings.ncr;
    span(
        "ncr.collect-time",
        ncr.collect_time,
        0,
        Duration::from_secs(1),
    )?;
    within("ncr.max-relays", ncr.max_relays, 1..=8)?;
    require(
        !settings.repair.contains(&RepairRule::Backup) || settings.upstream == Upstream::Stable,
        "repair",
        "\"backup\" needs the paths that only `upstream = \"stable\"` collects; set that too",
    )?;
    span("ncr.hold-time", settings.ncr.hold_time, 0, LONGEST_HOLD)?;
    within("ncr.paths", settings.ncr.paths, 1..=8)
}
