//! What each neighbour's copy of a packet means to this node: whom it covers, and how long to wait.

use std::collections::BTreeMap;

use super::neighborhood::{Neighborhood, Peer};
use super::slots::STRANGERS;
use crate::protocol::link::ecds::{Name, Rank};
use crate::protocol::node::Node;
use crate::protocol::{Coverage, Forwarding, NeighborSet, Sender, Wait};
use crate::wire::Standing;

// Waits are in units of `data-jitter`.
/// A relay waits at random for up to this.
const RELAY_JITTER: f64 = 0.5;
/// It waits up to this much longer if the first copy has left it few neighbours to cover, so that the
/// relays with most to add go first. It adds nothing from `MUCH_LEFT` of its neighbours up.
const RELAY_DEFERENCE: f64 = 0.5;
const MUCH_LEFT: f64 = 0.6;
/// Any other node waits until the relays have sent, and then at random for up to the second.
const STAND_IN_WAIT: f64 = 0.8;
const STAND_IN_JITTER: f64 = 1.0;
/// A source waits at random for up to this. Two that send by the clock, as after a satellite fix, would
/// otherwise spoil each other's only copy every time.
const SOURCE_JITTER: f64 = 0.1;
/// Under fading all waits are this many times as long, since more nodes send and carrier sense often fails.
const FADING_FACTOR: f64 = 2.0;

/// This node's place on the backbone.
#[derive(Clone, Copy)]
pub struct Role {
    pub rank: Rank,
    pub is_relay: bool,
    /// It counts on relays that it cannot hear to cover their own neighbours.
    pub trusts_hidden_relays: bool,
    /// The quarters that any copy counts toward the neighbours that it does not know yet.
    pub stranger_quarters: u8,
}

/// The rule of a flow whose packets the `needy` neighbours are to get.
pub fn rule(node: &Node, needy: NeighborSet) -> Forwarding {
    Forwarding::on_backbone(needy, node.settings.data_jitter.mul_f64(SOURCE_JITTER))
}

/// `left` is the share of its neighbours that the first copy has not covered.
pub fn wait(node: &Node, is_relay: bool, left: f64) -> Wait {
    let (least, jitter) = if is_relay {
        (
            RELAY_DEFERENCE * (1.0 - left / MUCH_LEFT).max(0.0),
            RELAY_JITTER,
        )
    } else {
        (STAND_IN_WAIT, STAND_IN_JITTER)
    };
    let factor = if node.is_fading() { FADING_FACTOR } else { 1.0 };
    Wait {
        least: node.settings.data_jitter.mul_f64(factor * least),
        jitter: node.settings.data_jitter.mul_f64(factor * jitter),
    }
}

/// The relays two hops away that this node leaves its neighbours to, and the neighbours of each.
///
/// This node will never hear their copies. If it sent as well, the two frames might collide at the
/// neighbour that both are for. So of two such relays only the higher rank sends.
fn hidden_relays(neighborhood: &Neighborhood<'_>, role: Role) -> BTreeMap<Name, NeighborSet> {
    let takes_over = |name: Name, standing: Standing| {
        standing.is_relay && (!role.is_relay || (standing.priority, name) > role.rank)
    };
    let mut relays: BTreeMap<Name, NeighborSet> = BTreeMap::new();
    for peer in (neighborhood.peers.iter()).filter(|_| role.trusts_hidden_relays) {
        for edge in peer.sound_links() {
            if edge.peer.is_none() && takes_over(edge.to, edge.standing) {
                let covered = relays.entry(edge.to).or_default();
                *covered = *covered | peer.slot;
            }
        }
    }
    relays
}

pub fn senders(node: &Node, neighborhood: &Neighborhood<'_>, role: Role) -> Vec<Sender> {
    let hidden = hidden_relays(neighborhood, role);
    let everyone = neighborhood.slots();
    let sender = |peer: &Peer<'_>| {
        let mut reach = Coverage::of(peer.slot, Coverage::WHOLE)
            + Coverage::of(STRANGERS, role.stranger_quarters);
        for edge in &peer.links {
            if let Some(other) = edge.peer {
                reach = reach + Coverage::of(neighborhood.peers[other].slot, edge.grade.quarters());
            }
        }
        for covered in peer.sound_links().filter_map(|edge| hidden.get(&edge.to)) {
            reach = reach + Coverage::of(*covered, Coverage::WHOLE);
        }
        let left = f64::from(reach.lacking(everyone).len()) / f64::from(everyone.len().max(1));
        Sender {
            link: peer.link,
            own: peer.slot,
            reach,
            wait: wait(node, role.is_relay, left),
        }
    };
    neighborhood.peers.iter().map(sender).collect()
}
