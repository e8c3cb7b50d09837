//! One route and its node, as ODMRP and its mechanisms see them.
//!
//! The methods of [`Context`] are the steps that consult no mechanism but the choice of upstream,
//! so any mechanism may call the public ones. Most are in the file of the message that they concern.

use super::forwarding::GroupFlags;
use super::route::Route;
use super::strategy::UpstreamChoice;
use crate::protocol::node::Node;
use crate::protocol::node::timers::Timers;
use crate::protocol::{Flow, Time};

/// Timers that are due together fire in this order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The route, or one of its downstream neighbours, times out.
    #[default]
    Expire,
    /// The source's next query.
    Refresh,
    /// The source lets its held packets go.
    FirstPackets,
    /// This node passes the query on.
    Relay,
    Reply,
    /// The reply's acknowledgement is overdue.
    Ack,
    /// The earliest of the mechanisms' own deadlines.
    Mechanism,
}

pub struct Context<'a> {
    pub node: &'a mut Node,
    pub(super) route: &'a mut Route,
    pub(super) is_unproven: bool,
    pub(super) timers: &'a mut Timers<(Flow, Timer)>,
    pub(super) flags: &'a mut GroupFlags,
    pub(super) choice: &'a dyn UpstreamChoice,
}

impl Context<'_> {
    pub fn route(&self) -> &Route {
        self.route
    }

    pub fn choice(&self) -> &dyn UpstreamChoice {
        self.choice
    }

    /// Whether the route is one of very many and has carried no data, as is true of made-up ones.
    /// Such a route keeps little and repairs nothing.
    pub fn is_unproven(&self) -> bool {
        self.is_unproven
    }

    pub fn is_member(&self) -> bool {
        !self.route.is_source() && self.node.is_member(self.route.flow)
    }

    /// Whether this node needs the flow, for itself or for a neighbour.
    pub fn is_active(&self) -> bool {
        self.is_member() || !self.route.downstream.is_empty()
    }

    pub(super) fn set(&mut self, timer: Timer, at: Time) {
        self.timers.set((self.route.flow, timer), at);
    }

    /// Sets the timer unless it already fires sooner.
    pub(super) fn set_by(&mut self, timer: Timer, at: Time) {
        self.timers.set_by((self.route.flow, timer), at);
    }

    pub(super) fn cancel(&mut self, timer: Timer) {
        self.timers.cancel((self.route.flow, timer));
    }

    pub(super) fn is_set(&self, timer: Timer) -> bool {
        self.timers.is_set((self.route.flow, timer))
    }
}
