//! The points at which ODMRP's variants differ, as one trait each.
//!
//! A method's default is what plain ODMRP does, so a mechanism implements only what it changes.
//! It reads the route through a [`Context`], and changes it only through that type's methods.
//!
//! A node has one instance of each [`QueryFilter`] and of its [`UpstreamChoice`]. Each route has its
//! own instance of the others, which keeps what the mechanism knows of that flow.

use std::any::Any;
use std::time::Duration;

use super::{Candidate, Context, Route};
use crate::protocol::node::Node;
use crate::protocol::node::engine::LinkChange;
use crate::protocol::{Link, RouteView, Time, Wait};
use crate::wire::{JoinQuery, JoinReply, RouteRequest};

/// Decides whether a node passes a query on.
pub trait QueryFilter: Send {
    /// At the source: adds the fields that the filter reads. `round` counts from 0.
    fn open_query(&self, _cx: &Context<'_>, _query: &mut JoinQuery, _round: u32) {}

    /// Called for every copy of a query. One copy that passes all the filters is enough.
    fn judge(&self, node: &mut Node, from: Link, query: &JoinQuery) -> Verdict;
}

/// What a filter makes of one copy of a query, from the mildest to the harshest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Relay,
    /// This copy is no reason to pass the query on.
    Stop,
    /// Nor is its sender to be the upstream, if there is any other.
    Shun,
}

/// Decides which copy of a query gives a node its upstream.
pub trait UpstreamChoice: Send {
    /// At the source: adds the fields that the metric reads.
    fn open_query(&self, _query: &mut JoinQuery) {}

    /// Of equal copies, the first to come is taken.
    fn metric(&self, _cx: &Context<'_>, _candidate: &Candidate) -> Metric {
        Metric::default()
    }

    /// Whether `late`, which came after this node's own copy left, is sure not to have passed
    /// through this node. One that had would have a worse metric, or more hops.
    fn may_replace(&self, cx: &Context<'_>, current: &Candidate, late: &Candidate) -> bool {
        (self.metric(cx, late), late.query.hop_count)
            <= (self.metric(cx, current), current.query.hop_count)
    }

    /// How many times a node may pass one query on, if each time it has found a better upstream.
    fn max_relays(&self) -> u8 {
        1
    }

    /// How long a query waits at this node, before its jitter.
    fn relay_wait(&self, _cx: &Context<'_>) -> Duration {
        Duration::ZERO
    }

    /// How long a member collects copies, before the reply delay.
    fn reply_wait(&self, _cx: &Context<'_>) -> Duration {
        Duration::ZERO
    }

    /// Whether metrics change between queries, so that an idle node chooses again when it is needed.
    fn follows_links(&self) -> bool {
        false
    }

    /// How long this node waits before it answers a Route Request. `None` if its route is not wanted.
    fn offer_wait(
        &self,
        _cx: &Context<'_>,
        _from: Link,
        _request: &RouteRequest,
    ) -> Option<Duration> {
        Some(Duration::ZERO)
    }
}

/// Lower is better. Hops only part equal costs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metric {
    pub cost: u32,
    pub hops: u8,
}

/// The events in a route's life, which every mechanism that belongs to one route may follow.
pub trait Observer: Send {
    /// A new query has begun a round, and the last round's copies are forgotten.
    fn on_round(&mut self, _cx: &mut Context<'_>) {}

    /// This node is about to send a reply that names its upstream for the first time in this
    /// round, or names another upstream than before.
    fn on_commit(&mut self, _cx: &mut Context<'_>, _commit: Commit) {}

    /// A neighbour has asked this node for the flow. True if that calls for a reply of our own.
    fn on_join(&mut self, _cx: &mut Context<'_>, _join: &Join<'_>) -> bool {
        false
    }

    /// `link` is about to be struck off as a way to the source. It may be the upstream.
    fn on_candidate_lost(&mut self, _cx: &Context<'_>, _link: Link) {}

    /// Called for a lost link, and for other changes that some repair `watches`.
    fn on_link(&mut self, _cx: &mut Context<'_>, _link: Link, _change: LinkChange) -> Option<Step> {
        None
    }

    fn next_deadline(&self) -> Option<Time> {
        None
    }

    /// The deadline has come, and must be moved or cleared.
    fn on_timer(&mut self, _cx: &mut Context<'_>) -> Option<Step> {
        None
    }

    /// Follows every event, before the data path is brought up to date.
    fn settle(&mut self, _cx: &mut Context<'_>) {}

    /// The mechanism is about to be dropped, and undoes what it has set on the node.
    fn withdraw(&mut self, _node: &mut Node) {}

    /// Adds what `odmrpd show` should tell.
    fn describe(&self, _route: &Route, _view: &mut RouteView) {}
}

#[derive(Debug, Clone, Copy)]
pub struct Commit {
    pub upstream: Link,
    /// The last reply named another neighbour, or there was none.
    pub has_moved: bool,
    /// No reply of this round has named an upstream yet.
    pub is_first: bool,
}

pub struct Join<'a> {
    pub from: Link,
    pub reply: &'a JoinReply,
    /// It cannot have heard in this round that this node relays on its link.
    pub is_unannounced: bool,
}

/// What a mechanism asks ODMRP to do next. These steps consult mechanisms in turn, so they wait
/// until the one that asks has returned.
#[derive(Debug, Clone, Copy)]
pub enum Step {
    /// Send the upstream a reply that it must answer.
    ProbeUpstream,
    /// Asks it for the flow again, even while the last request awaits its answer.
    RepeatRequest,
    /// Send this node's copy of the query to its neighbours, and no further.
    OfferRoute,
}

/// Times a source's queries. It exists only where the flow enters the mesh.
pub trait Refresh: Observer {
    /// The interval that is to follow the query about to be sent. `last` followed the one before.
    fn next_interval(&mut self, _cx: &Context<'_>, last: Duration) -> Duration {
        last
    }

    /// The interval that holds once the settings have changed.
    fn interval_after_reload(&self, _cx: &Context<'_>, current: Duration) -> Duration {
        current
    }

    /// Adds the fields that it needs to a query that is about to be sent.
    fn open_query(&self, _query: &mut JoinQuery) {}
}

/// Deals with broken links between queries. With none, a node just takes its next best copy.
pub trait Repair: Observer {
    /// Whether `link` is to be the upstream only if there is no other.
    fn shuns(&self, _node: &Node, _link: Link) -> bool {
        false
    }

    /// Packets have been counted at a node that needs the flow and is not its source.
    fn on_packets(&mut self, _cx: &Context<'_>) {}

    /// The upstream has shown that it relays for this node.
    fn on_acknowledged(&mut self) {}

    /// This node needs the flow and has lost its upstream. True if the mechanism has taken charge.
    /// If none does, the node takes its next best copy, or else asks the source for a new query.
    fn replace_upstream(&mut self, _cx: &mut Context<'_>) -> bool {
        false
    }

    /// Whether it is gathering copies, so that the first to come must not be taken at once.
    fn is_searching(&self) -> bool {
        false
    }

    fn on_downstream_lost(&mut self, _cx: &Context<'_>) {}

    /// Whether the flow's packets are to wait at this node.
    fn holds_packets(&self, _now: Time) -> bool {
        false
    }
}

/// Decides whether a node has room for a flow.
pub trait Admission: Observer {
    /// At the source: adds what the flow needs.
    fn open_query(&self, _cx: &Context<'_>, _query: &mut JoinQuery) {}

    /// At the source: whether the query goes out.
    fn admits_source(&mut self, _cx: &Context<'_>) -> bool {
        true
    }

    /// Whether a copy of a query is taken notice of.
    fn admits_query(&mut self, _cx: &mut Context<'_>, _from: Link, _query: &JoinQuery) -> bool {
        true
    }

    /// Whether a neighbour's request for the flow is granted.
    fn admits_downstream(&self, _cx: &Context<'_>) -> bool {
        true
    }

    /// At the source: whether packets go out.
    fn admits_packets(&self, _cx: &Context<'_>) -> bool {
        true
    }

    /// At the source: some node has said that it has no room.
    fn on_refused(&mut self, _cx: &Context<'_>) {}
}

/// How a relay serves its downstream neighbours, and how it knows that its upstream serves it.
pub trait Delivery: Observer + Any {
    /// At the source: adds the fields that it needs to a query that is about to be sent.
    fn open_query(&self, _query: &mut JoinQuery) {}

    /// The query that begins a round, whether this node has sent it or heard it.
    fn on_new_query(&mut self, _query: &JoinQuery) {}

    /// The wait of the packets that this node relays.
    fn wait(&self, cx: &Context<'_>) -> Wait {
        Wait::up_to(cx.node.settings.data_jitter)
    }

    /// One entry for each unicast frame that a packet is sent in. Empty for a broadcast.
    fn unicast_targets(&self, _cx: &Context<'_>) -> Vec<Link> {
        Vec::new()
    }

    /// Describes this node in its copy of a query.
    fn annotate_query(&self, _cx: &Context<'_>, _query: &mut JoinQuery) {}

    /// This node has flooded `query`.
    fn on_query_sent(&mut self, _query: &JoinQuery) {}

    /// Describes this node in a reply that is about to be sent.
    fn complete_reply(&mut self, _cx: &Context<'_>, _reply: &mut JoinReply) {}

    /// Whether this copy of the query shows that its sender relays for this node.
    fn hear_query(&mut self, _cx: &mut Context<'_>, _from: Link, _query: &JoinQuery) -> bool {
        false
    }

    /// Whether this reply, to anyone, shows that its sender relays for this node.
    fn hear_reply(&mut self, cx: &mut Context<'_>, _from: Link, reply: &JoinReply) -> bool {
        cx.is_forwarding_flag(reply)
    }

    /// A reply that does not ask this node for the flow.
    fn overhear_reply(&mut self, _cx: &mut Context<'_>, _from: Link, _reply: &JoinReply) {}

    /// Whether downstream neighbours stay from round to round without asking again. A relay then
    /// answers queries for them, as a member does.
    fn keeps_downstream(&self) -> bool {
        false
    }

    /// Whether the upstream that this node's copy of a query has named is kept, though others are better.
    fn holds_to_upstream(&self) -> bool {
        false
    }

    /// Whether the upstream stays a candidate in the next round, even if its query is lost.
    fn keeps_upstream(&self, _cx: &Context<'_>) -> bool {
        false
    }

    /// Whether the upstream has promised to relay for this node until further notice.
    fn is_served(&self) -> bool {
        false
    }

    /// Whether the upstream's packets show that it serves this node, though it has answered no reply.
    fn hears_upstream(&self, _cx: &Context<'_>) -> bool {
        false
    }

    /// How long a reply's acknowledgement is waited for.
    fn ack_timeout(&self, cx: &Context<'_>) -> Duration {
        cx.node.settings.ack_timeout
    }
}

/// What a node does for a mechanism that others may run, whether or not it runs it itself.
pub trait Duty: Observer {
    /// Adds this node to the mechanism's fields, if the query has them.
    fn annotate_query(&self, _cx: &Context<'_>, _query: &mut JoinQuery) {}

    fn annotate_reply(&self, _cx: &Context<'_>, _reply: &mut JoinReply) {}

    /// Any copy of the current round's query.
    fn on_query(&mut self, _query: &JoinQuery) {}

    /// True if the reply is the mechanism's own business, and means nothing to ODMRP.
    fn takes_reply(&mut self, _cx: &mut Context<'_>, _from: Link, _reply: &JoinReply) -> bool {
        false
    }

    fn on_request(&mut self, _cx: &mut Context<'_>, _from: Link, _request: &RouteRequest) {}
}
