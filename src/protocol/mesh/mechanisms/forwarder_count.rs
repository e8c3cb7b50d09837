//! Prefers the path that adds the fewest forwarders, then the shortest (Gayathri Devi and Marimuthu's FNCount).

use std::time::Duration;

use super::Metric;
use crate::protocol::Upstream;
use crate::protocol::mesh::Context;
use crate::wire::JoinQuery;

pub fn metric(query: &JoinQuery) -> Metric {
    (
        query.new_forwarders.unwrap_or(query.hop_count).into(),
        query.hop_count,
    )
}

impl Context<'_> {
    pub(super) fn count_new_forwarder(&self, query: &mut JoinQuery) {
        if self.route.source.is_none() && !self.is_forwarder() {
            query.new_forwarders = query.new_forwarders.map(|count| count.saturating_add(1));
        }
    }

    /// A node passes a query on only once, so the copies with low counts have to get there first.
    pub(super) fn new_forwarder_wait(&self) -> Duration {
        let waits =
            self.node.settings.upstream == Upstream::FewestForwarders && !self.is_forwarder();
        if waits {
            self.node.settings.query_jitter
        } else {
            Duration::ZERO
        }
    }
}
