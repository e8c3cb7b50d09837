//! Prefers the upstream that adds the least airtime, over a link that will last.
//!
//! A member has the flow anyway, so joining it costs only the link. Any other node asks its downstream
//! neighbours to share what it costs to bring the flow to it. A node with a high price passes a query
//! on later, so the cheap ways are heard first. Prices are in broadcast frames a packet.

use std::time::Duration;

use super::{USUAL_PACKET, delivery, unicast};
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Duty, Metric, Observer, UpstreamChoice};
use crate::protocol::engines::odmrp::{Candidate, Context};
use crate::protocol::link::Estimate;
use crate::protocol::node::airtime::{broadcast_airtime, unicast_airtime};
use crate::protocol::{Forwarding, Link, Upstream};
use crate::wire::{JoinQuery, RouteRequest};

pub const CHEAPEST: Mechanism<dyn UpstreamChoice> = Mechanism {
    duty: |_| Some(Box::new(NamePrice)),
    ..Mechanism::when(
        |settings| settings.upstream == Upstream::Cheapest,
        |_| Box::new(Cheapest),
    )
};

/// The price of a link that is not in the neighbour table: more than any working one.
const UNKNOWN_LINK: f64 = 20.0;
/// A link pays this for each dB by which its signal will be too weak to be safe.
const WEAK_SIGNAL: f64 = 0.5;
/// A frame on a cable takes no airtime, and costs only this.
const WIRED_FRAME: f64 = 0.01;
/// The present upstream's price is multiplied by this, so that a node does not move for little gain.
const INCUMBENT_FACTOR: f64 = 0.85;
/// What each hop from the source adds to a price.
const HOP_PRICE: f64 = 0.02;
/// A link pays this for each exchange of control packets over it that would have to be repeated, beyond
/// those of the usual link. What all links paid would only make for few hops, over links that soon break.
const LOSSY_LINK: f64 = 1.2;
/// A neighbour with an empty battery costs this much more: a detour of several hops.
const FLAT_BATTERY: f64 = 4.0;
/// Messages carry a price in units of one over this.
const WIRE_UNITS: f64 = 256.0;
/// A metric keeps a price to one over this.
const METRIC_UNITS: f64 = 1000.0;
/// A query waits this many query jitters for each unit of price, so that prices outweigh the jitter.
const WAIT_PER_PRICE: f64 = 2.0;
/// The longest that a query waits for its price, in query jitters.
const LONGEST_WAIT: f64 = 6.0;
/// The same for a flow's first query, which the first packets are waiting for.
const LONGEST_FIRST_WAIT: f64 = 1.5;
/// An offer waits one query jitter for each unit of price, up to this many, so that the cheap ones
/// come first and silence the rest.
const LONGEST_OFFER_WAIT: f64 = 2.0;

/// As messages carry it.
pub fn wire_price(price: f64) -> u16 {
    (price * WIRE_UNITS) as u16
}

/// What taking a flow over `link` adds, if `sharers` nodes take it from that neighbour.
pub fn link_price(cx: &Context<'_>, link: Link, sharers: usize) -> f64 {
    let node = &*cx.node;
    let Some(estimate) = node.estimate(link) else {
        return UNKNOWN_LINK;
    };
    let inward = delivery(node, estimate.inward(cx.route().traffic.frame_size()));
    let both_ways = inward * delivery(node, estimate.outward_so_far());
    let usual = delivery(node, node.usual_delivery());
    let battery = (estimate.neighbor.hello.as_ref()).and_then(|hello| hello.battery);
    let drain = battery.map_or(0.0, |left| 1.0 - left / node.settings.adaptive.low_battery);
    let frame = match node.is_wired(link) {
        true => WIRED_FRAME,
        false => frame_price(cx, link, estimate, sharers),
    };
    frame / inward
        + LOSSY_LINK * (usual.powi(2) / both_ways - 1.0).max(0.0)
        + WEAK_SIGNAL * node.shortfall(estimate)
        + FLAT_BATTERY * drain.max(0.0)
}

/// What one try at sending a packet over the link costs.
fn frame_price(cx: &Context<'_>, link: Link, estimate: Estimate<'_>, sharers: usize) -> f64 {
    let (node, broadcast) = (&*cx.node, 1.0 / sharers as f64);
    if !node.settings.unicast_frames || !unicast::is_of_radio(node, link) {
        return broadcast;
    }
    let broadcast = broadcast * unicast::usual_budget(cx);
    if sharers > Forwarding::MAX_UNICAST {
        return broadcast;
    }
    let unicast =
        unicast_airtime(node, estimate, USUAL_PACKET) / broadcast_airtime(node, USUAL_PACKET);
    unicast.min(broadcast)
}

/// What getting the flow by way of `candidate` costs this node.
pub fn price(cx: &Context<'_>, candidate: &Candidate) -> f64 {
    let query = &candidate.query;
    let served = query.branch.iter().flat_map(|branch| &branch.served);
    let others = served.filter(|(address, _)| !cx.node.is_me(candidate.link.interface, *address));
    let (sharers, hops) = (1 + others.count(), f64::from(query.hop_count));
    // A source of another variant asks for no prices, and then each hop may be a new relay.
    let upstream = query.cost.map_or(hops, |cost| f64::from(cost) / WIRE_UNITS);
    let factor = if cx.route().asked == Some(candidate.link) {
        INCUMBENT_FACTOR
    } else {
        1.0
    };
    factor * (link_price(cx, candidate.link, sharers) + upstream / sharers as f64)
        + HOP_PRICE * hops
}

/// What this node's downstream neighbours share between them.
fn own_price(cx: &Context<'_>) -> f64 {
    let upstream = cx.route().chosen().filter(|_| !cx.is_member());
    upstream.map_or(0.0, |upstream| price(cx, upstream))
}

struct Cheapest;

impl UpstreamChoice for Cheapest {
    fn open_query(&self, query: &mut JoinQuery) {
        query.cost = Some(0);
    }

    fn metric(&self, cx: &Context<'_>, candidate: &Candidate) -> Metric {
        Metric {
            cost: (price(cx, candidate) * METRIC_UNITS) as u32,
            hops: 0,
        }
    }

    /// Prices start anew at each member, so only the order in time rules out a loop.
    fn may_replace(&self, _cx: &Context<'_>, _current: &Candidate, _late: &Candidate) -> bool {
        false
    }

    fn relay_wait(&self, cx: &Context<'_>) -> Duration {
        let Some(upstream) = cx.route().chosen() else {
            return Duration::ZERO;
        };
        let jitters = if cx.route().is_young() {
            link_price(cx, upstream.link, 1).min(LONGEST_FIRST_WAIT)
        } else {
            (WAIT_PER_PRICE * price(cx, upstream)).min(LONGEST_WAIT)
        };
        cx.node.settings.query_jitter.mul_f64(jitters)
    }

    fn reply_wait(&self, cx: &Context<'_>) -> Duration {
        self.relay_wait(cx) + cx.node.settings.query_jitter
    }

    fn follows_links(&self) -> bool {
        true
    }

    fn offer_wait(&self, cx: &Context<'_>, from: Link, request: &RouteRequest) -> Option<Duration> {
        let others = cx.route().downstream.keys().filter(|link| **link != from);
        let sharers = 1 + others.count();
        let price = link_price(cx, from, sharers) + own_price(cx) / sharers as f64;
        let is_wanted = (request.price).is_none_or(|to_beat| wire_price(price) < to_beat);
        let jitter = cx.node.settings.query_jitter;
        is_wanted.then(|| jitter.mul_f64(price.min(LONGEST_OFFER_WAIT)))
    }
}

struct NamePrice;

impl Observer for NamePrice {}

impl Duty for NamePrice {
    fn annotate_query(&self, cx: &Context<'_>, query: &mut JoinQuery) {
        query.cost = query.cost.map(|_| wire_price(own_price(cx)));
    }
}
