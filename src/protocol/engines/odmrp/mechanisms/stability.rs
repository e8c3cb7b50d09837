//! Prefers the path whose nodes' neighbours change least, then the shortest (Yang and Cao's NCR-ODMRP).

use std::time::Duration;

use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Duty, Metric, Observer, UpstreamChoice};
use crate::protocol::engines::odmrp::{Candidate, Context};
use crate::protocol::{NcrSettings, Upstream};
use crate::wire::JoinQuery;

pub const STABLE: Mechanism<dyn UpstreamChoice> = Mechanism {
    duty: |_| Some(Box::new(MultiplyStability)),
    ..Mechanism::when(
        |settings| settings.upstream == Upstream::Stable,
        |settings| Box::new(Stable(settings.ncr.clone())),
    )
};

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
