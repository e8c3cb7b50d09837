//! Which way one flow travels at this node, and the rule that follows from that.

use std::net::IpAddr;
use std::ops::Deref;
use std::time::Duration;

use super::backbone::planner::Planner;
use super::backbone::senders;
use super::detours::Watch;
use super::promotion::Account;
use super::transition::Transition;
use super::tree::Branches;
use super::{Adaptive, Timer};
use crate::protocol::engines::odmrp::{Mesh, TreeState};
use crate::protocol::node::Node;
use crate::protocol::node::airtime::broadcast_airtime;
use crate::protocol::node::traffic::Traffic;
use crate::protocol::{
    BROADCAST, Flow, Forwarding, Gate, InterfaceSet, Link, NeighborSet, Reason, Time,
};

/// A node counts on a tree for this many of the source's intervals after a query, and for the time
/// that a query takes to spread. If no other has come by then, the backbone is the safe way.
const LEASE: f64 = 1.25;
/// A flow that the backbone cannot carry waits for its tree to be ready for no more than this many
/// `first-packet-wait`s, and only until this part of `limits.held-packets` is held.
const LONGEST_HOLD: u32 = 4;
const FULLEST_HOLD: f64 = 0.75;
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
    pub transition: Option<Transition>,
    pub detour_until: Time,
    /// The originator of a tree that is forgotten when the detour ends.
    pub ending: Option<IpAddr>,
    pub watch: Watch,
    /// The neighbours that repair has chosen for unicast frames on the backbone.
    pub pushed: Vec<Link>,
    /// This and the rest are for the source.
    pub account: Account,
    pub has_own_tree: bool,
    /// It takes much of the backbone and a tree could take less, or it is a stream on a strained channel.
    pub is_crowding: bool,
    /// It has gone over its budget, and has no tree yet.
    pub is_capped: bool,
    pub held_at: Time,
    /// Its total of packets when they began to be held for its tree.
    pub held_from: Option<u64>,
}

impl FlowState {
    /// When this node stops relying on `tree`, unless another query comes. The source never does.
    fn lease_end(node: &Node, tree: &Tree) -> Option<Time> {
        let (interval, wait) = (
            node.settings.refresh_interval,
            node.settings.first_packet_wait,
        );
        let intervals = (node.settings.membership_time(interval)).div_duration_f64(interval);
        // Over a lossy link, a query that has not come was most likely lost. For a heavy flow the
        // backbone is no safe way.
        let lease = match tree.is_heavy || tree.asked.is_some_and(|link| !node.is_sound(link)) {
            true => tree.membership_time,
            false => tree.membership_time.mul_f64(LEASE / intervals) + wait,
        };
        tree.is_released.is_none().then_some(tree.heard_at + lease)
    }

    fn follow(&mut self, node: &Node, tree: Option<&Tree>) {
        let Some(tree) =
            tree.filter(|tree| Self::lease_end(node, tree).is_none_or(|end| node.now < end))
        else {
            (self.transition, self.held_from) = (None, None);
            return;
        };
        Transition::of(&mut self.transition, tree, node.now);
        if tree.is_heavy && tree.is_released.is_some() {
            self.held_from.get_or_insert(self.traffic.packets);
        }
    }

    fn hold_end(&self, node: &Node) -> Option<Time> {
        Some(self.transition.as_ref()?.since + LONGEST_HOLD * node.settings.first_packet_wait)
    }

    /// Whether a flow that the backbone cannot carry takes its tree before that is ready.
    fn cannot_wait(&self, node: &Node, tree: &Tree) -> bool {
        let is_late = self.hold_end(node).is_some_and(|end| node.now >= end);
        match self.held_from {
            Some(from) => {
                let held = self.traffic.packets.saturating_sub(from) as f64;
                is_late || held >= FULLEST_HOLD * node.settings.limits.held_packets as f64
            }
            None => tree.is_heavy && (is_late || tree.rule.is_some() && tree.is_acknowledged),
        }
    }

    pub fn stage(&self, node: &Node, tree: Option<&Tree>) -> Stage {
        match (&self.transition, tree) {
            _ if node.now < self.detour_until => Stage::Detour,
            (Some(transition), Some(tree))
                if transition.is_ready || self.cannot_wait(node, tree) =>
            {
                Stage::Tree
            }
            (Some(_), Some(_)) => Stage::TreeForming,
            _ => Stage::Backbone,
        }
    }

    /// When `stage` will next change by itself, or the flow has been idle for long enough.
    fn next_change(&self, node: &Node, tree: Option<&Tree>) -> Option<Time> {
        let times = [
            tree.and_then(|tree| Self::lease_end(node, tree)),
            self.hold_end(node),
            self.began_at.map(|at| at + NEW_FLOW),
            Some(self.detour_until),
            Some(self.traffic.last_packet.max(self.held_at) + IDLE),
        ];
        times
            .into_iter()
            .flatten()
            .filter(|at| *at > node.now)
            .min()
    }

    pub fn is_new(&self, node: &Node) -> bool {
        let airtime = broadcast_airtime(node, self.traffic.packet_size.unwrap_or(0));
        self.began_at.is_none_or(|at| node.now < at + NEW_FLOW)
            && self.traffic.packets as f64 * airtime < NEW_FLOW_AIRTIME
    }

    fn with_pushes(
        &self,
        node: &Node,
        planner: &Planner,
        flow: Flow,
        rule: Option<Forwarding>,
    ) -> Option<Forwarding> {
        if self.pushed.is_empty() || !planner.listeners.is_carried(flow, node.now) {
            return rule;
        }
        let mut rule = rule.unwrap_or_else(|| senders::rule(node, NeighborSet::ALL));
        if let Some(needy) = &mut rule.second_look {
            *needy = (self.pushed.iter()).fold(*needy, |set, link| set & !planner.slot(*link));
            rule.unicast.clone_from(&self.pushed);
        }
        Some(rule)
    }

    /// `None` leaves the flow to its group's rule.
    fn rule(
        &self,
        node: &Node,
        planner: &Planner,
        flow: Flow,
        tree: Option<&Tree>,
    ) -> Option<Forwarding> {
        let for_everyone = Some(senders::rule(node, NeighborSet::ALL));
        let closed = |gate| {
            Some(Forwarding::broadcast(
                gate,
                InterfaceSet::NONE,
                Duration::ZERO,
            ))
        };
        match (self.stage(node, tree), tree) {
            (Stage::Tree, Some(tree)) => tree.rule.clone().or(closed(Gate::Shut)),
            _ if !planner.listeners.is_carried(flow, node.now) => None,
            // What is over the budget waits for the tree, and so does all of a heavy flow.
            (Stage::TreeForming, Some(tree)) if tree.is_released.is_some() => {
                closed(Gate::Hold).filter(|_| tree.is_heavy)
            }
            (Stage::Detour, _) => for_everyone,
            // Its downstream neighbours may be neither listeners nor relays of the backbone.
            (_, Some(tree)) if tree.rule.is_some() => for_everyone,
            (Stage::TreeForming, _) => {
                let ready = self.transition.iter().flat_map(Transition::ready_neighbors);
                let ready = ready.fold(NeighborSet::NONE, |set, link| set | planner.slot(link));
                Some(senders::rule(node, !ready))
            }
            _ if self.enters_here || self.is_capped => for_everyone.filter(|_| self.is_capped),
            _ if self.is_new(node) => planner.audience.standing_rule(node, flow),
            _ => Some(senders::rule(node, planner.audience.needy(flow))),
        }
    }
}

impl Adaptive {
    /// Brings one flow's rule and timer up to date, or forgets the flow.
    pub(super) fn update(&mut self, node: &mut Node, flow: Flow) {
        if let Some(state) = self.flows.get_mut(&flow)
            && let Some(originator) = state.ending.take_if(|_| state.detour_until <= node.now)
            && (Tree::of(&self.mesh, flow))
                .is_some_and(|tree| tree.session.originator == originator)
        {
            self.mesh.forget(node, flow);
        }
        let tree = Tree::of(&self.mesh, flow);
        if tree.is_some() {
            self.state_of(node, flow);
        }
        let Some(state) = self.flows.get_mut(&flow) else {
            let rule = tree.and_then(|tree| tree.route.rule);
            return node.forward(
                flow,
                rule.or_else(|| self.planner.audience.standing_rule(node, flow)),
            );
        };
        let tree = tree.as_ref();
        state.follow(node, tree);
        match state.next_change(node, tree) {
            Some(at) => self.timers.set_by((flow, Timer::Change), at),
            None if tree.is_some() => {}
            None => {
                self.flows.remove(&flow);
                self.timers.cancel_all(flow);
                self.planner.set_between_ways(flow, false);
                return node.forward(flow, self.planner.audience.standing_rule(node, flow));
            }
        }
        if !self.planner.is_carrying() {
            self.planner.set_between_ways(flow, false);
            return node.forward(flow, tree.and_then(|tree| tree.rule.clone()));
        }
        if let Some(tree) = tree {
            self.follow_transition(node, flow, tree);
        }
        let Some(state) = self.flows.get(&flow) else {
            return;
        };
        let stage = state.stage(node, tree);
        if stage == Stage::Tree && tree.is_some_and(|tree| tree.is_released == Some(false)) {
            // That brings the flow here again.
            return self.mesh.release(node, flow);
        }
        let rule = state.rule(node, &self.planner, flow, tree);
        node.forward(flow, state.with_pushes(node, &self.planner, flow, rule));
        let is_forming = stage == Stage::TreeForming;
        (self.planner).set_between_ways(flow, tree.is_some() && stage != Stage::Tree);
        if (self.mesh.delivery(flow)).is_some_and(|one: &Branches| one.is_forming != is_forming) {
            (self.mesh).with_delivery(node, flow, |one: &mut Branches, _| {
                one.is_forming = is_forming
            });
        }
        if let Some(tree) = tree.filter(|tree| stage == Stage::Tree && tree.is_broken) {
            self.on_tree_broken(node, flow, tree.asked);
        }
    }

    /// Whether the flow is on the backbone here, and this node is its source or an elected relay.
    pub(super) fn relays_on_backbone(&self, node: &Node, flow: Flow) -> bool {
        let state = self.flows.get(&flow);
        let has_left = |transition: &Transition| transition.is_ready;
        (self.planner.is_relay()
            || self.planner.is_carrying() && state.is_some_and(|one| one.enters_here))
            && !state.is_some_and(|one| one.transition.as_ref().is_some_and(has_left))
            && self.planner.listeners.is_carried(flow, node.now)
    }

    pub(super) fn reason(&self, node: &Node, flow: Flow, state: &FlowState) -> Reason {
        match state.stage(node, Tree::of(&self.mesh, flow).as_ref()) {
            _ if flow.group == BROADCAST => Reason::Broadcast,
            _ if !self.planner.is_carrying() => Reason::OlderNodes,
            _ if !self.planner.listeners.is_carried(flow, node.now) => Reason::Unwanted,
            Stage::Backbone if state.enters_here => state.why_no_tree(node),
            Stage::Backbone => Reason::NoTree,
            Stage::TreeForming => Reason::TreeForming,
            Stage::Tree => Reason::TreePays,
            Stage::Detour if state.ending.is_some() => Reason::TreeEnding,
            Stage::Detour => Reason::Detour,
        }
    }
}
