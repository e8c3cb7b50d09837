//! Notices that a flow has fallen silent, and asks the neighbours for another way to its source.

use std::time::Duration;

use super::cheapest::wire_price;
use crate::protocol::Link;
use crate::protocol::mesh::{Context, Timer};
use crate::wire::RouteRequest;

impl Context<'_> {
    pub fn watch_silence(&mut self) {
        let Some(gap) = self
            .route
            .traffic
            .gap
            .filter(|_| self.node.settings.watches_silence())
        else {
            return;
        };
        // After a move, the new upstream gets the time for one packet to come and be counted.
        let earliest = self.node.now + gap + self.node.settings.sample_interval() * 3 / 2;
        self.set(Timer::Silence, self.silent_at(gap).max(earliest));
    }

    /// The source may have paused, or the break may be further up. Only the upstream's silence shows ours.
    pub fn on_silence(&mut self) {
        if self.is_active() {
            self.probe_upstream();
            if self
                .route
                .upstream
                .is_some_and(|link| self.is_failing(link))
                && self.route.is_running(self.node.now)
            {
                self.watch_silence();
            }
        }
    }

    pub(super) fn start_local_repair(&mut self) {
        let Some(requester) = self.node.identity() else {
            return;
        };
        self.node.stats.repairs += 1;
        let price = self
            .route
            .chosen()
            .map(|upstream| wire_price(self.price(upstream)));
        self.node.broadcast(RouteRequest {
            session: self.route.session,
            requester,
            price,
        });
        self.route.round.collecting = true;
        self.route
            .round
            .candidates
            .iter_mut()
            .for_each(|candidate| candidate.fresh = false);
        self.set(
            Timer::Repair,
            self.node.now + 3 * self.node.settings.query_jitter,
        );
    }

    pub fn finish_local_repair(&mut self) {
        let was_collecting = std::mem::take(&mut self.route.round.collecting);
        // Repairs of made-up flows would flood the mesh for as long as their routes last.
        if !self.is_active() || self.is_lean {
            return;
        }
        if self.route.upstream.is_some() {
            if was_collecting {
                self.consider_offers();
            }
        } else if !was_collecting {
            self.start_local_repair();
        } else if !self.fail_over() {
            self.report_break();
            // The source may be out of reach for now, so the neighbours are asked again, ever more rarely.
            self.route.requests = (self.route.requests + 1).min(4);
            self.set(
                Timer::Repair,
                self.node.now + Duration::from_millis(125 << self.route.requests),
            );
        }
    }

    /// A neighbour that has just started would otherwise wait for the next query, which may be far off.
    pub fn welcome(&mut self, link: Link) {
        if self.route.upstream == Some(link) {
            self.on_silence();
        } else {
            self.schedule_offer(0.0);
        }
    }

    /// Dear offers wait, up to two query jitters, and are not made if others come first.
    fn schedule_offer(&mut self, dearness: f64) {
        let jitter = self.node.settings.query_jitter;
        self.route.round.rival_offers = 0;
        let at = self
            .node
            .send_time(jitter.mul_f64(2.0 * dearness), jitter / 2);
        self.set_by(Timer::Offer, at);
    }

    pub fn on_request(&mut self, from: Link, request: &RouteRequest) {
        let is_behind = self.route.session.sequence.since(request.session.sequence) < 0;
        let is_independent = self.route.chosen().is_some_and(|upstream| {
            upstream.link != from && !upstream.query.path.contains(&request.requester)
        });
        if !self.is_active() {
            self.reconsider_upstream();
        }
        let price = self.price_for(from);
        let is_wanted = request
            .price
            .is_none_or(|to_beat| wire_price(price) < to_beat);
        if !is_behind && is_wanted && (is_independent || self.route.source.is_some()) {
            self.schedule_offer(if self.prices_routes() {
                (price / 2.0).min(1.0)
            } else {
                0.0
            });
        }
    }

    pub fn overhear_offer(&mut self) {
        self.route.round.rival_offers = self.route.round.rival_offers.saturating_add(1);
        if self.route.round.rival_offers == 2 {
            self.cancel(Timer::Offer);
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
            query.branch = self.branch();
            self.node.broadcast(query);
        }
    }
}
