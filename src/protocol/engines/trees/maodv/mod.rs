//! MAODV (draft-ietf-manet-maodv-00): one tree a group, rooted at its leader, that every source shares.

mod leader;
mod senders;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::Trees;
use super::context::{Context, Protocol, Timer};
use super::state::Tree;
use crate::protocol::node::Node;
use crate::protocol::{BranchSettings, Flow, Link, RouteView, Settings, Snapshot, Time, TreeView};
use crate::wire::Message;
use crate::wire::tree::{Demand, JoinRequest, Step};
use leader::Leader;
use senders::Sender;

#[derive(Default)]
pub struct Maodv {
    /// The entry of the draft's group leader table.
    leader: Option<Leader>,
    last_hello: Time,
    /// The sources whose flows enter the mesh here.
    senders: BTreeMap<IpAddr, Sender>,
    /// The sources that have a rule of their own in the data path.
    ruled: BTreeSet<IpAddr>,
    /// Since when this node has been on the tree.
    attached_at: Option<Time>,
}

impl Context<'_, Maodv> {
    fn is_member(&self) -> bool {
        self.node.members.contains_key(&self.tree.id.group)
    }
}

impl Protocol for Maodv {
    const IS_PER_SOURCE: bool = false;

    fn branches(settings: &Settings) -> BranchSettings {
        settings.maodv.branches()
    }

    fn refresh_interval(settings: &Settings) -> Duration {
        settings.maodv.group_hello_interval
    }

    /// The draft's MTREE_BUILD.
    fn route_lifetime(settings: &Settings) -> Duration {
        4 * settings.maodv.branches().reply_wait
    }

    fn wants(context: &Context<'_, Self>) -> bool {
        context.is_member() || !context.tree.own.senders.is_empty()
    }

    fn demand(context: &Context<'_, Self>) -> Demand {
        let has_member = context.is_member()
            || (context.tree.downstream.values()).any(|child| child.demand.receives());
        let senders = (!has_member).then(|| {
            context
                .sources()
                .take(Demand::MAX_SENDERS + 1)
                .collect::<Vec<_>>()
        });
        Demand {
            // With too many to name, the branch carries everything.
            senders: senders.filter(|senders| senders.len() <= Demand::MAX_SENDERS),
            budget: None,
        }
    }

    fn is_over(context: &Context<'_, Self>) -> bool {
        !context.is_wanted()
            && !context.tree.is_placed()
            && context.tree.expires <= context.node.now
    }

    fn forward(context: &mut Context<'_, Self>) {
        context.update_rules();
    }

    fn withdraw(context: &mut Context<'_, Self>) {
        context.withdraw_rules();
    }

    fn on_flow_started(trees: &mut Trees<Self>, node: &mut Node, flow: Flow) {
        trees.add_sender(node, flow);
    }

    fn on_data(context: &mut Context<'_, Self>, flow: Flow, at: Time) {
        context.keep_sender(flow.source, at);
    }

    fn on_flood(trees: &mut Trees<Self>, node: &mut Node, from: Link, message: Message) {
        if let Message::GroupHello(hello) = message {
            trees.on_group_hello(node, from, hello);
        }
    }

    fn on_timer(context: &mut Context<'_, Self>, timer: Timer) {
        match timer {
            Timer::Flood => context.send_group_hello(),
            Timer::Choose => context.finish_merge(),
            Timer::FirstPackets => context.expire_senders(),
            _ => {}
        }
    }

    fn on_step(context: &mut Context<'_, Self>, from: Link, step: Step) {
        match step {
            Step::Lead(demand) => context.on_handover(from, Some(demand)),
            Step::Resign => context.on_handover(from, None),
            _ => {}
        }
    }

    fn on_search_failed(context: &mut Context<'_, Self>) {
        context.find_leader(None);
    }

    fn on_membership(context: &mut Context<'_, Self>) {
        if context.tree.is_root && !context.is_member() {
            context.find_leader(None);
        }
    }

    fn on_settings(context: &mut Context<'_, Self>) {
        if context.tree.is_root {
            context.set_soon(Timer::Flood, Self::refresh_interval(&context.node.settings));
        }
    }

    fn on_request(context: &mut Context<'_, Self>, request: &JoinRequest) {
        context.defer_to(request);
    }

    fn toward_root(tree: &Tree<Self>, now: Time) -> Option<Link> {
        tree.own
            .leader
            .filter(|leader| leader.expires > now)
            .map(|leader| leader.link)
    }

    fn would_lead(context: &Context<'_, Self>) -> bool {
        context.is_member()
    }

    fn describe(tree: &Tree<Self>, node: &Node, snapshot: &mut Snapshot) {
        let group = tree.id.group;
        let heard_of = tree.own.leader.map(|leader| leader.address);
        let downstream: Vec<Link> = tree.downstream.keys().copied().collect();
        snapshot
            .routes
            .extend(tree.own.senders.keys().map(|&source| RouteView {
                flow: Flow { group, source },
                originator: node.identity().unwrap_or(source),
                upstream: None,
                hops: 0,
                downstream: tree.receivers().collect(),
                paths: Vec::new(),
                refresh_interval: node.settings.maodv.group_hello_interval,
                refused: None,
            }));
        snapshot.trees.push(TreeView {
            group,
            leader: if tree.is_placed() {
                tree.root()
            } else {
                heard_of
            },
            is_leader: tree.is_root,
            upstream: tree.upstream,
            downstream,
            hops: tree.hops(),
        });
    }
}
