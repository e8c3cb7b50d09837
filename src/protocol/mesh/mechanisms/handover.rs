//! Moves to another upstream while the link to the old one still works, once it has become dear.

use crate::protocol::mesh::Context;
use crate::protocol::{Link, Repair};

/// A link is about to fail if it will have fewer dB than this over the edge of range.
const FAILING_MARGIN: f64 = 1.0;
/// What a sound link costs at most.
const FAIR_PRICE: f64 = 0.7;

impl Context<'_> {
    pub(super) fn is_failing(&self, link: Link) -> bool {
        let margin = self
            .node
            .neighbors
            .get(link)
            .and_then(|neighbor| neighbor.margin(self.node));
        !self.is_fading() && margin.is_some_and(|margin| margin < FAILING_MARGIN)
    }

    /// Notes the price of a new upstream's link. One that was chosen long ago, and has turned dear
    /// since, is left to look dear.
    pub fn agree_price(&mut self, link: Link) {
        let is_woken = !self.route.round.committed
            && self.node.now - self.route.heard_at > self.node.settings.first_packet_wait;
        let is_old = is_woken || self.route.chosen().is_some_and(|upstream| !upstream.fresh);
        let price = self.link_price(link, 1);
        self.route.agreed_price = if is_old && self.is_failing(link) {
            price.min(FAIR_PRICE)
        } else {
            price
        };
    }

    pub(super) fn review_upstream(&mut self) {
        // Under fading a price wanders by as much as would set off a move.
        let hands_over =
            self.prices_routes() && self.repairs_by(Repair::Local) && !self.is_fading();
        let is_settled = self.route.round.committed && self.route.round.transmissions == 0;
        let Some(upstream) = self.route.upstream.filter(|_| hands_over && is_settled) else {
            return;
        };
        let price = self.link_price(upstream, 1);
        if price > 1.3 * self.route.agreed_price + 0.5 {
            self.route.agreed_price = price;
            self.start_local_repair();
        }
    }

    /// The offers have come, and the upstream is still there.
    pub(super) fn consider_offers(&mut self) {
        let Some(current) = self.route.chosen() else {
            return;
        };
        let best = self
            .best_alternative()
            .and_then(|link| self.route.candidate(link));
        let better = best
            .filter(|offer| offer.fresh && self.price(offer) < self.price(current))
            .map(|offer| offer.link);
        let is_stuck = self.is_failing(better.unwrap_or(current.link));
        if let Some(link) = better {
            self.move_to(link);
        }
        // The way out may be through our own branch, which only a new query can turn round.
        if is_stuck {
            self.report_break();
        }
    }
}
