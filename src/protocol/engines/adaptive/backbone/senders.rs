//! What each neighbour's copy of a packet means to this node: whom it covers, and how long to wait.

use std::collections::BTreeMap;
use std::time::Duration;

use super::neighborhood::{Edge, Neighborhood, Peer};
use super::slots::STRANGERS;
use crate::protocol::link::ecds::{Name, Rank};
use crate::protocol::node::Node;
use crate::protocol::node::airtime::slowness;
use crate::protocol::{Coverage, Forwarding, NeighborSet, Sender, Wait};
use crate::wire::Standing;

// Waits are in units of `data-jitter`, and longer on a slow channel.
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
/// otherwise spoil each other's only copy, or meet each other's relays, every time.
const SOURCE_JITTER: f64 = 0.5;

/// A node relays if its copy has more than this chance of being the one that a neighbour needs.
const WORTH_A_COPY: f64 = 0.045;
/// The same where repair can mend a loss. A Nack and its answer take about three copies' airtime.
const WORTH_BESIDE_REPAIR: f64 = 0.3;
/// A neighbour is never taken to have a packet that it is more likely to lack than this.
const MOST_DOUBT: f64 = 0.8;
/// Over two links in a row that each deliver this share, a packet can be counted on.
const RELIABLE: f64 = 0.9;

/// This node's place on the backbone.
#[derive(Clone, Copy)]
pub struct Role {
    pub rank: Rank,
    pub is_relay: bool,
    /// It counts on relays that it cannot hear to cover their own neighbours.
    pub trusts_hidden_relays: bool,
    /// From 0 to 1: how far repair can be counted on to mend what the backbone loses.
    pub repair: f64,
    /// The quarters that any copy counts toward the neighbours that it does not know yet.
    pub stranger_quarters: u8,
}

/// The rule of a flow whose packets the `needy` neighbours are to get.
pub fn rule(node: &Node, needy: NeighborSet) -> Forwarding {
    Forwarding::on_backbone(
        needy,
        node.settings
            .data_jitter
            .mul_f64(slowness(node) * SOURCE_JITTER),
    )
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
    let factor = slowness(node);
    Wait {
        least: node.settings.data_jitter.mul_f64(factor * least),
        jitter: node.settings.data_jitter.mul_f64(factor * jitter),
    }
}

fn reliable_links<'a>(peer: &'a Peer<'_>) -> impl Iterator<Item = &'a Edge> {
    (peer.links.iter()).filter(|edge| edge.inward >= RELIABLE)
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
        for edge in reliable_links(peer) {
            if edge.peer.is_none() && takes_over(edge.to, edge.standing) {
                let covered = relays.entry(edge.to).or_default();
                *covered = *covered | peer.slot;
            }
        }
    }
    relays
}

/// The copies that `peer` may get, and this node will not hear, once `sender` has sent a packet.
fn unheard_copies(peers: &[Peer<'_>], sender: &Peer<'_>, peer: &Peer<'_>) -> f64 {
    let mut of_sender = sender.links.iter().peekable();
    let copies = peer.links.iter().map(|edge| {
        while of_sender.next_if(|other| other.to < edge.to).is_some() {}
        let reached = of_sender.peek().filter(|other| other.to == edge.to);
        let has_packet = reached.map_or(0.0, |other| other.outward);
        let heard = edge.peer.map_or(0.0, |other| peers[other].inward);
        has_packet * edge.inward * (1.0 - heard)
    });
    copies.sum()
}

/// What a copy from `sender` counts toward covering `peer`, which gets this share of its broadcasts.
///
/// Each copy multiplies the chance that the peer lacks the packet, so the logarithms add up. A whole
/// is the chance at which a copy from this node is no longer worth sending.
fn weight(
    peers: &[Peer<'_>],
    sender: &Peer<'_>,
    peer: &Peer<'_>,
    delivery: f64,
    worth: f64,
) -> Coverage {
    let part = if delivery < 1.0 {
        let without_us = (-unheard_copies(peers, sender, peer)).exp();
        (1.0 - delivery).log((worth / (without_us * peer.delivery())).min(MOST_DOUBT))
    } else {
        1.0
    };
    Coverage::of(peer.slot, (part * f64::from(Coverage::WHOLE)).round() as u8)
}

/// Whether the `lacking` neighbours hear none of the other nodes that `sender` reaches. No copy will then
/// spare this node's own, nor collide with it there, so it need not wait.
fn is_alone(peers: &[Peer<'_>], sender: &Peer<'_>, lacking: NeighborSet) -> bool {
    let is_reached =
        |edge: &Edge| (sender.links.binary_search_by_key(&edge.to, |one| one.to)).is_ok();
    let mut lacking = peers
        .iter()
        .filter(|peer| !(peer.slot & lacking).is_empty());
    lacking.all(|peer| !peer.links.iter().any(is_reached))
}

pub fn senders(node: &Node, neighborhood: &Neighborhood<'_>, role: Role) -> Vec<Sender> {
    let (peers, everyone) = (&neighborhood.peers, neighborhood.slots());
    let worth = WORTH_A_COPY * (WORTH_BESIDE_REPAIR / WORTH_A_COPY).powf(role.repair);
    let mut reaches = Vec::from_iter(peers.iter().map(|peer| {
        Coverage::of(peer.slot, Coverage::WHOLE) + Coverage::of(STRANGERS, role.stranger_quarters)
    }));
    for peer in peers.iter().filter(|peer| !peer.slot.is_empty()) {
        for edge in &peer.links {
            if let Some(sender) = edge.peer {
                reaches[sender] =
                    reaches[sender] + weight(peers, &peers[sender], peer, edge.inward, worth);
            }
        }
    }
    let hidden = hidden_relays(neighborhood, role);
    // A unicast frame is a repair for this node, and whoever else lacks the packet will ask too.
    let leaves_unicasts = !role.is_relay && role.trusts_hidden_relays && role.repair > 0.5;
    let sender = |(peer, mut reach): (&Peer<'_>, Coverage)| {
        for covered in reliable_links(peer).filter_map(|edge| hidden.get(&edge.to)) {
            reach = reach + Coverage::of(*covered, Coverage::WHOLE);
        }
        let left = f64::from(reach.lacking(everyone).len()) / f64::from(everyone.len().max(1));
        Sender {
            link: peer.link,
            own: if leaves_unicasts { everyone } else { peer.slot },
            reach,
            wait: match is_alone(peers, peer, reach.lacking(everyone)) && role.is_relay {
                true => Wait::up_to(Duration::ZERO),
                false => wait(node, role.is_relay, left),
            },
        }
    };
    peers.iter().zip(reaches).map(sender).collect()
}
