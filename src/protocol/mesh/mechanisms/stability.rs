//! Prefers the path whose nodes' neighbours change least, then the shortest (Yang and Cao's NCR-ODMRP).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::Settings;
use crate::protocol::mesh::odmrp::{Candidate, Context};
use crate::protocol::mesh::strategy::{Duty, Metric, Observer, UpstreamChoice};
use crate::protocol::mesh::{Mechanism, Need};
use crate::protocol::settings::check::{Checked, span, within};
use crate::wire::JoinQuery;

pub const STABLE: Mechanism<dyn UpstreamChoice> = Mechanism {
    needs: &[
        Need::Paths,
        Need::Hellos("stability is measured"),
        Need::SpareHellos,
    ],
    duty: |_| Some(Box::new(MultiplyStability)),
    check,
    ..Mechanism::named("stable", |settings| Box::new(Stable(settings.ncr.clone())))
};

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

fn check(settings: &Settings) -> Checked {
    let ncr = &settings.ncr;
    span(
        "ncr.collect-time",
        ncr.collect_time,
        0,
        Duration::from_secs(1),
    )?;
    within("ncr.max-relays", ncr.max_relays, 1..=8)
}

struct Stable(NcrSettings);

impl UpstreamChoice for Stable {
    fn open_query(&self, query: &mut JoinQuery) {
        query.stability = Some(u16::MAX);
    }

    fn metric(&self, _cx: &Context<'_>, candidate: &Candidate) -> Metric {
        match candidate.query.stability.unwrap_or(u16::MAX) {
            // Among products of zero the first copy stays, since it came fastest.
            0 => Metric {
                cost: u32::MAX,
                hops: 0,
            },
            stability => Metric {
                cost: (u16::MAX - stability).into(),
                hops: candidate.query.hop_count,
            },
        }
    }

    fn max_relays(&self) -> u8 {
        self.0.max_relays
    }

    fn reply_wait(&self, _cx: &Context<'_>) -> Duration {
        self.0.collect_time
    }
}

struct MultiplyStability;

impl Observer for MultiplyStability {}

impl Duty for MultiplyStability {
    fn annotate_query(&self, cx: &Context<'_>, query: &mut JoinQuery) {
        if let Some(product) = &mut query.stability {
            *product = (f64::from(*product) * cx.node.neighbors.change_ratio()) as u16;
        }
    }
}
