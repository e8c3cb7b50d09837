//! ODMRP: sources flood Join Queries, members answer with Join Replies, and whoever a reply
//! passes through relays the group's packets.
//!
//! This file sends each event to the route that it concerns. What the variants add is in `mechanisms`.

mod forwarding;
mod mechanisms;
mod query;
mod reply;
mod report;
mod route;
mod source;
mod traffic;
mod upstream;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::engine::{Engine, LinkChange};
use super::node::Node;
use super::rate_limit::{BURST, Bucket, Buckets};
use super::timers::Timers;
use super::{Flow, FlowCounters, Link, Notice, Refusal, Snapshot, Time, is_routable_group};
use crate::wire::{JoinQuery, Message, Session};
use forwarding::GroupFlags;
use route::Route;

/// In routes.
const CROWD: usize = 256;
/// One small Hello has every route offered, so offers to newcomers are kept to one in this time.
const WELCOME_COST: Duration = Duration::from_millis(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Expire,
    Refresh,
    FirstPackets,
    Feedback,
    Relay,
    Reply,
    Ack,
    Silence,
    Offer,
    Repair,
    Review,
}

impl Timer {
    const ALL: [Self; 11] = {
        use Timer::*;
        [
            Expire,
            Refresh,
            FirstPackets,
            Feedback,
            Relay,
            Reply,
            Ack,
            Silence,
            Offer,
            Repair,
            Review,
        ]
    };
}

#[derive(Default)]
pub struct Mesh {
    routes: BTreeMap<Flow, Box<Route>>,
    timers: Timers<(Flow, Timer)>,
    flags: GroupFlags,
    originators: Buckets<IpAddr>,
    welcomes: Bucket,
}

/// One route, with all that acting on it takes. Each file of this module adds its own methods.
struct Context<'a> {
    /// The route is one of very many and carries no data, as made-up ones are, so it keeps little.
    is_lean: bool,
    node: &'a mut Node,
    route: &'a mut Route,
    timers: &'a mut Timers<(Flow, Timer)>,
    flags: &'a mut GroupFlags,
}

impl Context<'_> {
    fn set(&mut self, timer: Timer, at: Time) {
        self.timers.set((self.route.flow, timer), at);
    }

    fn set_by(&mut self, timer: Timer, at: Time) {
        self.timers.set_by((self.route.flow, timer), at);
    }

    fn cancel(&mut self, timer: Timer) {
        self.timers.cancel((self.route.flow, timer));
    }

    fn is_set(&self, timer: Timer) -> bool {
        self.timers.is_set((self.route.flow, timer))
    }

    fn fire(&mut self, timer: Timer) {
        match timer {
            Timer::Expire => self.expire_downstream(),
            Timer::Refresh => self.originate(),
            Timer::FirstPackets => self.release_first_packets(),
            Timer::Feedback => self.weigh_feedback(),
            Timer::Relay => self.relay_query(),
            Timer::Reply => self.send_reply(),
            Timer::Ack => self.on_ack_timeout(),
            Timer::Silence => self.on_silence(),
            Timer::Offer => self.offer_route(),
            Timer::Repair => self.finish_local_repair(),
            Timer::Review => self.review(),
        }
    }

    fn on_link(&mut self, link: Link, change: LinkChange) {
        match change {
            LinkChange::Found => {}
            LinkChange::Started => self.welcome(link),
            LinkChange::Signal => self.on_fading(link),
            LinkChange::Lost => {
                self.lose_downstream(link);
                self.lose_candidate(link);
            }
        }
        self.report_topology_change(change);
    }
}

fn flow_of(session: &Session) -> Flow {
    Flow {
        group: session.group,
        source: session.source,
    }
}

impl Mesh {
    /// Runs `act` on a flow's route, if it has one, and then brings the data path up to date.
    fn with(&mut self, node: &mut Node, flow: Flow, act: impl FnOnce(&mut Context<'_>)) {
        let is_crowded = self.routes.len() > CROWD;
        let Some(route) = self.routes.get_mut(&flow) else {
            return;
        };
        let mut context = Context {
            is_lean: is_crowded && !route.is_running(node.now),
            node,
            route,
            timers: &mut self.timers,
            flags: &mut self.flags,
        };
        act(&mut context);
        if context.route.expires > context.node.now {
            context.leave_if_idle();
            context.schedule_review();
            context.update_forwarding();
        } else {
            context.withdraw();
            Timer::ALL
                .into_iter()
                .for_each(|timer| context.cancel(timer));
            self.routes.remove(&flow);
        }
    }

    fn with_each(
        &mut self,
        node: &mut Node,
        chosen: impl Fn(&Route) -> bool,
        act: impl Fn(&mut Context<'_>),
    ) {
        let flows: Vec<Flow> = self
            .routes
            .values()
            .filter(|route| chosen(route))
            .map(|route| route.flow)
            .collect();
        flows
            .into_iter()
            .for_each(|flow| self.with(node, flow, &act));
    }

    /// Makes the flow a route if it has none. False if the table is full.
    fn ensure_route(&mut self, node: &mut Node, session: Session) -> bool {
        let flow = flow_of(&session);
        if self.routes.len() + node.routes_elsewhere >= node.settings.limits.flows
            && !self.routes.contains_key(&flow)
        {
            node.over_limit("flows");
            return false;
        }
        self.routes
            .entry(flow)
            .or_insert_with(|| Box::new(Route::new(flow, session)));
        true
    }

    fn on_query(&mut self, node: &mut Node, from: Link, query: JoinQuery) {
        let session = query.session;
        let flow = flow_of(&session);
        let route = self.routes.get(&flow);
        let is_ours = node.identity() == Some(session.originator)
            || route.is_some_and(|route| route.source.is_some());
        if is_ours || node.neighbors.is_blacklisted(from, node.now) {
            return;
        }
        if route.is_some_and(|route| route.session == session) {
            return self.with(node, flow, |context| context.on_copy(from, query));
        }
        if route.is_some_and(|route| route.is_past(session.sequence)) {
            return;
        }
        if !is_routable_group(flow.group) || !node.settings.policy(flow.group).is_routed() {
            return;
        }
        if !self.is_within_rates(node, from, &session) {
            node.stats.queries_rate_limited += 1;
        } else if self.ensure_route(node, session) {
            self.with(node, flow, |context| context.on_new_query(from, query));
        }
    }

    fn is_within_rates(&mut self, node: &mut Node, from: Link, session: &Session) -> bool {
        let (now, limits) = (node.now, &node.settings.limits);
        let route = self.routes.get_mut(&flow_of(session));
        // A running flow's refresh has its own allowance, which made-up flows cannot use up.
        let is_refresh = route.as_ref().is_some_and(|route| {
            route.is_running(now) && route.session.originator == session.originator
        });
        route.is_none_or(|route| route.may_start_round(now))
            && (is_refresh
                || node.neighbors.get_mut(from).is_some_and(|neighbor| {
                    neighbor
                        .queries
                        .take(now, limits.queries_per_neighbor, BURST)
                }) && self.originators.take(
                    session.originator,
                    now,
                    limits.queries_per_originator,
                ))
    }
}

impl Engine for Mesh {
    fn on_message(&mut self, node: &mut Node, from: Link, message: Message) {
        match message {
            Message::JoinQuery(query) => self.on_query(node, from, query),
            Message::JoinReply(reply) => self.with(node, flow_of(&reply.session), |context| {
                context.on_reply(from, &reply)
            }),
            Message::RouteError(error) => self.with(node, flow_of(&error.session), |context| {
                context.on_error(from, &error)
            }),
            Message::RouteRequest(request) => {
                self.with(node, flow_of(&request.session), |context| {
                    context.on_request(from, &request)
                })
            }
            _ => node.heard_other_family(from),
        }
    }

    fn on_timer(&mut self, node: &mut Node) {
        while let Some((flow, timer)) = self.timers.pop_due(node.now) {
            self.with(node, flow, |context| context.fire(timer));
        }
    }

    fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    fn on_flow_started(&mut self, node: &mut Node, flow: Flow) {
        let session = source::first_session(node, flow);
        if self.ensure_route(node, session) {
            self.with(node, flow, |context| context.become_source(session));
        } else {
            node.notice(Notice::Refused(flow, Refusal::FlowLimit));
        }
    }

    fn on_counters(&mut self, node: &mut Node, flow: Flow, counters: &FlowCounters) {
        self.with(node, flow, |context| context.on_counters(counters));
    }

    fn on_membership(&mut self, node: &mut Node, group: IpAddr) {
        self.with_each(
            node,
            |route| route.flow.group == group,
            |context| context.on_membership(),
        );
    }

    fn on_link(&mut self, node: &mut Node, link: Link, change: LinkChange) {
        let cost = WELCOME_COST * self.routes.len() as u32;
        match change {
            LinkChange::Found if !mechanisms::topology_change::is_on(node) => {}
            LinkChange::Started if !node.settings.watches_silence() => {}
            LinkChange::Started if !self.welcomes.spend(node.now, cost, BURST) => {}
            LinkChange::Signal if !mechanisms::prediction::is_critical(node, link) => {}
            // Made-up neighbours come and go by the thousand, and each must not cost a visit to every route.
            LinkChange::Lost
                if self.routes.len() > CROWD && !mechanisms::topology_change::is_on(node) =>
            {
                let uses = |route: &Route| route.uses(link);
                self.with_each(node, uses, |context| context.on_link(link, change));
            }
            _ => self.with_each(node, |_| true, |context| context.on_link(link, change)),
        }
    }

    fn on_settings(&mut self, node: &mut Node) {
        self.with_each(
            node,
            |_| true,
            |context| {
                if context
                    .node
                    .settings
                    .policy(context.route.flow.group)
                    .is_routed()
                {
                    context.retime_source();
                    context.send_group_rule();
                } else {
                    context.route.expires = context.node.now;
                }
            },
        );
    }

    fn routes(&self) -> usize {
        self.routes.len()
    }

    fn describe(&self, _node: &Node, snapshot: &mut Snapshot) {
        snapshot
            .routes
            .extend(self.routes.values().map(|route| route.view()));
    }
}
