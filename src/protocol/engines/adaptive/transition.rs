//! Moves a flow from the backbone to its tree, node by node, as the tree is seen to work.
//!
//! A query gives each node an upstream. A node is *ready* once that upstream has promised to serve it, if
//! it needs the flow, and every neighbour that has its route through the node is ready too. So readiness
//! spreads from the far ends of the mesh back to the source. A node that is not ready yet still has the
//! flow from the backbone, because none of the nodes above it is ready either.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::backbone::planner::Planner;
use super::flow::Tree;
use super::{Adaptive, Timer};
use crate::protocol::engines::odmrp::TreeState;
use crate::protocol::node::Node;
use crate::protocol::node::airtime::slowness;
use crate::protocol::{Flow, Link, Time};
use crate::wire::{JoinQuery, Readiness, RouteRequest};

/// In query jitters: the time for the neighbours' copies of a query to come. A node then asks those that
/// it has not heard, and again after a pause that grows by the second each time, up to the third.
const FIRST_ASK: f64 = 6.0;
const PAUSE_GROWTH: f64 = 1.3;
const LONGEST_PAUSE: f64 = 200.0;
/// A neighbour is asked only this often if its silence may be the link's doing: it has said nothing
/// over a lossy link, or it has its route over one too weak for the backbone to serve.
const ASKS_OVER_LOSSY_LINK: u32 = 4;
/// Neighbours whose word is kept for one flow. The backbone serves no more.
const MAX_WORDS: usize = 64;

/// What a neighbour has said of its place in the tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Word {
    /// Its route is through another node, which waits for it.
    Elsewhere,
    /// Its route is through this node.
    Below,
    Ready,
}

impl Word {
    /// What the path in a neighbour's copy of a query tells.
    pub fn of_copy(node: &Node, query: &JoinQuery) -> Option<Self> {
        match query.path[..] {
            [] => None,
            [.., upstream, _] if Some(upstream) == node.identity() => Some(Self::Below),
            _ => Some(Self::Elsewhere),
        }
    }
}

/// It begins with the first query that a node hears after a time without a tree, or from another gateway.
pub struct Transition {
    originator: IpAddr,
    pub since: Time,
    pub is_ready: bool,
    words: BTreeMap<Link, Word>,
    asks: u32,
    /// When this node last sent word, or has word due.
    spoke_at: Option<Time>,
}

impl Transition {
    /// Keeps the one in `slot` if it is for this `tree`, and begins another if not.
    pub fn of<'a>(slot: &'a mut Option<Self>, tree: &TreeState, now: Time) -> &'a mut Self {
        let originator = tree.session.originator;
        slot.take_if(|old| old.originator != originator);
        slot.get_or_insert(Self {
            originator,
            since: now,
            is_ready: false,
            words: BTreeMap::new(),
            asks: 0,
            spoke_at: None,
        })
    }

    /// The neighbours that have left the backbone.
    pub fn ready_neighbors(&self) -> impl Iterator<Item = Link> {
        let ready = self.words.iter().filter(|(_, word)| **word == Word::Ready);
        ready.map(|(link, _)| *link)
    }

    fn note(&mut self, from: Link, word: Word) {
        if !self.is_ready && (self.words.len() < MAX_WORDS || self.words.contains_key(&from)) {
            let old = self.words.entry(from).or_insert(word);
            if *old != Word::Ready {
                *old = word;
            }
        }
    }

    /// The neighbours that this node waits for: those below it, and those that may be.
    fn awaited(&self, node: &Node, planner: &Planner) -> Vec<Link> {
        let is_early = self.asks < ASKS_OVER_LOSSY_LINK;
        let unheard = (planner.served())
            .filter(|link| !self.words.contains_key(link) && (is_early || node.is_sound(*link)));
        let below = self.words.iter().filter(|(link, word)| {
            **word == Word::Below && (is_early || !planner.slot(**link).is_empty())
        });
        // An earlier release sends no word, and leaves the backbone after this time.
        let waits_for_older = node.now < self.since + node.settings.first_packet_wait;
        let may_answer = |link: &Link| {
            node.estimate(*link).is_some_and(|estimate| {
                let one = estimate.neighbor;
                // One that has only just been met may not have said yet that it hears this node.
                one.is_alive(node.now)
                    && (one.is_symmetric() || is_early && !estimate.is_sure())
                    && (one.counts_frames() || waits_for_older)
            })
        };
        (unheard.chain(below.map(|(link, _)| *link)))
            .filter(may_answer)
            .collect()
    }

    fn pause(&self, node: &Node) -> Duration {
        let jitters = (FIRST_ASK * PAUSE_GROWTH.powf(self.asks.into())).min(LONGEST_PAUSE);
        (node.settings.query_jitter.mul_f64(jitters * slowness(node))).max(node.sample_interval)
    }

    fn speak(&mut self, node: &mut Node, tree: &Tree, mut awaited: Vec<Link>) {
        awaited.truncate(Readiness::MAX_AWAITED);
        self.spoke_at = Some(node.now);
        node.broadcast_soon(Readiness {
            session: tree.session,
            is_ready: self.is_ready,
            upstream: tree
                .upstream
                .filter(|_| !self.is_ready)
                .map(|link| link.address),
            awaited: awaited.iter().map(|link| link.address).collect(),
        });
    }
}

impl Adaptive {
    fn transition(&mut self, flow: Flow) -> Option<&mut Transition> {
        self.flows.get_mut(&flow)?.transition.as_mut()
    }

    /// A copy of the flow's query has come, and ODMRP has dealt with it.
    pub(super) fn note_copy(&mut self, node: &Node, flow: Flow, from: Link, word: Option<Word>) {
        if let Some(word) = word
            && let Some(tree) = self.mesh.tree(flow)
            && let Some(state) = self.state_of(node, flow)
        {
            Transition::of(&mut state.transition, &tree, node.now).note(from, word);
        }
    }

    pub(super) fn on_readiness(&mut self, node: &mut Node, from: Link, message: &Readiness) {
        let flow = Flow::of(&message.session);
        let is_us = |address| node.is_me(from.interface, address);
        let is_asked = message.awaited.iter().copied().any(is_us);
        let word = match message.upstream {
            _ if message.is_ready => Word::Ready,
            Some(upstream) if is_us(upstream) => Word::Below,
            _ => Word::Elsewhere,
        };
        let tree = Tree::of(&self.mesh, flow);
        match (self.transition(flow), tree) {
            (Some(transition), Some(tree)) => {
                transition.note(from, word);
                // Its own upstream waits for a node until that says otherwise.
                let has_news =
                    transition.is_ready || tree.has_chosen && tree.upstream != Some(from);
                let is_rested = (transition.spoke_at)
                    .is_none_or(|at| node.now - at > node.settings.query_jitter);
                if is_asked && has_news && is_rested {
                    transition.speak(node, &tree, Vec::new());
                }
                self.touched.push(flow);
            }
            // It has missed the query, and the neighbours answer with offers of theirs.
            _ if is_asked => {
                if let Some(requester) = node.identity() {
                    node.broadcast_soon(RouteRequest {
                        session: message.session,
                        requester,
                        price: None,
                    });
                }
            }
            _ => {}
        }
    }

    /// Sees whether this node has become ready, and if so says it.
    pub(super) fn follow_transition(&mut self, node: &mut Node, flow: Flow, tree: &Tree) {
        let state = self.flows.get_mut(&flow);
        let Some(transition) = state
            .and_then(|one| one.transition.as_mut())
            .filter(|one| !one.is_ready)
        else {
            return;
        };
        let has_listeners = tree
            .rule
            .as_ref()
            .is_some_and(|rule| !rule.interfaces.is_empty());
        let is_served = match tree.is_released {
            // Nodes that have only just met may have listeners that no Hello has told of.
            Some(is_released) => is_released || has_listeners,
            None => tree.is_acknowledged || !has_listeners && !node.is_member(flow),
        };
        if is_served
            && self.planner.knows_neighbors(node)
            && transition.awaited(node, &self.planner).is_empty()
        {
            transition.is_ready = true;
            transition.words.clear();
            self.timers.cancel((flow, Timer::Ask));
            if tree.is_released.is_none() {
                transition.speak(node, tree, Vec::new());
            }
        } else if !self.timers.is_set((flow, Timer::Ask)) {
            let at = node.now + transition.pause(node);
            self.timers.set((flow, Timer::Ask), at);
        }
    }

    pub(super) fn ask_for_readiness(&mut self, node: &mut Node, flow: Flow) {
        self.touched.push(flow);
        let state = self.flows.get_mut(&flow);
        let transition = state.and_then(|one| one.transition.as_mut());
        let (Some(transition), Some(tree)) = (transition, Tree::of(&self.mesh, flow)) else {
            return;
        };
        let mut awaited = transition.awaited(node, &self.planner);
        // Those below have had no time to become ready.
        awaited.retain(|link| transition.asks > 0 || !transition.words.contains_key(link));
        transition.asks += 1;
        if !awaited.is_empty() && tree.has_chosen && node.control.has_plenty(node.now) {
            transition.speak(node, &tree, awaited);
        }
    }
}
