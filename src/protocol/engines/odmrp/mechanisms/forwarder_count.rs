//! Prefers the path that adds the fewest forwarders, then the shortest (Gayathri Devi and Marimuthu's FNCount).

use std::time::Duration;

use crate::protocol::Upstream;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Duty, Metric, Observer, UpstreamChoice};
use crate::protocol::engines::odmrp::{Candidate, Context};
use crate::wire::JoinQuery;

pub const FEWEST_FORWARDERS: Mechanism<dyn UpstreamChoice> = Mechanism {
    duty: |_| Some(Box::new(CountNewForwarders)),
    ..Mechanism::when(
        |settings| settings.upstream == Upstream::FewestForwarders,
        |_| Box::new(FewestForwarders),
    )
};

/// Query jitters for which a member collects copies: time for a path that is a few hops longer.
const COLLECTING_JITTERS: u32 = 4;

struct FewestForwarders;

impl UpstreamChoice for FewestForwarders {
    fn open_query(&self, query: &mut JoinQuery) {
        query.new_forwarders = Some(0);
    }

    fn metric(&self, _cx: &Context<'_>, candidate: &Candidate) -> Metric {
        let query = &candidate.query;
        Metric {
            cost: query.new_forwarders.unwrap_or(query.hop_count).into(),
            hops: query.hop_count,
        }
    }

    /// A node passes a query on only once, so the copies with low counts have to get there first.
    fn relay_wait(&self, cx: &Context<'_>) -> Duration {
        if cx.is_forwarder() {
            Duration::ZERO
        } else {
            cx.node.settings.query_jitter
        }
    }

    fn reply_wait(&self, cx: &Context<'_>) -> Duration {
        COLLECTING_JITTERS * cx.node.settings.query_jitter
    }
}

struct CountNewForwarders;

impl Observer for CountNewForwarders {}

impl Duty for CountNewForwarders {
    fn annotate_query(&self, cx: &Context<'_>, query: &mut JoinQuery) {
        if !cx.route().is_source() && !cx.is_forwarder() {
            query.new_forwarders = query.new_forwarders.map(|count| count.saturating_add(1));
        }
    }
}
