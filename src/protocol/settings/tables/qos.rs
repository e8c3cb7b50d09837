//! The `[qos]` table, of admission by bandwidth.

use serde::{Deserialize, Serialize};

use crate::protocol::settings::check::{Checked, require, within};
use crate::protocol::{AdmissionRule, BitRate, ForwardingFlag, Settings};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct QosSettings {
    /// What a flow needs, where its group sets no `bandwidth`.
    pub bandwidth: BitRate,
    /// The share of the channel's bit rate that flows may reserve.
    pub usable_share: f64,
}

impl Default for QosSettings {
    fn default() -> Self {
        Self {
            bandwidth: BitRate::kbps(128),
            usable_share: 0.7,
        }
    }
}

pub(super) fn check(settings: &Settings) -> Checked {
    require(
        settings.admission != AdmissionRule::Bandwidth
            || settings.forwarding_flag == ForwardingFlag::Flow,
        "admission",
        "a forwarder of the whole group would relay flows that it has refused; set `forwarding-flag = \"flow\"`",
    )?;
    within("qos.usable-share", settings.qos.usable_share, 0.01..=1.0)
}
