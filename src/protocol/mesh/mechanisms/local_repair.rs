//! Notices that a flow has fallen silent, and asks the neighbours for another way to its source.

use std::time::Duration;

use crate::protocol::Link;
use crate::protocol::mesh::{Context, Timer};
use crate::wire::{RouteRequest, Sequence};

impl Context<'_> {
    pub fn watch_silence(&mut self) {
        let (settings, traffic) = (&self.node.settings, &self.route.traffic);
        if let Some(gap) = traffic.gap.filter(|_| settings.watches_silence()) {
            let at = traffic.last_packet + gap * 5 / 2 + settings.sample_interval();
            self.set(
                Timer::Silence,
                at.max(self.node.now + settings.sample_interval() * 3 / 2),
            );
        }
    }

    /// The source may have paused, or the break may be further up. Only the upstream's silence shows ours.
    pub fn on_silence(&mut self) {
        if self.is_active() {
            self.probe_upstream();
        }
    }

    pub(super) fn start_local_repair(&mut self) {
        let Some(requester) = self.node.identity().filter(|_| !self.is_set(Timer::Repair)) else {
            return;
        };
        self.node.stats.repairs += 1;
        self.node.broadcast(RouteRequest {
            session: self.route.session,
            requester,
        });
        self.set(
            Timer::Repair,
            self.node.now + self.node.settings.query_jitter + self.node.settings.reply_delay,
        );
    }

    pub fn finish_local_repair(&mut self) {
        if self.route.upstream.is_none() && !self.fail_over() {
            self.report_break();
        }
    }

    pub fn on_request(&mut self, from: Link, request: &RouteRequest) {
        let is_behind = Sequence::since(self.route.session.sequence, request.session.sequence) < 0;
        let is_independent = self.route.chosen().is_some_and(|upstream| {
            upstream.link != from && !upstream.query.path.contains(&request.requester)
        });
        if !is_behind && (is_independent || self.route.source.is_some()) {
            let at = self
                .node
                .send_time(Duration::ZERO, self.node.settings.query_jitter);
            self.set_by(Timer::Offer, at);
        }
    }

    /// An offer is our copy of the query, which goes no further.
    pub fn offer_route(&mut self) {
        let own = self
            .route
            .source
            .as_ref()
            .and_then(|source| source.query.clone());
        if let Some(mut query) = own.or_else(|| self.own_copy()) {
            query.hop_limit = 1;
            self.node.broadcast(query);
        }
    }
}
