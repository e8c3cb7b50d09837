//! The `[fuzzy]` table, with its rules.

use serde::{Deserialize, Serialize};

use crate::protocol::settings::check::{Checked, require, within};
use crate::protocol::{BitRate, Settings, named_enum};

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

pub(super) fn check(settings: &Settings) -> Checked {
    let fuzzy = &settings.fuzzy;
    within("fuzzy.policy", fuzzy.policy, 0..=3)?;
    within("fuzzy.plain-every", fuzzy.plain_every, 1..=u32::MAX)?;
    within("fuzzy.floor", fuzzy.floor, 0.001..=1.0)?;
    let borders = [
        ("speed", fuzzy.speed),
        ("power", fuzzy.power),
        ("loss", fuzzy.loss),
        ("bandwidth", fuzzy.bandwidth.map(|rate| rate.as_f64())),
    ];
    for (name, [low, high]) in borders {
        require(
            0.0 <= low && low < high && high.is_finite(),
            &format!("fuzzy.{name}"),
            "give two borders, the lower one first",
        )?;
    }
    for (n, rule) in fuzzy.rules.iter().enumerate() {
        within(&format!("fuzzy.rule.{n}.weight"), rule.weight, 0.0..=1.0)?;
    }
    Ok(())
}
