//! The parameters of each mechanism: one TOML table apiece.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::named_enum;
use crate::protocol::{BitRate, Dbm};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct FuzzySettings {
    /// 0 both methods, 1 fuzzy logic, 2 deletion of lost queries, 3 neither.
    pub policy: u8,
    pub plain_every: u32,
    pub lost_hops: u8,
    pub lost_forwarders: u8,
    pub floor: f64,
    /// Each pair is the borders between low and medium, and between medium and high.
    pub speed: [f64; 2],
    pub power: [f64; 2],
    pub bandwidth: [BitRate; 2],
    pub loss: [f64; 2],
    #[serde(rename = "rule")]
    pub rules: Vec<FuzzyRule>,
}

named_enum! {
    pub enum Level {
        Low = "low",
        Medium = "medium",
        High = "high",
    }
}

/// Lowers the probability by `weight` times the degree to which all its conditions hold.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FuzzyRule {
    pub bandwidth: Option<Level>,
    pub power: Option<Level>,
    pub speed: Option<Level>,
    pub loss: Option<Level>,
    pub weight: f64,
}

impl Default for FuzzySettings {
    fn default() -> Self {
        let (low, medium, high) = (Some(Level::Low), Some(Level::Medium), Some(Level::High));
        let rule = |bandwidth, power, speed, loss, weight| FuzzyRule {
            bandwidth,
            power,
            speed,
            loss,
            weight,
        };
        Self {
            policy: 0,
            plain_every: 5,
            lost_hops: 5,
            lost_forwarders: 4,
            floor: 0.1,
            speed: [6.0, 12.0],
            power: [0.3, 0.5],
            bandwidth: [BitRate::kbps(2000), BitRate::kbps(4000)],
            loss: [0.1, 0.3],
            // Low bandwidth costs nothing alone: the paper leaves a charged node at medium speed unchanged.
            rules: vec![
                rule(None, low, None, None, 0.8),
                rule(None, medium, None, None, 0.2),
                rule(None, None, high, None, 0.2),
                rule(low, low, None, None, 0.2),
                rule(low, medium, None, None, 0.1),
                rule(low, None, high, None, 0.2),
                rule(medium, None, high, None, 0.1),
                rule(None, None, None, high, 0.3),
                rule(None, None, None, medium, 0.1),
            ],
        }
    }
}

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

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MprSettings {
    /// How many relays are to reach each two-hop neighbour.
    pub coverage: u8,
}

impl Default for MprSettings {
    fn default() -> Self {
        Self { coverage: 1 }
    }
}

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

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct AdaptiveSettings {
    /// The channel counts as busy when it is in use for more of the time than this.
    pub busy_share: f64,
    /// How far ahead a falling signal is followed when a link is priced.
    #[serde(with = "humantime_serde")]
    pub horizon: Duration,
    /// A relay with less charge than this gets dearer as it drains.
    pub low_battery: f64,
    /// A node that expects to miss more of the packets than this asks another neighbour to relay.
    pub target_loss: f64,
}

impl Default for AdaptiveSettings {
    fn default() -> Self {
        Self {
            busy_share: 0.15,
            horizon: Duration::from_secs(2),
            low_battery: 0.3,
            target_loss: 0.02,
        }
    }
}
