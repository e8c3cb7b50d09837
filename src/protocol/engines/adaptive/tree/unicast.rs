//! Sends a flow in unicast frames where a node has few downstream neighbours. The radio acknowledges and
//! retries them, and sends them many times faster than a broadcast.

use super::branches::Children;
use super::{USUAL_PACKET, delivery};
use crate::protocol::engines::odmrp::Context;
use crate::protocol::link::{Estimate, Neighbor};
use crate::protocol::node::Node;
use crate::protocol::node::airtime::{broadcast_airtime, unicast_airtime};
use crate::protocol::{Forwarding, Link, LinkReading};

/// The broadcasts' worth of airtime that a relay may spend on unicast frames, for their retries.
const QUIET_BUDGET: f64 = 2.0;
/// The same where the flow makes the channel busy by itself, and where other flows do. Retries would
/// then fill the channel, and collide in turn.
const LONE_FLOW_BUDGET: f64 = 1.5;
const BUSY_BUDGET: f64 = 0.8;
/// A link that is no radio's gains from unicast frames only if it loses this share of broadcasts.
const WORTH_RETRIES: f64 = 0.05;
/// A relay that sends unicast frames goes on until they take this many times its budget, so that
/// it does not switch back and forth.
const HYSTERESIS: f64 = 1.15;
/// In broadcasts. A heavy flow's own collisions slow its links for a moment, and broadcasts would
/// then fill the channel and leave rate control nothing to recover by.
const HEAVY_BUDGET: f64 = 6.0;
/// The budget grows with the square of a flow's bursts, up to bursts of this many packets.
const LARGEST_BURST: f64 = 2.0;

/// Whether the link is one of 802.11. Its unicast frames are then retried and may be fast, even if its driver
/// tells nothing of it.
pub fn is_of_radio(node: &Node, link: Link) -> bool {
    let has_reading = |one: &Neighbor| one.reading != LinkReading::default();
    (node.interfaces.get(&link.interface)).is_some_and(|one| one.is_wireless)
        || node.neighbors.get(link).is_some_and(has_reading)
}

/// How many broadcasts' worth of airtime the channel leaves a relay for this flow's unicast frames.
pub fn usual_budget(cx: &Context<'_>) -> f64 {
    if cx.node.overload() == 0.0 {
        QUIET_BUDGET
    } else if cx.node.busyness_besides(&cx.route().traffic.load) > 1.0 {
        BUSY_BUDGET
    } else {
        LONE_FLOW_BUDGET
    }
}

/// The airtime that unicast frames may take, in broadcasts.
fn budget(cx: &Context<'_>, was_unicast: bool, is_heavy: bool) -> f64 {
    if is_heavy || cx.node.is_strained() {
        return HEAVY_BUDGET;
    }
    // One lost fragment spoils its whole datagram, so retries are worth more to a flow in bursts.
    let bursts = (cx.route().traffic.burst.round().clamp(1.0, LARGEST_BURST)).powi(2);
    usual_budget(cx) * bursts * if was_unicast { HYSTERESIS } else { 1.0 }
}

/// Empty if a broadcast serves better.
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
    let links: Option<Vec<(Link, Estimate<'_>)>> = (downstream.keys())
        .map(|&link| Some((link, node.estimate(link)?)))
        .collect();
    let Some(links) = links else {
        return Vec::new();
    };
    let all = || links.iter().map(|(_, estimate)| *estimate);
    if all().any(|link| link.unicast_loss().is_some()) {
        return Vec::new();
    }

    // A broadcast would have to be repeated by others for the neighbour that misses most.
    let size = cx.route().traffic.packet_size.unwrap_or(USUAL_PACKET);
    let delivery = |link: Estimate<'_>| delivery(node, link.outward_so_far());
    let worst = all().map(delivery).fold(1.0, f64::min);
    let broadcast = broadcast_airtime(node, size) / worst.powi(2);
    let airtime: f64 = all()
        .map(|link| unicast_airtime(node, link, size) / delivery(link))
        .sum();
    let gains = node.is_strained()
        || links.iter().all(|(link, _)| is_of_radio(node, *link))
        || all().any(|link| link.outward_so_far() < 1.0 - WORTH_RETRIES);
    if !gains || airtime > budget(cx, was_unicast, is_heavy) * broadcast {
        return Vec::new();
    }
    links.iter().map(|(link, _)| *link).collect()
}
