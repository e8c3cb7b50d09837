//! The second engine: MAODV's shared trees and EMCR's source trees.
//!
//! Both look for a branch, graft it, refresh it and prune it in the same way, and the files beside
//! this one do that. `maodv` and `emcr` say where a tree is rooted, and what it carries.
//! This file sends each event to the tree that it concerns.

mod branch;
mod constraints;
mod context;
mod emcr;
mod floods;
mod maodv;
mod offers;
mod refresh;
mod retransmit;
mod search;
mod state;

use std::collections::BTreeMap;
use std::net::IpAddr;

pub use emcr::Emcr;
pub use maodv::Maodv;

use crate::protocol::node::Node;
use crate::protocol::node::engine::{Engine, LinkChange};
use crate::protocol::{Flow, FlowCounters, Link, Snapshot, Time};
use crate::wire::Message;
use crate::wire::tree::{Activation, Hop, HopAck, Reboot, Step, TreeId, TreeRefresh};
use context::{Context, Protocol, Shared};
use retransmit::Subject;
use state::Tree;

#[derive(Default)]
pub struct Trees<P> {
    trees: BTreeMap<TreeId, Tree<P>>,
    shared: Shared,
    has_told_of_reboot: bool,
}

impl<P: Protocol> Trees<P> {
    /// Runs `act` on a tree, if it has an entry, and then acts on whatever that changed.
    fn with(&mut self, node: &mut Node, id: TreeId, act: impl FnOnce(&mut Context<'_, P>)) {
        let Some(tree) = self.trees.get_mut(&id) else {
            return;
        };
        let shared = &mut self.shared;
        let mut context = Context { node, tree, shared };
        act(&mut context);
        if !context.settle() {
            self.trees.remove(&id);
        }
    }

    fn with_each(
        &mut self,
        node: &mut Node,
        chosen: impl Fn(&Tree<P>) -> bool,
        act: impl Fn(&mut Context<'_, P>),
    ) {
        let trees = self.trees.values().filter(|tree| chosen(tree));
        for id in trees.map(|tree| tree.id).collect::<Vec<_>>() {
            self.with(node, id, &act);
        }
    }

    /// Gives the tree an entry if it has none. False if the table is full.
    fn ensure(&mut self, node: &mut Node, id: TreeId) -> bool {
        if self.trees.len() >= node.settings.limits.flows && !self.trees.contains_key(&id) {
            node.over_limit("flows");
            return false;
        }
        self.trees.entry(id).or_insert_with(|| Tree::new(id));
        true
    }

    /// Draft section 9.13. It waits for a neighbour to tell, and precedes all else that is said to one.
    fn tell_of_reboot(&mut self, node: &mut Node) {
        if !self.has_told_of_reboot
            && let Some(originator) = node.identity()
        {
            self.has_told_of_reboot = true;
            node.broadcast(Reboot { originator });
        }
    }

    fn lose(&mut self, node: &mut Node, link: Link) {
        self.with_each(node, |tree| tree.uses(link), |context| context.lose(link));
    }

    fn on_activation(&mut self, node: &mut Node, from: Link, activation: Activation) {
        let Activation { tree, step, .. } = activation;
        if self.trees.contains_key(&tree) {
            self.with(node, tree, |context| context.on_step(from, step));
        } else if matches!(step, Step::Graft { .. } | Step::Lead(_)) {
            self.shared
                .retransmitter
                .tell(node, tree, from, Step::Dismiss);
        }
    }

    fn on_refresh(&mut self, node: &mut Node, from: Link, refresh: &TreeRefresh) {
        let id = refresh.tree;
        let upstream = |trees: &Self| trees.trees.get(&id).and_then(|tree| tree.upstream);
        if upstream(self) == Some(from) {
            return self.with(node, id, |context| context.on_refresh(from, refresh));
        }
        P::overhear(self, node, from, refresh);
        let retransmitter = &self.shared.retransmitter;
        if refresh::lists_us(node, from, refresh)
            && upstream(self) != Some(from)
            && !retransmitter.is_busy(id, from)
        {
            self.shared.retransmitter.tell(node, id, from, Step::Prune);
        }
    }
}

/// The tree that a message is about, and the neighbour that it is for. `None` for the mesh's messages.
fn addressing(message: &Message) -> Option<(TreeId, Option<Hop>)> {
    match message {
        Message::SourceRequest(request) => Some((request.tree, None)),
        Message::JoinRequest(request) => Some((request.tree, request.hop)),
        Message::JoinOffer(offer) => Some((offer.tree, Some(offer.hop))),
        Message::Activation(activation) => Some((activation.tree, Some(activation.hop))),
        Message::TreeRefresh(refresh) => Some((refresh.tree, None)),
        Message::GroupHello(hello) => Some((hello.tree(), None)),
        _ => None,
    }
}

impl<P: Protocol> Engine for Trees<P> {
    fn on_message(&mut self, node: &mut Node, from: Link, message: Message) {
        self.tell_of_reboot(node);
        let (id, hop) = match (&message, addressing(&message)) {
            (Message::HopAck(HopAck(hop)), _) => {
                return self.shared.retransmitter.on_ack(node, from, *hop);
            }
            (Message::Reboot(_), _) => return self.lose(node, from),
            (_, Some((id, hop))) if id.source.is_some() == P::IS_PER_SOURCE => (id, hop),
            _ => return node.heard_other_protocol(from),
        };
        if !node.routes_group(id.group) {
            return;
        }
        let ours = hop.filter(|hop| node.is_me(from.interface, hop.to));
        if let Some(hop) = ours {
            let to = from.address;
            node.send(from.interface, HopAck(Hop { to, ..hop }));
        }
        match message {
            Message::JoinRequest(request) => self.on_request(node, from, request),
            Message::JoinOffer(offer) if ours.is_some() => self.on_offer(node, from, offer),
            Message::JoinOffer(offer) => self.shared.retransmitter.overhear(from, &offer),
            Message::Activation(step) if ours.is_some() => self.on_activation(node, from, step),
            Message::Activation(_) => {}
            Message::TreeRefresh(refresh) => self.on_refresh(node, from, &refresh),
            message => P::on_flood(self, node, from, message),
        }
    }

    fn on_timer(&mut self, node: &mut Node) {
        self.shared.floods.expire(node.now);
        while let Some(key) = self.shared.retransmitter.next_failure(node) {
            if key.subject == Subject::Link {
                self.with(node, key.tree, |context| context.on_unanswered(key.link));
            }
        }
        while let Some((id, timer)) = self.shared.timers.pop_due(node.now) {
            self.with(node, id, |context| context.fire(timer));
        }
    }

    fn next_deadline(&self) -> Option<Time> {
        let Shared {
            timers,
            retransmitter,
            ..
        } = &self.shared;
        let deadlines = [timers.next_deadline(), retransmitter.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    fn on_flow_started(&mut self, node: &mut Node, flow: Flow) {
        P::on_flow_started(self, node, flow);
    }

    fn on_counters(&mut self, node: &mut Node, flow: Flow, counters: &FlowCounters) {
        self.with(node, P::tree_of(flow), |context| {
            if P::IS_PER_SOURCE && context.tree.is_root && !counters.enters_here {
                // Another gateway has taken the flow over.
                context.tree.expires = context.node.now;
                return;
            }
            context.on_data(counters.last_packet);
            P::on_data(context, flow, counters.last_packet);
        });
    }

    fn on_membership(&mut self, node: &mut Node, group: IpAddr) {
        let shared = TreeId {
            group,
            source: None,
        };
        if !P::IS_PER_SOURCE && node.members.contains_key(&group) && node.routes_group(group) {
            self.ensure(node, shared);
        }
        let of_group = self.trees.range(shared..).map(|(id, _)| *id);
        for id in of_group
            .take_while(|id| id.group == group)
            .collect::<Vec<_>>()
        {
            self.with(node, id, |context| {
                context.hasten_search();
                P::on_membership(context);
            });
        }
    }

    fn on_link(&mut self, node: &mut Node, link: Link, change: LinkChange) {
        self.tell_of_reboot(node);
        match change {
            LinkChange::Found => self.shared.floods.welcome(node, link),
            LinkChange::Lost => self.lose(node, link),
            LinkChange::Signal | LinkChange::Counted | LinkChange::Started => {}
        }
    }

    fn on_settings(&mut self, node: &mut Node) {
        self.with_each(node, |_| true, P::on_settings);
        for group in node.members.keys().copied().collect::<Vec<_>>() {
            self.on_membership(node, group);
        }
    }

    fn describe(&self, node: &Node, snapshot: &mut Snapshot) {
        (self.trees.values()).for_each(|tree| P::describe(tree, node, snapshot));
    }
}
