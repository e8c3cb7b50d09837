//! Sends a flow in unicast frames where a node has few downstream neighbours. The radio acknowledges and
//! retries them, and sends them many times faster than a broadcast.

use super::USUAL_PACKET;
use super::branches::Children;
use super::tactics::unicast_budget;
use crate::protocol::engines::odmrp::Context;
use crate::protocol::link::Neighbor;
use crate::protocol::node::airtime::broadcast_airtime;
use crate::protocol::{Forwarding, Link};

/// The loss that repeats aim to get a link under.
const RESIDUAL_LOSS: f64 = 0.02;
/// Of one packet to one neighbour. A link that needs more is not worth using.
const MAX_COPIES: usize = 3;
/// A relay that sends unicast frames goes on until they take this many times its budget, so that
/// it does not switch back and forth.
const HYSTERESIS: f64 = 1.15;
/// In broadcasts. A heavy flow's own collisions slow its links for a moment, and broadcasts would
/// then fill the channel and leave rate control nothing to recover by.
const HEAVY_BUDGET: f64 = 6.0;
/// The budget grows with the square of a flow's bursts, up to bursts of this many packets.
const LARGEST_BURST: f64 = 2.0;

/// A lossy link that does not retry gets each packet more than once. The sieve drops the spare copies.
fn copies(neighbor: &Neighbor) -> usize {
    let loss = neighbor.worst_loss();
    if neighbor.has_retries() {
        return 1;
    }
    let is_enough = |copies: &usize| loss.powi(*copies as i32) <= RESIDUAL_LOSS;
    (1..MAX_COPIES).find(is_enough).unwrap_or(MAX_COPIES)
}

/// The airtime that unicast frames may take, in broadcasts.
fn budget(cx: &Context<'_>, was_unicast: bool, is_heavy: bool) -> f64 {
    if is_heavy {
        return HEAVY_BUDGET;
    }
    // One lost fragment spoils its whole datagram, so retries are worth more to a flow in bursts.
    let bursts = if cx.node.is_fading() {
        1.0
    } else {
        let burst = cx.route().traffic.burst.round();
        burst.clamp(1.0, LARGEST_BURST).powi(2)
    };
    unicast_budget(cx) * bursts * if was_unicast { HYSTERESIS } else { 1.0 }
}

/// One entry for each frame. Empty if a broadcast serves better.
pub fn targets(
    cx: &Context<'_>,
    children: &Children,
    was_unicast: bool,
    is_heavy: bool,
) -> Vec<Link> {
    let (node, downstream) = (&*cx.node, &cx.route().downstream);
    if !node.settings.unicast_frames
        || downstream.len() > Forwarding::MAX_UNICAST
        || downstream.keys().any(|link| !children.contains_key(link))
    {
        return Vec::new();
    }
    let neighbors: Option<Vec<(Link, &Neighbor)>> = (downstream.keys())
        .map(|&link| Some((link, node.neighbors.get(link)?)))
        .collect();
    let Some(neighbors) = neighbors else {
        return Vec::new();
    };

    let size = cx.route().traffic.packet_size.unwrap_or(USUAL_PACKET);
    let all = || neighbors.iter().map(|(_, neighbor)| *neighbor);
    let airtime: f64 = all().map(|one| one.unicast_cost(node, size)).sum();
    let pays = all().all(Neighbor::has_retries)
        && airtime <= budget(cx, was_unicast, is_heavy) * broadcast_airtime(node, size);
    if !pays && all().all(|one| copies(one) == 1) {
        return Vec::new();
    }
    // Everyone gets a first copy before anyone gets a second.
    let passes = (0..MAX_COPIES)
        .flat_map(|pass| (neighbors.iter()).filter(move |(_, one)| pass < copies(one)));
    passes
        .map(|(link, _)| *link)
        .take(Forwarding::MAX_UNICAST)
        .collect()
}
