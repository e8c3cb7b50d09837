//! EMCR (Vijayalakshmi and Sreenivas Rao): a tree for each source, along nodes that meet the
//! flow's constraints.

mod optimize;
mod request;
mod source;

use std::time::Duration;

use super::Trees;
use super::constraints::data_delay;
use super::context::{Context, Protocol, Timer};
use super::state::{Route, Tree};
use crate::protocol::node::Node;
use crate::protocol::{
    BitRate, BranchSettings, Flow, Forwarding, Gate, Link, Notice, Refusal, RouteView, Settings,
    Snapshot, Time,
};
use crate::wire::Message;
use crate::wire::tree::{Constraint, Demand, Needs, Status, Step, TreeId, TreeRefresh};
use request::Round;
use source::Source;

#[derive(Default)]
pub struct Emcr {
    /// Present where the flow enters the mesh.
    source: Option<Source>,
    /// The source's latest request.
    round: Option<Round>,
    /// The parent's last refresh named no other child.
    is_only_child: bool,
    /// An overheard branch that this node is about to move to.
    better: Option<Route>,
    reserved: BitRate,
    /// The parent has told that the source has stopped.
    has_ended: bool,
}

fn flow_of(id: TreeId) -> Flow {
    Flow {
        group: id.group,
        source: id.source.unwrap_or(id.group),
    }
}

/// How long a route lasts without word from its source.
fn lifetime(settings: &Settings) -> Duration {
    3 * (settings.emcr.request_interval).max(settings.emcr.tree_refresh_interval)
}

fn refusal(constraint: Constraint, needs: Needs) -> Refusal {
    match constraint {
        Constraint::Bandwidth => Refusal::Bandwidth {
            needed: BitRate::kbps(needs.bandwidth.unwrap_or(0).into()),
        },
        Constraint::Power => Refusal::Power {
            needed: f64::from(needs.power.unwrap_or(0)) / 100.0,
        },
        Constraint::Delay => Refusal::Delay {
            allowed: needs.delay.unwrap_or_default().into(),
        },
        Constraint::TimeLimit => Refusal::TimeLimit {
            allowed: needs.time_limit.unwrap_or_default().into(),
        },
    }
}

impl Context<'_, Emcr> {
    fn flow(&self) -> Flow {
        flow_of(self.tree.id)
    }

    fn reserve(&mut self, rate: BitRate) {
        let old = std::mem::replace(&mut self.tree.own.reserved, rate);
        self.node.bandwidth_in_use =
            BitRate(self.node.bandwidth_in_use.0.saturating_sub(old.0) + rate.0);
    }
}

impl Protocol for Emcr {
    const IS_PER_SOURCE: bool = true;

    fn branches(settings: &Settings) -> BranchSettings {
        settings.emcr.branches()
    }

    fn refresh_interval(settings: &Settings) -> Duration {
        settings.emcr.tree_refresh_interval
    }

    fn route_lifetime(settings: &Settings) -> Duration {
        lifetime(settings)
    }

    /// A member that has only heard why it cannot have the flow does not look for it.
    fn wants(context: &Context<'_, Self>) -> bool {
        let tree = &context.tree;
        context.node.is_member(context.flow()) && (tree.position.is_some() || tree.route.is_some())
    }

    fn demand(context: &Context<'_, Self>) -> Demand {
        let needs = context.tree.needs();
        let children = context.tree.downstream.values();
        let tightest = children.filter_map(|child| child.demand.budget).min();
        let ours = data_delay(context.node, needs, false);
        Demand {
            senders: None,
            budget: (needs.delay)
                .map(|most| tightest.map_or(most, |budget| budget.min(most) - ours)),
        }
    }

    fn is_over(context: &Context<'_, Self>) -> bool {
        context.tree.own.has_ended || context.tree.expires <= context.node.now
    }

    fn forward(context: &mut Context<'_, Self>) {
        let is_relaying = !context.tree.downstream.is_empty();
        let need = context.tree.needs().bandwidth.filter(|_| is_relaying);
        context.reserve(BitRate::kbps(need.unwrap_or(0).into()));
        let gate = context.source_gate().or(is_relaying.then_some(Gate::Open));
        let interfaces = context
            .tree
            .downstream
            .keys()
            .map(|link| link.interface)
            .collect();
        let jitter = context.node.settings.data_jitter;
        let (flow, rule) = (
            context.flow(),
            gate.map(|gate| Forwarding::broadcast(gate, interfaces, jitter)),
        );
        context.node.forward(flow, rule);
    }

    /// When the source stops, the whole tree goes at once, so no node need prune itself or look for another branch.
    fn withdraw(context: &mut Context<'_, Self>) {
        let is_ending = context.tree.is_root || context.tree.own.has_ended;
        if let Some(refresh) = context.refresh().filter(|_| is_ending) {
            if !std::mem::take(&mut context.tree.downstream).is_empty() {
                let status = Status::Ended;
                context
                    .node
                    .broadcast_soon(TreeRefresh { status, ..refresh });
            }
            context.forget_parent();
        }
        context.reserve(BitRate(0));
        let flow = context.flow();
        context.node.forward(flow, None);
    }

    fn on_flow_started(trees: &mut Trees<Self>, node: &mut Node, flow: Flow) {
        let id = Self::tree_of(flow);
        if trees.ensure(node, id) {
            trees.with(node, id, |context| context.become_source());
        } else {
            node.notice(Notice::Refused(flow, Refusal::FlowLimit));
        }
    }

    fn on_data(context: &mut Context<'_, Self>, _flow: Flow, at: Time) {
        if context.tree.is_root {
            let until = at + context.node.settings.source_timeout;
            context.tree.expires = context.tree.expires.max(until);
        }
    }

    fn on_flood(trees: &mut Trees<Self>, node: &mut Node, from: Link, message: Message) {
        if let Message::SourceRequest(request) = message {
            trees.on_source_request(node, from, request);
        }
    }

    fn on_timer(context: &mut Context<'_, Self>, timer: Timer) {
        match timer {
            Timer::Flood => context.advance(),
            Timer::FirstPackets => context.release_first_packets(),
            Timer::Relay => context.relay_request(),
            Timer::Choose => context.report_if_refused(),
            Timer::Optimize => context.optimize(),
            _ => {}
        }
    }

    fn on_step(context: &mut Context<'_, Self>, _from: Link, step: Step) {
        if let Step::Refused(constraint) = step {
            context.on_refused(constraint);
        }
    }

    /// The only way back may be through this node's own branch, so each child looks for itself.
    fn on_search_failed(context: &mut Context<'_, Self>) {
        context.dismiss(|_| true);
    }

    fn on_membership(context: &mut Context<'_, Self>) {
        if context.node.is_member(context.flow()) {
            context.report_if_refused();
        }
    }

    fn on_settings(context: &mut Context<'_, Self>) {
        context.retime_source();
    }

    fn on_refresh(context: &mut Context<'_, Self>, refresh: &TreeRefresh) {
        context.tree.own.is_only_child = refresh.downstream.len() == 1;
        let known = context
            .tree
            .position
            .as_ref()
            .map(|position| position.sequence);
        if refresh.status == Status::Ended {
            context.tree.own.has_ended = true;
        } else if known.is_none_or(|known| refresh.position.sequence.since(known) > 0) {
            // Only the source makes new numbers, so nodes cannot keep each other's entries alive.
            context.keep_for(lifetime(&context.node.settings));
        }
    }

    fn overhear(trees: &mut Trees<Self>, node: &mut Node, from: Link, refresh: &TreeRefresh) {
        trees.overhear(node, from, refresh);
    }

    fn describe(tree: &Tree<Self>, node: &Node, snapshot: &mut Snapshot) {
        let (flow, round) = (flow_of(tree.id), tree.own.round.as_ref());
        let blocked = round
            .and_then(Round::refusal)
            .filter(|_| !tree.is_placed() && node.is_member(flow));
        let parent = tree.upstream.and(tree.position.as_ref());
        snapshot.routes.push(RouteView {
            flow,
            originator: (tree.root().or(round.map(Round::root))).unwrap_or(flow.source),
            upstream: tree.upstream,
            hops: tree.hops(),
            downstream: tree.downstream.keys().copied().collect(),
            paths: parent
                .map(|parent| parent.path.clone())
                .into_iter()
                .collect(),
            refresh_interval: node.settings.emcr.tree_refresh_interval,
            refused: tree
                .own
                .source
                .as_ref()
                .map_or(blocked, |source| source.refused),
        });
    }
}
