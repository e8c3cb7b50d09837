//! The part of the router that differs between the mesh, the trees and flooding.

use std::net::IpAddr;

use super::Node;
use crate::protocol::{Flow, FlowCounters, Link, Snapshot, Time};
use crate::wire::{Hello, Interests, Message, Standing};

/// A change in the neighbour table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkChange {
    Found,
    /// It has just started, and knows no routes.
    Started,
    /// Its Hellos have stopped, or its interface is down.
    Lost,
    /// There is a new reading of its signal.
    Signal,
    /// More of its frames have been counted.
    Counted,
}

/// What an engine adds to a Hello.
#[derive(Debug, Default)]
pub struct HelloExtras {
    pub standing: Option<Standing>,
    pub interests: Interests,
    /// The Hello intervals until the next one, if the engine sets the pace. It then also rates the links.
    pub stretch: Option<f64>,
}

/// How a node carries a flow for others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Carriage {
    Backbone,
    Tree,
}

/// Every method has nothing to do by default, which is all that flooding needs.
pub trait Engine: Send {
    /// Any message but a Hello, from a neighbour that is in the table.
    fn on_message(&mut self, _node: &mut Node, _from: Link, _message: Message) {}

    /// A Hello of this node's own protocol, which the neighbour table has taken in.
    fn on_hello(&mut self, _node: &mut Node, _from: Link, _hello: &Hello) {}

    fn prepare_hello(&mut self, _node: &mut Node) -> HelloExtras {
        HelloExtras::default()
    }

    /// The neighbours have something new to measure, and need this node's Hellos to do so.
    fn on_new_traffic(&mut self, _node: &mut Node) {}

    /// Follows every event.
    fn settle(&mut self, _node: &mut Node) {}

    fn on_timer(&mut self, _node: &mut Node) {}

    fn next_deadline(&self) -> Option<Time> {
        None
    }

    /// Only for groups that are routed.
    fn on_flow_started(&mut self, _node: &mut Node, _flow: Flow) {}

    fn on_counters(&mut self, _node: &mut Node, _flow: Flow, _counters: &FlowCounters) {}

    /// `Node::members` has changed for `group`.
    fn on_membership(&mut self, _node: &mut Node, _group: IpAddr) {}

    fn on_link(&mut self, _node: &mut Node, _link: Link, _change: LinkChange) {}

    /// `Node::settings` has changed. A group may no longer be routed.
    fn on_settings(&mut self, _node: &mut Node) {}

    /// `None` unless other nodes count on this one for the flow.
    fn carriage(&self, _node: &Node, _flow: Flow) -> Option<Carriage> {
        None
    }

    /// The neighbours that do.
    fn dependants(&self, _node: &Node, _flow: Flow) -> Vec<Link> {
        Vec::new()
    }

    /// The neighbour that this node counts on for the flow, if it has just one, and its own hops from
    /// the source.
    fn upstream(&self, _flow: Flow) -> Option<(Link, u8)> {
        None
    }

    /// From now on these neighbours get each of the flow's packets on the backbone in a frame of their own.
    fn push_to(&mut self, _flow: Flow, _neighbors: Vec<Link>) {}

    /// Whether some node in the mesh is known to run a release that does not repair lost packets.
    fn has_older_nodes(&self) -> bool {
        false
    }

    fn describe(&self, _node: &Node, _snapshot: &mut Snapshot) {}

    /// How much of `limits.flows` it takes from the other address family.
    fn routes(&self) -> usize {
        0
    }
}
