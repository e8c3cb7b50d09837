//! The nodes within two hops as a graph, and what follows from it: whether this node is a relay, and
//! which neighbours need a group's packets.

use std::net::IpAddr;

use super::links::is_alive;
use super::listeners::Fact;
use super::slots::{self, Slots};
use crate::protocol::link::Heard;
use crate::protocol::link::ecds::{self, End, Name, Rank};
use crate::protocol::node::Node;
use crate::protocol::{Backbone, Link, NeighborSet};
use crate::wire::{Grade, Standing};

/// A few neighbours say little of the whole mesh, so the share that listens is taken as if there
/// were this many more, of which half listen.
const PRIOR_NEIGHBORS: f64 = 4.0;
/// Links of this grade or better make up the backbone.
const SOUND: Grade = Grade::Fair;

/// A neighbour that takes part in the backbone.
pub struct Peer<'a> {
    pub link: Link,
    hello: &'a Heard,
    standing: Standing,
    /// Of its link to this node.
    grade: Grade,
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
    pub grade: Grade,
    /// Its place among the peers, if it is one.
    pub peer: Option<usize>,
}

impl Peer<'_> {
    pub fn sound_links(&self) -> impl Iterator<Item = &Edge> {
        self.links.iter().filter(|edge| edge.grade >= SOUND)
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
        let alive = node.neighbors.iter().filter(|(_, one)| is_alive(node, one));
        let peers = alive.filter_map(|(link, neighbor)| {
            let hello = neighbor.hello.as_ref()?;
            let ours = node.interfaces.get(&link.interface)?.address;
            let theirs = hello.link_to(ours).map(|state| state.grade);
            let grade = [neighbor.grade, theirs].into_iter().flatten().min();
            let grade = grade.filter(|_| !doubts.contains(&(link, ours)) && !neighbor.is_suspect());
            Some(Peer {
                link,
                hello,
                standing: hello.standing?,
                grade: grade.unwrap_or(Grade::Unsafe),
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
        neighborhood.drop_bypassed_links(doubts);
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
                Some(Edge {
                    to,
                    // A neighbour's own word on its standing is newer than what others say of it.
                    standing: far.map(|(.., standing)| standing).or(state.standing)?,
                    grade: if is_doubted {
                        Grade::Unsafe
                    } else {
                        state.grade
                    },
                    peer: far.map(|(_, place, _)| place),
                })
            });
            peer.links = links.collect();
        }
    }

    /// A link between two neighbours is as good as the worse of what they say of it.
    fn reconcile_links(&mut self) {
        let count = self.peers.len();
        let mut grades = vec![Grade::Good; count * count];
        for (from, peer) in self.peers.iter().enumerate() {
            for edge in &peer.links {
                if let Some(to) = edge.peer {
                    grades[from * count + to] = edge.grade;
                }
            }
        }
        for (from, peer) in self.peers.iter_mut().enumerate() {
            for edge in &mut peer.links {
                if let Some(to) = edge.peer {
                    edge.grade = edge.grade.min(grades[to * count + from]);
                }
            }
        }
    }

    /// A weak link is left out if sound ones lead round it in two or three hops. The mesh stays as
    /// connected, and nobody relays for a neighbour that is about to leave. One that has asked for a
    /// detour stays, because the way round may be what has broken.
    fn drop_bypassed_links(&mut self, doubts: &[(Link, IpAddr)]) {
        let near = self.peers.iter().filter(|peer| peer.grade >= SOUND);
        let mut reached: Vec<Name> = near.clone().map(|peer| peer.link.address.into()).collect();
        if reached.len() == self.peers.len() {
            return;
        }
        reached.extend(near.flat_map(|peer| peer.sound_links().map(|edge| edge.to)));
        reached.sort_unstable();
        for peer in self.peers.iter_mut().filter(|peer| peer.grade < SOUND) {
            let is_bypassed =
                (peer.sound_links()).any(|edge| reached.binary_search(&edge.to).is_ok());
            peer.is_served = !is_bypassed || doubts.contains(&(peer.link, peer.link.address));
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
        let links = (self.served().enumerate())
            .flat_map(|(from, peer)| peer.sound_links().map(move |edge| (from, end(edge))));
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

    fn listens(&self, peer: &Peer<'_>, group: IpAddr) -> bool {
        let groups = &peer.hello.groups;
        groups.contains(&group) || groups.contains(&Fact::AllGroups.group(self.node.family))
    }

    /// Those that listen to `group`, or that relay for others.
    pub fn needy(&self, group: IpAddr) -> NeighborSet {
        self.slots_of(|peer| peer.standing.is_relay || self.listens(peer, group))
    }

    /// An estimate of the share of the mesh's nodes that listen to `group`.
    pub fn listening_share(&self, group: IpAddr) -> f64 {
        let listening = self.peers.iter().filter(|peer| self.listens(peer, group));
        (listening.count() as f64 + PRIOR_NEIGHBORS / 2.0)
            / (self.peers.len() as f64 + PRIOR_NEIGHBORS)
    }

    pub fn slots(&self) -> NeighborSet {
        self.slots_of(|_| true)
    }
}
