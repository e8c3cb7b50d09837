//! The state of the channel round a node, and the tactics that the simulator found best in each.

use crate::protocol::engines::odmrp::Context;
use crate::protocol::node::Node;

/// How the mechanisms that price links behave.
pub struct Tactics {
    /// How many broadcasts' worth of airtime a relay may spend on unicast frames, for their retries.
    pub unicast_budget: f64,
    /// The present upstream's price is multiplied by this, so that a node does not move for little gain.
    pub incumbent_factor: f64,
    /// What each hop from the source adds to a price.
    pub hop_price: f64,
    /// `target-loss` is multiplied by this.
    pub target_loss_factor: f64,
}

/// Retries are cheap, and mend the few collisions that there are.
const QUIET: Tactics = Tactics {
    unicast_budget: 2.0,
    incumbent_factor: 0.85,
    hop_price: 0.02,
    target_loss_factor: 1.0,
};
/// Retries and helpers would fill the channel, and collide in turn.
const BUSY: Tactics = Tactics {
    unicast_budget: 0.8,
    target_loss_factor: 5.0,
    ..QUIET
};
/// A flow that keeps the channel busy by itself meets few other frames, so its retries seldom collide.
const LONE_FLOW_BUDGET: f64 = 1.5;
/// Only flows with few listeners get trees, and retries serve those well. Every reading is noisy, and
/// a node expects less loss than it gets, since the relays that it hears miss packets too.
const FADING: Tactics = Tactics {
    unicast_budget: 2.0,
    incumbent_factor: 0.7,
    hop_price: 0.07,
    target_loss_factor: 0.7,
};

/// By how much the share of time that the channel is in use exceeds `busy-share`.
pub fn overload(node: &Node) -> f64 {
    (node.load.busy(node.now) - node.settings.adaptive.busy_share).max(0.0)
}

pub fn is_busy(node: &Node) -> bool {
    overload(node) > 0.0
}

pub fn tactics(node: &Node) -> &'static Tactics {
    if node.is_fading() {
        &FADING
    } else if is_busy(node) {
        &BUSY
    } else {
        &QUIET
    }
}

/// How many broadcasts' worth of airtime a relay may spend on the unicast frames of this flow.
pub fn unicast_budget(cx: &Context<'_>) -> f64 {
    let (node, own) = (&*cx.node, &cx.route().traffic.load);
    if is_busy(node) && !node.is_fading() && !node.is_busy_besides(own) {
        LONE_FLOW_BUDGET
    } else {
        tactics(node).unicast_budget
    }
}
