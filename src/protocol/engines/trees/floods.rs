//! The floods lately heard: so that each is passed on once, within the limits, and can be answered.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::Trees;
use super::context::Protocol;
use super::offers::Merit;
use crate::protocol::node::Node;
use crate::protocol::node::rate_limit::QueryLimits;
use crate::protocol::{Link, Time};
use crate::wire::Sequence;
use crate::wire::tree::TreeId;

/// The draft's BCAST_ID_SAVE. Floods are told apart and never ordered, so a restart needs no care.
const MEMORY: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FloodId {
    tree: TreeId,
    originator: IpAddr,
    sequence: u16,
    is_from_root: bool,
}

impl FloodId {
    pub fn of_root(tree: TreeId, originator: IpAddr, sequence: Sequence) -> Self {
        Self {
            is_from_root: true,
            ..Self::of_request(tree, originator, sequence)
        }
    }

    pub fn of_request(tree: TreeId, originator: IpAddr, sequence: Sequence) -> Self {
        Self {
            tree,
            originator,
            sequence: sequence.0,
            is_from_root: false,
        }
    }
}

#[derive(Default)]
pub struct Flood {
    /// The way back to the requester, once this node has answered or passed the request on.
    pub back: Option<Link>,
    /// The best offer that has come for it.
    pub best: Option<Merit>,
}

#[derive(Default)]
pub struct Floods {
    heard: BTreeMap<FloodId, Flood>,
    /// When each is forgotten.
    order: VecDeque<(Time, FloodId)>,
    limits: QueryLimits,
    /// New neighbours, and until when their Hellos need not list this node.
    newcomers: BTreeMap<Link, Time>,
}

impl Floods {
    pub fn get(&mut self, id: FloodId) -> Option<&mut Flood> {
        self.heard.get_mut(&id)
    }

    pub fn welcome(&mut self, node: &Node, link: Link) {
        self.newcomers
            .retain(|link, until| *until > node.now && node.neighbors.get(*link).is_some());
        self.newcomers
            .insert(link, node.now + node.settings.hello_interval / 2);
    }

    /// Whether `link` may work both ways. Floods from other links would leave routes that lead nowhere.
    pub fn is_usable(&self, node: &Node, link: Link) -> bool {
        let is_new = self
            .newcomers
            .get(&link)
            .is_some_and(|&until| until > node.now);
        node.neighbors.get(link).is_some_and(|neighbor| {
            (is_new || neighbor.hello.is_none() || neighbor.is_symmetric())
                && !node.neighbors.is_blacklisted(link, node.now)
        })
    }

    pub fn expire(&mut self, now: Time) {
        while let Some((_, id)) = self.order.pop_front_if(|(at, _)| *at <= now) {
            self.heard.remove(&id);
        }
    }

    /// Trees bound the floods that are `privileged`, which have the second half of the table to themselves.
    pub fn remember(&mut self, node: &mut Node, id: FloodId, privileged: bool) -> bool {
        self.expire(node.now);
        let half = (4 * node.settings.limits.flows).max(256);
        if self.heard.len() >= half << u8::from(privileged) {
            node.over_limit("flows");
            return false;
        }
        // With long waits a flood lasts longer, and its last copies must not start it again.
        let spread = node.settings.query_jitter * u32::from(node.settings.hop_limit);
        let wait = (node.settings.maodv.branches().reply_wait)
            .max(node.settings.emcr.branches().reply_wait);
        if self.heard.insert(id, Flood::default()).is_none() {
            self.order
                .push_back((node.now + MEMORY.max(spread + wait), id));
        }
        true
    }
}

#[derive(PartialEq, Eq)]
pub enum Copy {
    First,
    Later,
}

impl<P: Protocol> Trees<P> {
    /// Notes a copy of a flood. `None` if it is to be ignored.
    pub(super) fn admit(&mut self, node: &mut Node, from: Link, id: FloodId) -> Option<Copy> {
        if node.identity() == Some(id.originator) || !self.shared.floods.is_usable(node, from) {
            return None;
        }
        let (now, floods) = (node.now, &mut self.shared.floods);
        if floods.heard.contains_key(&id) {
            return Some(Copy::Later);
        }
        let tree = self.trees.get_mut(&id.tree).filter(|_| id.is_from_root);
        let is_running = tree.as_ref().is_some_and(|tree| {
            tree.root() == Some(id.originator)
                && (tree.last_packet).is_some_and(|at| now - at < node.settings.source_timeout)
        });
        let rounds = tree.map(|tree| &mut tree.rounds);
        let is_within_rates = (floods.limits).admit(node, from, id.originator, rounds, is_running);
        (is_within_rates && floods.remember(node, id, is_running)).then_some(Copy::First)
    }
}
