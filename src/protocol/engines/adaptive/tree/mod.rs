//! The mechanisms with which ODMRP builds the trees of `adaptive`.

mod backoff;
mod branches;
mod cheapest;
mod handover;
mod overlap;
mod turns;
mod unicast;

use std::time::Duration;

pub use backoff::BACKOFF;
pub use branches::{BRANCHES, Branches};
pub use cheapest::CHEAPEST;
pub use handover::HANDOVER;

use crate::protocol::Time;
use crate::protocol::engines::odmrp::Context;
use crate::protocol::node::Node;
use crate::protocol::node::airtime::USUAL_PACKET;

/// What a link that seems not to work at all is taken to deliver. It keeps prices finite.
const LEAST_DELIVERY: f64 = 0.05;
/// How often a node that needs a flow looks again at how it gets it and passes it on.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// What a tree takes a link to deliver, of whose frames this `share` arrives.
fn delivery(node: &Node, share: f64) -> f64 {
    node.but_for_load(share).max(LEAST_DELIVERY)
}

/// Sets `review_at`, unless it is set or the node does not need the flow. Reviews fall on a grid, so
/// that all flows share one waking and their messages one packet.
fn schedule_review(review_at: &mut Option<Time>, cx: &Context<'_>) {
    if review_at.is_none() && cx.is_active() {
        let next = (cx.node.now.0 + 1).next_multiple_of(REVIEW_INTERVAL.as_nanos() as u64);
        *review_at = Some(Time(next));
    }
}
