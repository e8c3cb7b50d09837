//! What a node knows of one tree.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::search::Search;
use crate::protocol::{Bucket, Link, Time};
use crate::wire::tree::{Demand, Needs, Position, TreeId, TreeRefresh};

pub struct Tree<P> {
    pub id: TreeId,
    /// This node is the group leader, or speaks for the source.
    pub is_root: bool,
    pub upstream: Option<Link>,
    /// The parent's, or the root's own. It outlasts a break.
    pub position: Option<Position>,
    /// The parent has no way to the root either.
    pub is_cut_off: bool,
    /// What the parent was last asked for. `None` if it is yet to be asked.
    pub asked: Option<Demand>,
    pub downstream: BTreeMap<Link, Child>,
    /// A way to the tree that a graft would take.
    pub route: Option<Route>,
    pub search: Search,
    /// The last refresh sent.
    pub announced: Option<TreeRefresh>,
    pub last_packet: Option<Time>,
    /// The longest recent time between packets, as samples of the counters show it.
    pub gap: Duration,
    pub expires: Time,
    /// Limits the root's floods.
    pub rounds: Bucket,
    /// What only this protocol keeps.
    pub own: P,
}

pub struct Child {
    pub demand: Demand,
    /// When it was last known to hear this node.
    pub confirmed: Time,
}

#[derive(Clone)]
pub struct Route {
    pub link: Link,
    pub position: Position,
    pub expires: Time,
    /// It has been tried as a way to shorten the delay.
    pub is_spent: bool,
}

impl Route {
    pub fn new(link: Link, position: Position, expires: Time) -> Self {
        Self {
            link,
            position,
            expires,
            is_spent: false,
        }
    }
}

impl<P: Default> Tree<P> {
    pub fn new(id: TreeId) -> Self {
        Self {
            id,
            is_root: false,
            upstream: None,
            position: None,
            is_cut_off: false,
            asked: None,
            downstream: BTreeMap::new(),
            route: None,
            search: Search::default(),
            announced: None,
            last_packet: None,
            gap: Duration::ZERO,
            expires: Time::default(),
            rounds: Bucket::default(),
            own: P::default(),
        }
    }

    /// Whether this node is the root or has a parent.
    pub fn is_placed(&self) -> bool {
        self.is_root || self.upstream.is_some()
    }

    /// Whether this node has a way to the root, as far as it knows.
    pub fn is_attached(&self) -> bool {
        self.is_placed() && !self.is_cut_off
    }

    pub fn root(&self) -> Option<IpAddr> {
        self.position.as_ref().map(|position| position.root)
    }

    /// From the root. Zero off the tree.
    pub fn hops(&self) -> u8 {
        (self.upstream.and(self.position.as_ref()))
            .map_or(0, |parent| parent.hops.saturating_add(1))
    }

    /// Whether `router` lies between this node and the root.
    pub fn is_below(&self, router: IpAddr) -> bool {
        (self.upstream.and(self.position.as_ref()))
            .is_some_and(|parent| parent.path.contains(&router))
    }

    /// A shared tree has none, whatever a message has claimed.
    pub fn needs(&self) -> Needs {
        let offered = self.route.as_ref().filter(|_| !self.is_placed());
        (offered.map(|route| &route.position))
            .or(self.position.as_ref())
            .filter(|_| self.id.source.is_some())
            .map_or_else(Needs::default, |position| position.needs)
    }

    pub fn uses(&self, link: Link) -> bool {
        self.upstream == Some(link)
            || self.downstream.contains_key(&link)
            || self.route.as_ref().is_some_and(|route| route.link == link)
    }
}
