//! Plain ODMRP: sources flood Join Queries, members answer with Join Replies, and whoever a reply
//! passes through relays the group's packets.
//!
//! Where variants differ, it asks one of the traits in `strategy`. The types that implement those
//! traits are called mechanisms, and the published ones are in `mechanisms`.
//!
//! This file keeps the table of routes, and hands each event to the route that it concerns.

mod context;
mod counters;
mod errors;
mod events;
mod forwarding;
pub mod mechanisms;
pub mod plain;
mod query;
mod register;
mod reply;
mod route;
mod source;
mod strategies;
pub mod strategy;
mod upstream;

use std::any::Any;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

pub use context::Context;
pub use register::{Mechanism, Register};
pub use route::{Candidate, Route, TreeState};

use crate::protocol::node::Node;
use crate::protocol::node::engine::{Carriage, Engine, LinkChange};
use crate::protocol::node::rate_limit::{BURST, QueryLimits};
use crate::protocol::node::timers::Timers;
use crate::protocol::{
    Bucket, Flow, FlowCounters, Link, Notice, Refusal, Settings, Snapshot, Time,
};
use crate::wire::{JoinQuery, Message, Session};
use context::Timer;
use events::Odmrp;
use forwarding::GroupFlags;
use strategies::{NodeStrategies, RouteStrategies};

/// A table of more routes than this may be full of made-up ones, so those without data get little.
const CROWDED_TABLE: usize = 256;
/// One small Hello from a node that has just started makes every route send it a message. This much
/// time for each route has to pass between such Hellos, on average, or they are ignored.
const NEWCOMER_COST: Duration = Duration::from_millis(2);

struct Entry {
    route: Route,
    strategies: RouteStrategies,
}

pub struct Mesh {
    register: &'static Register,
    routes: BTreeMap<Flow, Box<Entry>>,
    timers: Timers<(Flow, Timer)>,
    flags: GroupFlags,
    strategies: NodeStrategies,
    query_limits: QueryLimits,
    newcomers: Bucket,
    touched: Vec<Flow>,
}

impl Mesh {
    pub fn new(register: &'static Register, settings: &Settings) -> Self {
        Self {
            register,
            routes: BTreeMap::new(),
            timers: Timers::default(),
            flags: GroupFlags::default(),
            strategies: NodeStrategies::new(register, settings),
            query_limits: QueryLimits::default(),
            newcomers: Bucket::default(),
            touched: Vec::new(),
        }
    }

    pub fn tree(&self, flow: Flow) -> Option<TreeState> {
        Some(self.routes.get(&flow)?.route.tree_state())
    }

    /// The flows whose `tree` may have changed, for a caller that sets their rules in place of `settle`.
    pub fn take_touched(&mut self) -> Vec<Flow> {
        std::mem::take(&mut self.touched)
    }

    /// Drops a flow's route at once, with no word to anyone.
    pub fn forget(&mut self, node: &mut Node, flow: Flow) {
        self.with(node, flow, |odmrp| odmrp.cx.route.expires = Time::default());
    }

    /// At the source: lets the first packets go before their time.
    pub fn release(&mut self, node: &mut Node, flow: Flow) {
        self.with(node, flow, |odmrp| {
            odmrp.cx.cancel(Timer::FirstPackets);
            (odmrp.cx.route.source.iter_mut()).for_each(|source| source.released = true);
        });
    }

    /// The delivery mechanism of a flow's route, if it is a `T`.
    pub fn delivery<T: Any>(&self, flow: Flow) -> Option<&T> {
        (&*self.routes.get(&flow)?.strategies.delivery as &dyn Any).downcast_ref()
    }

    /// Runs `act` on that mechanism.
    pub fn with_delivery<T: Any>(
        &mut self,
        node: &mut Node,
        flow: Flow,
        act: impl FnOnce(&mut T, &mut Context<'_>),
    ) {
        self.with(node, flow, |odmrp| {
            if let Some(delivery) = (&mut *odmrp.strategies.delivery as &mut dyn Any).downcast_mut()
            {
                act(delivery, &mut odmrp.cx);
            }
        });
    }

    /// The neighbour knows nothing of the flow's route, like one that has just started.
    pub fn introduce(&mut self, node: &mut Node, flow: Flow, link: Link) {
        self.with(node, flow, |odmrp| odmrp.on_link(link, LinkChange::Started));
    }

    fn is_crowded(&self) -> bool {
        self.routes.len() > CROWDED_TABLE
    }

    /// Runs `act` on a flow's route, if it has one, and then brings its rule up to date.
    fn with(&mut self, node: &mut Node, flow: Flow, act: impl FnOnce(&mut Odmrp<'_>)) {
        let is_crowded = self.is_crowded();
        let Some(entry) = self.routes.get_mut(&flow) else {
            return;
        };
        let mut odmrp = Odmrp {
            cx: Context {
                is_unproven: is_crowded && !entry.route.is_running(node.now),
                node,
                route: &mut entry.route,
                timers: &mut self.timers,
                flags: &mut self.flags,
                choice: &*self.strategies.choice,
            },
            register: self.register,
            filters: &self.strategies.filters,
            strategies: &mut entry.strategies,
        };
        act(&mut odmrp);
        self.touched.push(flow);
        if !odmrp.settle() {
            self.timers.cancel_all(flow);
            self.routes.remove(&flow);
        }
    }

    fn with_each(
        &mut self,
        node: &mut Node,
        chosen: impl Fn(&Entry) -> bool,
        act: impl Fn(&mut Odmrp<'_>),
    ) {
        let entries = self.routes.values().filter(|entry| chosen(entry));
        let flows: Vec<Flow> = entries.map(|entry| entry.route.flow).collect();
        for flow in flows {
            self.with(node, flow, &act);
        }
    }

    /// Makes the flow a route if it has none. False if the table is full.
    fn ensure_route(&mut self, node: &mut Node, session: Session) -> bool {
        let flow = Flow::of(&session);
        if self.routes.len() + node.routes_elsewhere >= node.settings.limits.flows
            && !self.routes.contains_key(&flow)
        {
            node.over_limit("flows");
            return false;
        }
        self.routes.entry(flow).or_insert_with(|| {
            Box::new(Entry {
                route: Route::new(flow, session),
                strategies: RouteStrategies::new(self.register, &node.settings, false),
            })
        });
        true
    }

    fn on_query(&mut self, node: &mut Node, from: Link, query: JoinQuery) {
        let session = query.session;
        let flow = Flow::of(&session);
        if node.identity() == Some(session.originator) {
            return;
        }
        match self.routes.get(&flow).map(|entry| &entry.route) {
            Some(route) if route.has_moved(node.now) => self.forget(node, flow),
            Some(route) if route.is_source() => return node.report_rival_source(flow),
            _ => {}
        }
        if node.neighbors.is_blacklisted(from, node.now) {
            return;
        }
        let route = self.routes.get_mut(&flow).map(|entry| &mut entry.route);
        let known = route.as_deref();
        if known.is_some_and(|route| route.session == session) {
            return self.with(node, flow, |odmrp| odmrp.on_copy(from, query));
        }
        if known.is_some_and(|route| route.is_past(session.sequence))
            || !node.routes_group(flow.group)
        {
            return;
        }
        let is_running = known.is_some_and(|route| {
            route.is_running(node.now) && route.session.originator == session.originator
        });
        let rounds = route.map(|route| &mut route.rounds);
        if (self.query_limits).admit(node, from, session.originator, rounds, is_running)
            && self.ensure_route(node, session)
        {
            self.with(node, flow, |odmrp| odmrp.on_new_query(from, query));
        }
    }
}

impl Engine for Mesh {
    fn on_message(&mut self, node: &mut Node, from: Link, message: Message) {
        match message {
            Message::JoinQuery(query) => self.on_query(node, from, query),
            Message::JoinReply(reply) => self.with(node, Flow::of(&reply.session), |odmrp| {
                odmrp.on_reply(from, &reply)
            }),
            Message::RouteError(error) => self.with(node, Flow::of(&error.session), |odmrp| {
                odmrp.on_error(from, &error)
            }),
            Message::RouteRequest(request) => {
                self.with(node, Flow::of(&request.session), |odmrp| {
                    odmrp.on_request(from, &request)
                })
            }
            // They are for the backbone, which this node takes no part in.
            Message::Detour(_) | Message::Readiness(_) => {}
            _ => node.heard_other_protocol(from),
        }
    }

    fn carriage(&self, _node: &Node, flow: Flow) -> Option<Carriage> {
        (!self.routes.get(&flow)?.route.downstream.is_empty()).then_some(Carriage::Tree)
    }

    fn dependants(&self, _node: &Node, flow: Flow) -> Vec<Link> {
        let route = self.routes.get(&flow).map(|entry| &entry.route);
        Vec::from_iter(
            route
                .iter()
                .flat_map(|route| route.downstream.keys().copied()),
        )
    }

    fn upstream(&self, flow: Flow) -> Option<(Link, u8)> {
        let chosen = self.routes.get(&flow)?.route.chosen()?;
        Some((chosen.link, chosen.query.hop_count.saturating_add(1)))
    }

    fn settle(&mut self, node: &mut Node) {
        while let Some(flow) = self.touched.pop() {
            let route = self.routes.get(&flow).map(|entry| &entry.route);
            node.forward(flow, route.and_then(|route| route.rule.clone()));
        }
    }

    fn on_timer(&mut self, node: &mut Node) {
        while let Some((flow, timer)) = self.timers.pop_due(node.now) {
            self.with(node, flow, |odmrp| odmrp.on_timer(timer));
        }
    }

    fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    fn on_flow_started(&mut self, node: &mut Node, flow: Flow) {
        let session = source::first_session(node, flow);
        if self.ensure_route(node, session) {
            self.with(node, flow, |odmrp| odmrp.become_source(session));
        } else {
            node.notice(Notice::Refused(flow, Refusal::FlowLimit));
        }
    }

    fn on_counters(&mut self, node: &mut Node, flow: Flow, counters: &FlowCounters) {
        self.with(node, flow, |odmrp| odmrp.on_counters(counters));
    }

    fn on_membership(&mut self, node: &mut Node, group: IpAddr) {
        self.with_each(
            node,
            |entry| entry.route.flow.group == group,
            |odmrp| odmrp.cx.on_membership(),
        );
    }

    fn on_link(&mut self, node: &mut Node, link: Link, change: LinkChange) {
        let is_watched = register::all_on(self.register.repairs, &node.settings)
            .any(|repair| (repair.watches)(node, link, change));
        let concerns_all = match change {
            LinkChange::Started => {
                let cost = NEWCOMER_COST * self.routes.len() as u32;
                is_watched && self.newcomers.spend(node.now, cost, BURST)
            }
            // Made-up neighbours come and go by the thousand, and each must not cost a visit to every route.
            LinkChange::Lost => is_watched || !self.is_crowded(),
            LinkChange::Found | LinkChange::Signal | LinkChange::Counted => is_watched,
        };
        if concerns_all || change == LinkChange::Lost {
            let is_concerned = |entry: &Entry| concerns_all || entry.route.uses(link);
            self.with_each(node, is_concerned, |odmrp| odmrp.on_link(link, change));
        }
    }

    fn on_settings(&mut self, node: &mut Node) {
        let old = std::mem::replace(
            &mut self.strategies,
            NodeStrategies::new(self.register, &node.settings),
        );
        let has_changed = old.selection != self.strategies.selection;
        self.with_each(node, |_| true, |odmrp| odmrp.on_settings(has_changed));
    }

    fn routes(&self) -> usize {
        self.routes.len()
    }

    fn describe(&self, node: &Node, snapshot: &mut Snapshot) {
        for Entry { route, strategies } in self.routes.values().map(Box::as_ref) {
            let mut view = route.view(&node.settings);
            for observer in strategies.observers() {
                observer.describe(route, &mut view);
            }
            snapshot.routes.push(view);
        }
    }
}
