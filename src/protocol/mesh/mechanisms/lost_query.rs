//! Deletes queries that have strayed from the last round's forwarders: the fuzzy paper's second method.

use super::fuzzy::{BOTH, ONLY_DELETION};
use crate::protocol::mesh::Context;
use crate::wire::JoinQuery;

impl Context<'_> {
    /// The paper's source trusts the last round if it was 3 to 4 s ago, with a refresh interval of 3 s.
    pub(super) fn has_previous_forwarders(&self) -> bool {
        let interval = self
            .route
            .source
            .as_ref()
            .map_or(self.node.settings.refresh_interval, |source| {
                source.interval
            });
        (interval..=interval * 4 / 3).contains(&(self.node.now - self.route.heard_at))
    }

    pub(super) fn count_previous_forwarder(&self, query: &mut JoinQuery) {
        if let Some(fields) = query.fuzzy.as_mut().filter(|_| self.is_forwarder()) {
            fields.previous_forwarders = fields.previous_forwarders.saturating_add(1);
        }
    }

    pub(super) fn is_lost(&self, query: &JoinQuery) -> bool {
        let settings = &self.node.settings.fuzzy;
        query.fuzzy.is_some_and(|fields| {
            matches!(fields.policy, BOTH | ONLY_DELETION)
                && query.hop_count.saturating_add(1) >= settings.lost_hops
                && fields.previous_forwarders < settings.lost_forwarders
        })
    }
}
