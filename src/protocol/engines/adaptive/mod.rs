//! Our own variant, `adaptive`. `docs/adaptive.md` explains it.
//!
//! A flow travels on the `backbone`, or on a `tree` that ODMRP builds with our mechanisms. This engine
//! passes events on to both, decides which flows get a tree, and has the last word on each flow's rule.

mod backbone;
mod detours;
mod flow;
mod promotion;
pub mod repair;
pub mod sharing;
mod source;
mod transition;
pub mod tree;

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::odmrp::Mesh;
use crate::protocol::node::Node;
use crate::protocol::node::engine::{Carriage, Engine, HelloExtras, LinkChange};
use crate::protocol::node::timers::Timers;
use crate::protocol::{BROADCAST, Flow, FlowCounters, Link, Snapshot, Time};
use crate::wire::{Hello, JoinQuery, Message};
use backbone::planner::Planner;
use backbone::roll_call::{self, RollCall, is_roll_call};
use flow::FlowState;
use transition::Word;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The flow's way may change, or it may be forgotten.
    #[default]
    Change,
    Silence,
    /// Half a detour has passed, and shows whether a link is gone.
    Verdict,
    /// Neighbours have yet to say that they are ready for the flow's tree.
    Ask,
}

pub struct Adaptive {
    mesh: Mesh,
    planner: Planner,
    roll_call: RollCall,
    flows: BTreeMap<Flow, FlowState>,
    /// Flows that have a rule because a listener has named their source, though they may never send.
    named: Vec<Flow>,
    timers: Timers<(Flow, Timer)>,
    /// Flows whose rules may have to change.
    touched: Vec<Flow>,
}

impl Adaptive {
    pub fn new(mesh: Mesh) -> Self {
        Self {
            mesh,
            planner: Planner::default(),
            roll_call: RollCall::default(),
            flows: BTreeMap::new(),
            named: Vec::new(),
            timers: Timers::default(),
            touched: Vec::new(),
        }
    }

    /// Withdraws the backbone, and gives the trees to run by themselves.
    pub fn stop(mut self, node: &mut Node) -> Mesh {
        self.planner.withdraw(node);
        for flow in self.flows.into_keys().chain(self.named) {
            node.forward(flow, self.mesh.tree(flow).and_then(|tree| tree.rule));
        }
        self.mesh
    }

    /// Makes it if it is new. `None` if the table is full, or the group is not carried.
    fn state_of(&mut self, node: &Node, flow: Flow) -> Option<&mut FlowState> {
        if !self.flows.contains_key(&flow) {
            // There is room for every route, and for as many flows without one.
            if self.flows.len() >= 2 * node.settings.limits.flows || !node.carries_group(flow.group)
            {
                return None;
            }
            self.touched.push(flow);
        }
        Some(self.flows.entry(flow).or_default())
    }

    fn on_query(&mut self, node: &mut Node, from: Link, query: JoinQuery) {
        if roll_call::betrays_older_node(&query)
            && let Some(neighbor) = node
                .neighbors
                .get_mut(from)
                .filter(|one| one.hello.is_none())
            && !std::mem::replace(&mut neighbor.needs_queries, true)
        {
            self.planner.plan_now();
        }
        if is_roll_call(&query) {
            self.roll_call.pass_on(node, &query);
        } else if !self.end_if_orphaned(node, &query.session) {
            let (flow, word) = (Flow::of(&query.session), Word::of_copy(node, &query));
            self.mesh.on_message(node, from, query.into());
            self.note_copy(node, flow, from, word);
        }
    }
}

impl Engine for Adaptive {
    fn on_message(&mut self, node: &mut Node, from: Link, message: Message) {
        match message {
            Message::Detour(detour) if self.planner.is_carrying() => {
                self.on_detour(node, from, detour)
            }
            Message::Readiness(word) if self.planner.is_carrying() => {
                self.on_readiness(node, from, &word)
            }
            Message::Detour(_) | Message::Readiness(_) => {}
            Message::JoinQuery(query) => self.on_query(node, from, query),
            Message::JoinReply(reply) if self.end_if_orphaned(node, &reply.session) => {}
            Message::RouteError(error) => {
                let is_cut_off = error.next_hop.is_none();
                self.note_break(node, Flow::of(&error.session), is_cut_off);
                self.mesh.on_message(node, from, error.into());
            }
            message => self.mesh.on_message(node, from, message),
        }
    }

    fn on_hello(&mut self, node: &mut Node, from: Link, hello: &Hello) {
        if let Some(neighbor) = node.neighbors.get_mut(from) {
            neighbor.needs_queries = hello.standing.is_none();
        }
        self.planner.on_hello(node, from, hello);
    }

    fn prepare_hello(&mut self, node: &mut Node) -> HelloExtras {
        self.planner.prepare_hello(node)
    }

    fn on_new_traffic(&mut self, node: &mut Node) {
        self.planner.quicken_hellos(node);
    }

    fn on_timer(&mut self, node: &mut Node) {
        self.mesh.on_timer(node);
        while let Some((flow, timer)) = self.timers.pop_due(node.now) {
            match timer {
                Timer::Change => self.touched.push(flow),
                Timer::Silence if self.planner.is_carrying() => self.on_silence(node, flow),
                Timer::Silence => {}
                Timer::Ask => self.ask_for_readiness(node, flow),
                Timer::Verdict => self.judge_suspects(node, flow),
            }
        }
    }

    fn next_deadline(&self) -> Option<Time> {
        let own = [self.timers.next_deadline(), self.planner.next_deadline()];
        own.into_iter()
            .flatten()
            .chain(self.mesh.next_deadline())
            .min()
    }

    fn on_flow_started(&mut self, node: &mut Node, flow: Flow) {
        if self.planner.is_carrying() {
            self.on_over_budget(node, flow);
        } else if flow.group != BROADCAST {
            self.mesh.on_flow_started(node, flow);
        }
    }

    fn on_counters(&mut self, node: &mut Node, flow: Flow, counters: &FlowCounters) {
        self.mesh.on_counters(node, flow, counters);
        let is_carrying = self.planner.is_carrying();
        let Some(state) = self.state_of(node, flow) else {
            return;
        };
        state.enters_here = counters.enters_here;
        let was_new = state.is_new(node);
        let Some(new) = state.traffic.update(node, counters) else {
            return;
        };
        if was_new {
            state.began_at.get_or_insert(node.now);
            self.touched.push(flow);
        }
        node.load.count(node.now, new.airtime);
        if flow.group == BROADCAST {
            return;
        }
        if self.planner.listeners.note_traffic(flow.group, node.now) {
            self.planner.plan_soon();
        }
        match is_carrying {
            false => {}
            true if counters.enters_here => {
                self.roll_call.call_if_due(node);
                self.weigh_tree(node, flow, new.packets);
            }
            true => self.watch_silence(node, flow),
        }
    }

    fn on_membership(&mut self, node: &mut Node, group: IpAddr) {
        self.mesh.on_membership(node, group);
        self.planner.on_membership(node, group);
    }

    fn on_link(&mut self, node: &mut Node, link: Link, change: LinkChange) {
        self.mesh.on_link(node, link, change);
        match change {
            LinkChange::Found | LinkChange::Lost => self.planner.on_topology_change(node),
            LinkChange::Counted => self.planner.on_counted(node, link),
            LinkChange::Started | LinkChange::Signal => {}
        }
    }

    fn on_settings(&mut self, node: &mut Node) {
        self.mesh.on_settings(node);
        for group in node.members.keys() {
            self.planner.on_membership(node, *group);
        }
        self.planner.plan_now();
    }

    fn settle(&mut self, node: &mut Node) {
        if self.planner.settle(node) {
            let named = Vec::from_iter(self.planner.audience.named_flows());
            self.touched
                .extend(std::mem::replace(&mut self.named, named));
            self.touched
                .extend(self.named.iter().chain(self.flows.keys()));
        }
        loop {
            self.touched.append(&mut self.mesh.take_touched());
            let Some(flow) = self.touched.pop() else {
                return;
            };
            self.follow_own_tree(node, flow);
            self.update(node, flow);
        }
    }

    fn carriage(&self, node: &Node, flow: Flow) -> Option<Carriage> {
        match self.relays_on_backbone(node, flow) {
            true => Some(Carriage::Backbone),
            false => self.mesh.carriage(node, flow),
        }
    }

    fn dependants(&self, node: &Node, flow: Flow) -> Vec<Link> {
        match self.relays_on_backbone(node, flow) {
            true => self.planner.needy(flow),
            false => self.mesh.dependants(node, flow),
        }
    }

    fn upstream(&self, flow: Flow) -> Option<(Link, u8)> {
        self.mesh.upstream(flow)
    }

    fn push_to(&mut self, flow: Flow, neighbors: Vec<Link>) {
        if let Some(state) = self.flows.get_mut(&flow) {
            state.pushed = neighbors;
            self.touched.push(flow);
        }
    }

    fn has_older_nodes(&self) -> bool {
        self.planner.has_older_nodes()
    }

    fn routes(&self) -> usize {
        self.mesh.routes()
    }

    fn describe(&self, node: &Node, snapshot: &mut Snapshot) {
        self.mesh.describe(node, snapshot);
        snapshot.is_relay |= self.planner.is_relay();
        let listeners = &self.planner.listeners;
        (snapshot.listened).extend(
            listeners
                .groups()
                .into_iter()
                .map(|group| (group, listeners.is_wanted(group))),
        );
        for (flow, state) in &self.flows {
            snapshot.ways.insert(*flow, self.reason(node, *flow, state));
        }
    }
}
