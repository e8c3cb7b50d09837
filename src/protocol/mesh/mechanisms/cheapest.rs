//! Prefers the upstream that adds the least airtime, over a link that will last.
//!
//! A member has the flow anyway, so joining it costs only the link. Any other node asks its downstream
//! neighbours to share what it costs to bring the flow to it. Nodes pass a query on later the dearer
//! their link is, so the cheap ways are heard first. Prices are in broadcast frames a packet.

use std::time::Duration;

use crate::protocol::mesh::Context;
use crate::protocol::mesh::route::Candidate;
use crate::protocol::neighbors::{Neighbor, broadcast_airtime};
use crate::protocol::{Forwarding, Link, Upstream};
use crate::wire::JoinQuery;

/// Routes are priced for a packet of this IP length, which nodes off the path could not measure.
pub const USUAL_PACKET: u64 = 540;
const UNKNOWN_LINK: f64 = 20.0;
/// A link pays this for each dB by which it will fall short of [`SAFE_MARGIN`].
const WEAK_SIGNAL: f64 = 0.5;
const SAFE_MARGIN: f64 = 3.0;
/// For each exchange of control packets over it that would have to be repeated.
const LOSSY_LINK: f64 = 1.2;
const FLAT_BATTERY: f64 = 4.0;
/// The longest that a query waits for its price, in query jitters.
const LONGEST_WAIT: f64 = 6.0;

/// As messages carry it.
pub fn wire_price(price: f64) -> u16 {
    (price * 256.0) as u16
}

impl Context<'_> {
    pub fn prices_routes(&self) -> bool {
        self.node.settings.upstream == Upstream::Cheapest
    }

    /// What taking the flow over `link` adds, if `sharers` nodes take it from that neighbour.
    pub fn link_price(&self, link: Link, sharers: usize) -> f64 {
        let Some(neighbor) = self.node.neighbors.get(link) else {
            return UNKNOWN_LINK;
        };
        let delivery = neighbor.delivery(self.node);
        let shortfall = neighbor
            .margin(self.node)
            .filter(|_| !self.is_fading())
            .map_or(0.0, |margin| SAFE_MARGIN - margin);
        let battery = neighbor.hello.as_ref().and_then(|hello| hello.battery);
        let drain = battery.map_or(0.0, |battery| {
            1.0 - battery / self.node.settings.adaptive.low_battery
        });
        self.airtime_price(neighbor, sharers, delivery)
            + LOSSY_LINK * (delivery.powi(-2) - 1.0)
            + WEAK_SIGNAL * shortfall.max(0.0)
            + FLAT_BATTERY * drain.max(0.0)
    }

    fn airtime_price(&self, neighbor: &Neighbor, sharers: usize, delivery: f64) -> f64 {
        let broadcast = 1.0 / sharers as f64 / delivery;
        if !self.node.settings.unicast_frames || !neighbor.has_retries() {
            return broadcast;
        }
        let broadcast = broadcast * self.tactics().unicast_budget;
        let unicast = neighbor.unicast_cost(self.node, USUAL_PACKET)
            / broadcast_airtime(self.node, USUAL_PACKET);
        if sharers > Forwarding::MAX_UNICAST {
            broadcast
        } else {
            unicast.min(broadcast)
        }
    }

    fn sharers(&self, candidate: &Candidate) -> usize {
        let served = candidate
            .query
            .branch
            .iter()
            .flat_map(|branch| &branch.served);
        1 + served
            .filter(|(address, _)| !self.node.is_me(candidate.link.interface, *address))
            .count()
    }

    pub fn price(&self, candidate: &Candidate) -> f64 {
        let (query, tactics) = (&candidate.query, self.tactics());
        let (sharers, hops) = (self.sharers(candidate), f64::from(query.hop_count));
        // A source of another variant asks for no prices, and then each hop may be a new relay.
        let upstream = query.cost.map_or(hops, |cost| f64::from(cost) / 256.0);
        let loyalty = if self.route.asked == Some(candidate.link) {
            tactics.loyalty
        } else {
            1.0
        };
        loyalty * (self.link_price(candidate.link, sharers) + upstream / sharers as f64)
            + tactics.hop_price * hops
    }

    /// What this node would ask of the neighbour on `link`, as near as it can tell.
    pub(super) fn price_for(&self, link: Link) -> f64 {
        let sharers = 1 + self
            .route
            .downstream
            .keys()
            .filter(|other| **other != link)
            .count();
        self.link_price(link, sharers) + self.own_price() / sharers as f64
    }

    fn own_price(&self) -> f64 {
        let upstream = self.route.chosen().filter(|_| !self.is_member());
        upstream.map_or(0.0, |upstream| self.price(upstream))
    }

    pub(super) fn name_price(&self, query: &mut JoinQuery) {
        query.cost = query.cost.map(|_| wire_price(self.own_price()));
    }

    pub(super) fn price_wait(&self) -> Duration {
        let Some(upstream) = self.route.chosen().filter(|_| self.prices_routes()) else {
            return Duration::ZERO;
        };
        // Before any packet has come, a slow query would keep the first ones waiting.
        let jitters = if self.route.is_young() {
            self.link_price(upstream.link, 1).min(1.5)
        } else {
            2.0 * self.price(upstream)
        };
        self.node
            .settings
            .query_jitter
            .mul_f64(jitters.min(LONGEST_WAIT))
    }
}
