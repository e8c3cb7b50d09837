//! The nodes within two hops as a graph, and what follows from it: whether this node is a relay, and
//! which neighbours it serves.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::slots::{self, Slots};
use crate::protocol::link::Heard;
use crate::protocol::link::ecds::{self, End, Name, Rank};
use crate::protocol::node::Node;
use crate::protocol::{Backbone, Link, NeighborSet};
use crate::wire::{LinkState, Standing};

/// A link is about as good as another if it delivers this part of what that one does.
const AS_GOOD: f64 = 0.65;
/// Over the links, in the search for ways round.
const PASSES: usize = 4;

/// A neighbour that takes part in the backbone.
pub struct Peer<'a> {
    pub link: Link,
    pub hello: &'a Heard,
    standing: Standing,
    /// The share of this node's broadcasts that reach it, and of its own that reach this node.
    outward: f64,
    pub inward: f64,
    /// Its links to nodes other than this one, sorted by address.
    pub links: Vec<Edge>,
    /// This node may have to relay for it: no better links lead round to it.
    is_served: bool,
    pub slot: NeighborSet,
}

#[derive(Clone, Copy)]
pub struct Edge {
    pub to: Name,
    pub standing: Standing,
    /// The share of the far end's broadcasts that reach the peer.
    pub inward: f64,
    /// The same the other way. Only a far end that is a peer tells it, so for others it is `inward`,
    /// unless they do not hear the peer at all.
    pub outward: f64,
    /// Its place among the peers, if it is one.
    pub peer: Option<usize>,
}

impl Peer<'_> {
    /// What this node's broadcasts can be counted on to deliver to it.
    pub fn delivery(&self) -> f64 {
        if self.inward > 0.0 { self.outward } else { 0.0 }
    }

    fn rank(&self) -> Rank {
        (self.standing.priority, self.link.address.into())
    }
}

pub struct Neighborhood<'a> {
    node: &'a Node,
    pub peers: Vec<Peer<'a>>,
}

impl<'a> Neighborhood<'a> {
    /// `doubts` are the sorted pairs that the planner keeps.
    pub fn new(node: &'a Node, doubts: &[(Link, IpAddr)]) -> Self {
        let alive = node
            .neighbors
            .iter()
            .filter(|(_, one)| one.is_alive(node.now));
        let peers = alive.filter_map(|(link, neighbor)| {
            let hello = neighbor.hello.as_ref()?;
            let ours = node.interfaces.get(&link.interface)?.address;
            let is_trusted = !doubts.contains(&(link, ours)) && !neighbor.is_suspect();
            let trust = f64::from(u8::from(is_trusted));
            Some(Peer {
                link,
                hello,
                standing: hello.standing?,
                outward: trust * node.neighbors.estimate_of(neighbor, node.now).outward(),
                inward: trust * LinkState::share_of(neighbor.told.0),
                links: Vec::new(),
                is_served: true,
                slot: NeighborSet::NONE,
            })
        });
        let mut neighborhood = Self {
            node,
            peers: peers.take(Backbone::MAX_SENDERS).collect(),
        };
        neighborhood.read_links(doubts);
        neighborhood.reconcile_links();
        neighborhood.drop_outdone_links(doubts);
        neighborhood
    }

    fn read_links(&mut self, doubts: &[(Link, IpAddr)]) {
        let mut places: Vec<(Name, usize, Standing)> = (self.peers.iter().enumerate())
            .map(|(place, peer)| (peer.link.address.into(), place, peer.standing))
            .collect();
        places.sort_unstable_by_key(|(name, ..)| *name);
        let ours: Vec<Name> = (self.node.interfaces.values())
            .map(|one| one.address.into())
            .collect();
        for peer in &mut self.peers {
            let links = peer.hello.links.iter().filter_map(|&(address, state)| {
                let to = Some(Name::from(address)).filter(|to| !ours.contains(to))?;
                let far = places.binary_search_by_key(&to, |(name, ..)| *name);
                let far = far.ok().map(|index| places[index]);
                let is_doubted = doubts.binary_search(&(peer.link, address)).is_ok();
                let inward = if is_doubted {
                    0.0
                } else {
                    state.share_received()
                };
                Some(Edge {
                    to,
                    // A neighbour's own word on its standing is newer than what others say of it.
                    standing: far.map(|(.., standing)| standing).or(state.standing)?,
                    inward,
                    outward: if state.symmetric { inward } else { 0.0 },
                    peer: far.map(|(_, place, _)| place),
                })
            });
            peer.links = links.collect();
        }
    }

    /// Each end of a link between two peers tells of one direction. If either foresees that the link
    /// will fail, it fails both ways.
    fn reconcile_links(&mut self) {
        let count = self.peers.len();
        let mut inward = vec![None; count * count];
        for (to, peer) in self.peers.iter().enumerate() {
            for edge in &peer.links {
                if let Some(from) = edge.peer {
                    inward[from * count + to] = Some(edge.inward);
                }
            }
        }
        for (from, peer) in self.peers.iter_mut().enumerate() {
            for edge in &mut peer.links {
                if let Some(outward) = edge.peer.and_then(|to| inward[from * count + to]) {
                    let works = f64::from(u8::from(edge.inward.min(outward) > 0.0));
                    (edge.inward, edge.outward) = (works * edge.inward, works * outward);
                }
            }
        }
    }

    /// For each peer, the delivery of the worst link on the best way to it, through any nodes known.
    fn best_ways(&self) -> Vec<f64> {
        let mut best = Vec::from_iter(self.peers.iter().map(Peer::delivery));
        let mut beyond: BTreeMap<Name, f64> = BTreeMap::new();
        // Each pass adds a hop or more. Longer ways round than these are too slow to count on.
        for _ in 0..PASSES {
            let mut has_changed = false;
            for (place, peer) in self.peers.iter().enumerate() {
                for edge in &peer.links {
                    let (near, far) = (
                        best[place],
                        match edge.peer {
                            Some(other) => &mut best[other],
                            None => beyond.entry(edge.to).or_default(),
                        },
                    );
                    let (there, back) = (near.min(edge.outward), far.min(edge.inward));
                    has_changed |= there > *far || back > near;
                    *far = far.max(there);
                    best[place] = near.max(back);
                }
            }
            if !has_changed {
                break;
            }
        }
        best
    }

    /// A weak link is left out if far better ones lead round it. The mesh stays as connected, and nobody
    /// relays for a neighbour that it seldom reaches, or that is about to leave. One that has asked for
    /// a detour stays, because the way round may be what has broken.
    fn drop_outdone_links(&mut self, doubts: &[(Link, IpAddr)]) {
        if self.peers.iter().all(|peer| peer.delivery() >= AS_GOOD) {
            return;
        }
        let best = self.best_ways();
        for (peer, best) in self.peers.iter_mut().zip(best) {
            peer.is_served = peer.delivery() >= AS_GOOD * best
                || doubts.contains(&(peer.link, peer.link.address));
        }
    }

    fn served(&self) -> impl Iterator<Item = &Peer<'a>> + Clone {
        self.peers.iter().filter(|peer| peer.is_served)
    }

    pub fn degree(&self) -> usize {
        self.served().count()
    }

    pub fn is_relay(&self, own: Rank) -> bool {
        let mut ranks = Vec::new();
        let places: Vec<Option<usize>> = (self.peers.iter())
            .map(|peer| {
                ranks.extend(peer.is_served.then(|| peer.rank()));
                peer.is_served.then(|| ranks.len() - 1)
            })
            .collect();
        let end = |edge: &Edge| match edge.peer.and_then(|peer| places[peer]) {
            Some(place) => End::Neighbor(place),
            None => End::TwoHops((edge.standing.priority, edge.to)),
        };
        // Another node's link stands in for this one's if it is about as good.
        let usual = self.served().map(Peer::delivery).sum::<f64>() / ranks.len() as f64;
        let bar = AS_GOOD * usual;
        let links = self.served().enumerate().flat_map(|(from, peer)| {
            let good = (peer.links.iter())
                .filter(move |edge| edge.inward.min(edge.outward) >= bar.max(f64::MIN_POSITIVE));
            good.map(move |edge| (from, end(edge)))
        });
        ecds::is_relay(own, &ranks, links)
    }

    /// In a crowd, those with the fewest neighbours get the slots: they are the likeliest to be missed.
    pub fn deal_slots(&mut self, slots: &mut Slots) {
        let mut served: Vec<&Peer<'_>> = self.served().collect();
        served.sort_by_key(|peer| peer.rank());
        let first = served.iter().take(slots::CAPACITY.into());
        slots.deal(&first.map(|peer| peer.link).collect());
        for peer in &mut self.peers {
            peer.slot = slots.of(peer.link);
        }
    }

    fn slots_of(&self, chosen: impl Fn(&Peer<'_>) -> bool) -> NeighborSet {
        let peers = self.peers.iter().filter(|peer| chosen(peer));
        peers.fold(NeighborSet::NONE, |set, peer| set | peer.slot)
    }

    pub fn relays(&self) -> NeighborSet {
        self.slots_of(|peer| peer.standing.is_relay)
    }

    pub fn slots(&self) -> NeighborSet {
        self.slots_of(|_| true)
    }
}
