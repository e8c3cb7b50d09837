//! One tree with all that acting on it takes, and what each protocol adds to it.

use std::time::Duration;

use super::Trees;
use super::constraints::Gauge;
use super::floods::Floods;
use super::retransmit::Retransmitter;
use super::state::Tree;
use crate::protocol::node::Node;
use crate::protocol::node::timers::Timers;
use crate::protocol::{BranchSettings, Flow, Link, Settings, Snapshot, Time};
use crate::wire::Message;
use crate::wire::tree::{Demand, JoinRequest, Step, TreeId, TreeRefresh};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    #[default]
    Expire,
    /// The next request of a search.
    Search,
    /// Routes are being gathered, and the best is then taken.
    Choose,
    Refresh,
    /// The parent's refresh is overdue.
    Stale,
    Silence,
    /// A lost child may yet come back.
    Linger,
    /// The root's next flood.
    Flood,
    /// This and the rest are the protocols' own.
    FirstPackets,
    Relay,
    Optimize,
}

/// What all the trees of a node have in common.
#[derive(Default)]
pub struct Shared {
    pub timers: Timers<(TreeId, Timer)>,
    pub retransmitter: Retransmitter,
    pub floods: Floods,
    pub gauge: Gauge,
    /// Flows that enter shared trees at this node.
    pub senders: usize,
}

/// A tree protocol, as the state that it keeps for each tree.
pub trait Protocol: Default + Send + Sized {
    const IS_PER_SOURCE: bool;

    fn branches(settings: &Settings) -> BranchSettings;

    fn refresh_interval(settings: &Settings) -> Duration;

    /// How long an offered route may be grafted.
    fn route_lifetime(settings: &Settings) -> Duration;

    fn tree_of(flow: Flow) -> TreeId {
        TreeId {
            group: flow.group,
            source: Self::IS_PER_SOURCE.then_some(flow.source),
        }
    }

    /// Whether the node needs the tree for its own sake.
    fn wants(context: &Context<'_, Self>) -> bool;

    /// What the node and its children ask of its parent.
    fn demand(context: &Context<'_, Self>) -> Demand;

    /// Whether the entry is to be forgotten.
    fn is_over(context: &Context<'_, Self>) -> bool;

    /// Brings the data path up to date.
    fn forward(context: &mut Context<'_, Self>);

    /// Undoes all that `forward` has set.
    fn withdraw(context: &mut Context<'_, Self>);

    fn on_flow_started(trees: &mut Trees<Self>, node: &mut Node, flow: Flow);

    fn on_data(context: &mut Context<'_, Self>, flow: Flow, at: Time);

    /// The root's flood.
    fn on_flood(trees: &mut Trees<Self>, node: &mut Node, from: Link, message: Message);

    fn on_timer(context: &mut Context<'_, Self>, timer: Timer);

    /// A step that only this protocol has.
    fn on_step(context: &mut Context<'_, Self>, from: Link, step: Step);

    /// Nobody answered a whole search.
    fn on_search_failed(context: &mut Context<'_, Self>);

    fn on_settings(context: &mut Context<'_, Self>);

    fn on_membership(context: &mut Context<'_, Self>);

    /// The parent's refresh, before it is applied.
    fn on_refresh(_context: &mut Context<'_, Self>, _refresh: &TreeRefresh) {}

    /// The refresh of a node that is not the parent.
    fn overhear(_trees: &mut Trees<Self>, _node: &mut Node, _from: Link, _refresh: &TreeRefresh) {}

    /// The first copy of another node's request.
    fn on_request(_context: &mut Context<'_, Self>, _request: &JoinRequest) {}

    /// The next hop of the route that the root's floods have left.
    fn toward_root(_tree: &Tree<Self>, _now: Time) -> Option<Link> {
        None
    }

    /// Whether the node would become the root if its search failed.
    fn would_lead(_context: &Context<'_, Self>) -> bool {
        false
    }

    fn describe(tree: &Tree<Self>, node: &Node, snapshot: &mut Snapshot);
}

/// Each file of this module adds its own methods.
pub struct Context<'a, P> {
    pub node: &'a mut Node,
    pub tree: &'a mut Tree<P>,
    pub shared: &'a mut Shared,
}

impl<P: Protocol> Context<'_, P> {
    pub fn set(&mut self, timer: Timer, after: Duration) {
        (self.shared.timers).set((self.tree.id, timer), self.node.now + after);
    }

    pub fn set_by(&mut self, timer: Timer, at: Time) {
        self.shared.timers.set_by((self.tree.id, timer), at);
    }

    /// Sets the timer to `least` from now plus the query jitter, unless it fires sooner.
    pub fn set_soon(&mut self, timer: Timer, least: Duration) {
        let at = self.node.send_time(least, self.node.settings.query_jitter);
        self.set_by(timer, at);
    }

    pub fn cancel(&mut self, timer: Timer) {
        self.shared.timers.cancel((self.tree.id, timer));
    }

    pub fn is_set(&self, timer: Timer) -> bool {
        self.shared.timers.is_set((self.tree.id, timer))
    }

    pub fn tell(&mut self, link: Link, step: Step) {
        (self.shared.retransmitter).tell(self.node, self.tree.id, link, step);
    }

    pub fn branches(&self) -> BranchSettings {
        P::branches(&self.node.settings)
    }

    pub fn keep_for(&mut self, span: Duration) {
        self.tree.expires = self.tree.expires.max(self.node.now + span);
    }

    pub fn fire(&mut self, timer: Timer) {
        match timer {
            Timer::Expire | Timer::Linger => {}
            Timer::Search => self.continue_search(),
            Timer::Refresh => self.send_refresh(),
            Timer::Stale => self.probe(),
            Timer::Silence => self.check_silence(),
            _ => P::on_timer(self, timer),
        }
    }

    /// Follows every event. False if the entry is to be forgotten.
    pub fn settle(&mut self) -> bool {
        if self.node.routes_group(self.tree.id.group) {
            self.tend_branch();
            if !P::is_over(self) {
                self.refresh_if_changed();
                P::forward(self);
                if self.tree.expires > self.node.now {
                    self.set_by(Timer::Expire, self.tree.expires);
                }
                return true;
            }
        }
        P::withdraw(self);
        self.leave_parent();
        self.dismiss(|_| true);
        self.shared.timers.cancel_all(self.tree.id);
        false
    }
}
