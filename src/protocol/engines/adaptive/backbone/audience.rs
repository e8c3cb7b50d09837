//! Which neighbours need a flow's packets on the backbone, and the rules that groups get from that.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::listeners::{Carried, Listeners};
use super::neighborhood::Neighborhood;
use super::senders;
use super::slots::STRANGERS;
use crate::protocol::link::Listening;
use crate::protocol::node::Node;
use crate::protocol::{Flow, Forwarding, Gate, InterfaceSet, NeighborSet};

/// A few neighbours say little of the whole mesh, so the share that listens is taken as if there
/// were this many more, of which half listen.
const PRIOR_NEIGHBORS: f64 = 4.0;

#[derive(Default, PartialEq)]
pub struct Audience {
    /// The neighbours that relay for others.
    relays: NeighborSet,
    /// Every neighbour, with its slot if it has one.
    peers: Vec<(NeighborSet, Listening)>,
    /// The groups that have a rule.
    groups: BTreeMap<IpAddr, Carried>,
    /// The flows that are carried, though the rest of their group is not.
    named: BTreeSet<Flow>,
}

impl Audience {
    pub fn new(node: &Node, neighborhood: &Neighborhood<'_>, listeners: &Listeners) -> Self {
        let groups = listeners
            .groups()
            .into_iter()
            .filter(|one| node.routes_group(*one));
        let groups =
            BTreeMap::from_iter(groups.map(|group| (group, listeners.carried(group, node.now))));
        let in_part = groups
            .iter()
            .filter(|(_, how)| **how == Carried::NamedSources);
        let peers = neighborhood.peers.iter();
        Self {
            relays: neighborhood.relays(),
            peers: peers
                .map(|peer| (peer.slot, peer.hello.listening.clone()))
                .collect(),
            named: in_part
                .flat_map(|(group, _)| listeners.named_flows(*group, node.now))
                .collect(),
            groups,
        }
    }

    /// Gives the data path the groups' rules, in place of those of the `old` audience.
    pub fn install(&self, node: &mut Node, old: &Self) {
        for (group, carried) in &self.groups {
            let rule = match carried {
                Carried::Everything => senders::rule(node, NeighborSet::ALL),
                // What enters the mesh here still keeps to the budget.
                Carried::NamedSources => senders::rule(node, NeighborSet::NONE),
                Carried::Nothing => {
                    Forwarding::broadcast(Gate::Open, InterfaceSet::NONE, Duration::ZERO)
                }
            };
            node.forward_group(*group, Some(rule));
        }
        for gone in old
            .groups
            .keys()
            .filter(|one| !self.groups.contains_key(one))
        {
            node.forward_group(*gone, None);
        }
    }

    /// Whether the neighbour with this `slot` was taken to listen to something else.
    pub fn differs(&self, slot: NeighborSet, listening: &Listening) -> bool {
        !slot.is_empty()
            && (self.peers.iter()).any(|(other, old)| *other == slot && old != listening)
    }

    pub fn named_flows(&self) -> impl Iterator<Item = Flow> {
        self.named.iter().copied()
    }

    /// The rule that a flow needs even before its first packet, because its group's would not relay it.
    pub fn standing_rule(&self, node: &Node, flow: Flow) -> Option<Forwarding> {
        let is_own = (node.interfaces.values())
            .any(|one| [one.address, one.identity].contains(&flow.source));
        (self.named.contains(&flow) && !is_own).then(|| senders::rule(node, NeighborSet::ALL))
    }

    fn listening(&self, flow: Flow) -> impl Iterator<Item = NeighborSet> {
        let peers = self.peers.iter().filter(move |(_, one)| one.may_want(flow));
        peers.map(|(slot, _)| *slot)
    }

    /// The neighbours that listen to the flow, or that relay for others.
    pub fn needy(&self, flow: Flow) -> NeighborSet {
        (self.listening(flow)).fold(self.relays | STRANGERS, |set, slot| set | slot)
    }

    /// An estimate of the share of the mesh's nodes that listen to the flow.
    pub fn listening_share(&self, flow: Flow) -> f64 {
        (self.listening(flow).count() as f64 + PRIOR_NEIGHBORS / 2.0)
            / (self.peers.len() as f64 + PRIOR_NEIGHBORS)
    }
}
