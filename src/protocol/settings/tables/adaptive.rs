//! The `[adaptive]` table. `docs/adaptive.md` explains it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::Settings;
use crate::protocol::settings::check::{Checked, LONGEST, span, within};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct AdaptiveSettings {
    /// Whether flows start on the backbone. Without it, every flow waits for a tree of its own.
    pub backbone: bool,
    /// The share of time for which a node may send packets on the backbone.
    pub backbone_share: f64,
    /// The share of the channel's time that a node and its neighbours may fill with control packets.
    pub control_share: f64,
    /// The share of time for which a node may ask for lost packets, and send them again.
    pub repair_share: f64,
    /// The channel counts as busy when it is in use for more of the time than this.
    pub busy_share: f64,
    /// How far ahead a falling signal is followed when a link is priced.
    #[serde(with = "humantime_serde")]
    pub horizon: Duration,
    /// A relay with less charge than this gets dearer as it drains.
    pub low_battery: f64,
    /// It has no effect, and is accepted so that earlier configs still open.
    pub target_loss: f64,
}

impl Default for AdaptiveSettings {
    fn default() -> Self {
        Self {
            backbone: true,
            backbone_share: 0.3,
            control_share: 0.1,
            repair_share: 0.1,
            busy_share: 0.15,
            horizon: Duration::from_secs(2),
            low_battery: 0.3,
            target_loss: 0.02,
        }
    }
}

pub(super) fn check(settings: &Settings) -> Checked {
    let table = &settings.adaptive;
    within("adaptive.backbone-share", table.backbone_share, 0.01..=1.0)?;
    within("adaptive.control-share", table.control_share, 0.01..=1.0)?;
    within("adaptive.repair-share", table.repair_share, 0.01..=1.0)?;
    within("adaptive.busy-share", table.busy_share, 0.0..=1.0)?;
    within("adaptive.target-loss", table.target_loss, 0.001..=1.0)?;
    within("adaptive.low-battery", table.low_battery, 0.01..=1.0)?;
    span("adaptive.horizon", table.horizon, 0, LONGEST)
}
