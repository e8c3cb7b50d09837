//! Which way one flow travels at this node, and the rule that follows from that.

use std::net::IpAddr;
use std::ops::Deref;
use std::time::Duration;

use super::backbone::{links, senders};
use super::detours::Watch;
use super::promotion::Account;
use super::tree::Branches;
use super::{Adaptive, Timer};
use crate::protocol::engines::odmrp::{Mesh, TreeState};
use crate::protocol::node::Node;
use crate::protocol::node::airtime::broadcast_airtime;
use crate::protocol::node::traffic::Traffic;
use crate::protocol::{Flow, Forwarding, Gate, InterfaceSet, NeighborSet, Reason, Time};

/// A node counts on a tree for this many of the source's intervals after a query, and for the time
/// that a query takes to spread. If no other has come by then, the backbone is the safe way.
const LEASE: f64 = 1.25;
/// A relay of a tree starts to use it this part of `first-packet-wait` early. It heard the query after
/// the source sent it, and the source's held packets must not meet the backbone's budget here.
const RELAY_LEAD: f64 = 0.2;
/// The source of a heavy flow holds its packets for the tree. The other nodes leave the backbone this
/// part of `first-packet-wait` after they hear of that, which lets the packets on their way arrive.
const HEAVY_LAG: f64 = 0.2;
/// A new flow goes to every neighbour for this long, since any of them may have only just joined.
const NEW_FLOW: Duration = Duration::from_millis(300);
/// It stops sooner once its packets add up to this many µs of broadcasts. A fast flow would otherwise
/// spoil the Hellos and the query by which its tree is chosen.
const NEW_FLOW_AIRTIME: f64 = 7000.0;
/// A flow with no packets and no tree is forgotten after this long, as the data path forgets it.
const IDLE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Backbone,
    /// It is on the backbone until its tree is ready.
    TreeForming,
    Tree,
    /// It is on the backbone for a moment, round a break or as its tree ends.
    Detour,
}

/// What ODMRP knows of a flow's route, and what our mechanisms add to that.
pub struct Tree {
    route: TreeState,
    pub is_heavy: bool,
}

impl Tree {
    pub fn of(mesh: &Mesh, flow: Flow) -> Option<Self> {
        Some(Self {
            route: mesh.tree(flow)?,
            is_heavy: mesh.delivery(flow).is_some_and(Branches::is_heavy),
        })
    }
}

impl Deref for Tree {
    type Target = TreeState;
    fn deref(&self) -> &TreeState {
        &self.route
    }
}

#[derive(Default)]
pub struct FlowState {
    pub traffic: Traffic,
    pub enters_here: bool,
    /// When its packets were first counted.
    pub began_at: Option<Time>,
    /// When a query came after a time without a tree.
    tree_since: Option<Time>,
    pub detour_until: Time,
    /// The originator of a tree that is forgotten when the detour ends.
    pub ending: Option<IpAddr>,
    pub watch: Watch,
    /// This and the rest are for the source.
    pub account: Account,
    pub has_own_tree: bool,
    /// It has gone over its budget, and has no tree yet.
    pub is_capped: bool,
    pub held_at: Time,
}

impl FlowState {
    /// When this node starts and stops relying on `tree`.
    fn span_of(&self, node: &Node, tree: &Tree) -> Option<[Time; 2]> {
        let (interval, wait) = (
            node.settings.refresh_interval,
            node.settings.first_packet_wait,
        );
        let intervals = (node.settings.membership_time(interval)).div_duration_f64(interval);
        // Over a lossy link, a query that has not come was most likely lost. For a heavy flow the
        // backbone is no safe way.
        let lease = match tree.is_heavy || links::is_lossy(node, tree.asked) {
            true => tree.membership_time,
            false => tree.membership_time.mul_f64(LEASE / intervals) + wait,
        };
        let lead = if tree.rule.is_some() { RELAY_LEAD } else { 0.0 };
        let mut start = self.tree_since? + wait.mul_f64(1.0 - lead);
        if tree.is_heavy {
            start = start.min(tree.heard_at + wait.mul_f64(HEAVY_LAG));
        }
        Some([start, tree.heard_at + lease])
    }

    fn follow(&mut self, node: &Node, tree: Option<&Tree>) {
        if let Some(tree) = tree {
            self.tree_since.get_or_insert(tree.heard_at);
        }
        let span = tree.and_then(|tree| self.span_of(node, tree));
        if span.is_none_or(|[_, end]| node.now >= end) {
            self.tree_since = None;
        }
    }

    pub fn stage(&self, node: &Node, tree: Option<&Tree>) -> Stage {
        let has_formed = tree.and_then(|tree| {
            let by_time = || self.span_of(node, tree).map(|[start, _]| node.now >= start);
            tree.is_released.or_else(by_time)
        });
        match has_formed {
            _ if node.now < self.detour_until => Stage::Detour,
            Some(true) => Stage::Tree,
            Some(false) => Stage::TreeForming,
            None => Stage::Backbone,
        }
    }

    /// When `stage` will next change by itself, or the flow has been idle for long enough.
    fn next_change(&self, node: &Node, tree: Option<&Tree>) -> Option<Time> {
        let span = tree.and_then(|tree| self.span_of(node, tree));
        let idle_at = self.traffic.last_packet.max(self.held_at) + IDLE;
        let times = span
            .into_iter()
            .flatten()
            .chain([self.detour_until, idle_at]);
        let times = times.chain(self.began_at.map(|at| at + NEW_FLOW));
        times.filter(|at| *at > node.now).min()
    }

    pub fn is_new(&self, node: &Node) -> bool {
        let airtime = broadcast_airtime(node, self.traffic.packet_size.unwrap_or(0));
        self.began_at.is_none_or(|at| node.now < at + NEW_FLOW)
            && self.traffic.packets as f64 * airtime < NEW_FLOW_AIRTIME
    }

    /// `None` leaves the flow to its group's rule, which serves every neighbour.
    fn rule(
        &self,
        node: &Node,
        stage: Stage,
        tree: Option<&Tree>,
        needy: NeighborSet,
    ) -> Option<Forwarding> {
        let for_everyone = Some(senders::rule(node, NeighborSet::ALL));
        match (stage, tree) {
            (Stage::Tree, Some(tree)) => {
                let shut = Forwarding::broadcast(Gate::Shut, InterfaceSet::NONE, Duration::ZERO);
                tree.rule.clone().or(Some(shut))
            }
            // What is over the budget waits for the tree, and so does all of a heavy flow.
            (_, Some(tree)) if tree.is_released == Some(false) => {
                tree.rule.clone().filter(|_| tree.is_heavy)
            }
            (Stage::Detour, _) => for_everyone,
            // Its downstream neighbours may be neither listeners nor relays of the backbone.
            (_, Some(tree)) if tree.rule.is_some() => for_everyone,
            _ if self.enters_here || self.is_capped => for_everyone.filter(|_| self.is_capped),
            _ if self.is_new(node) => None,
            _ => Some(senders::rule(node, needy)),
        }
    }
}

impl Adaptive {
    /// Brings one flow's rule and timer up to date, or forgets the flow.
    pub(super) fn update(&mut self, node: &mut Node, flow: Flow) {
        if let Some(state) = self.flows.get_mut(&flow)
            && let Some(originator) = state.ending.take_if(|_| state.detour_until <= node.now)
            && (Tree::of(&self.mesh, flow)).is_some_and(|tree| tree.originator == originator)
        {
            self.mesh.forget(node, flow);
        }
        let tree = Tree::of(&self.mesh, flow);
        if tree.is_some() {
            self.state_of(node, flow);
        }
        let Some(state) = self.flows.get_mut(&flow) else {
            return node.forward(flow, tree.and_then(|tree| tree.route.rule));
        };
        let tree = tree.as_ref();
        state.follow(node, tree);
        match state.next_change(node, tree) {
            Some(at) => self.timers.set_by((flow, Timer::Change), at),
            None if tree.is_some() => {}
            None => {
                self.flows.remove(&flow);
                self.timers.cancel_all(flow);
                return node.forward(flow, None);
            }
        }
        if !self.planner.is_carrying() {
            return node.forward(flow, tree.and_then(|tree| tree.rule.clone()));
        }
        let stage = state.stage(node, tree);
        let is_wanted = self.planner.listeners.is_carried(flow.group, node.now);
        node.forward(
            flow,
            state
                .rule(node, stage, tree, self.planner.needy(flow.group))
                .filter(|_| is_wanted || stage == Stage::Tree),
        );
        if let Some(tree) = tree.filter(|tree| stage == Stage::Tree && tree.is_broken) {
            self.on_tree_broken(node, flow, tree.asked);
        }
    }

    pub(super) fn reason(&self, node: &Node, flow: Flow, state: &FlowState) -> Reason {
        match state.stage(node, Tree::of(&self.mesh, flow).as_ref()) {
            _ if !self.planner.is_carrying() => Reason::OlderNodes,
            _ if !self.planner.listeners.is_carried(flow.group, node.now) => Reason::Unwanted,
            Stage::Backbone if state.enters_here => state.why_no_tree(node),
            Stage::Backbone => Reason::NoTree,
            Stage::TreeForming => Reason::TreeForming,
            Stage::Tree => Reason::TreePays,
            Stage::Detour if state.ending.is_some() => Reason::TreeEnding,
            Stage::Detour => Reason::Detour,
        }
    }
}
