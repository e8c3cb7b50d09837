//! Judges, at a flow's source, whether a tree pays.
//!
//! The flow has an account, in microseconds of one node's airtime. Each packet pays in what a tree
//! would save, and time and breaks draw out what a tree would cost. The flow gets a tree once the
//! account could pay for building one. It loses the tree when the account is empty, or when the tree
//! breaks faster than it is mended.

use std::time::Duration;

use crate::protocol::Time;
use crate::protocol::node::Node;
use crate::protocol::node::airtime::{broadcast_airtime, slowness};

/// The IP length of a usual query. Costs are counted in floods of one.
const QUERY_LENGTH: u64 = 110;
/// In floods: the first query with its replies and the words of readiness, and the query that a break brings.
const BUILDING_COST: f64 = 3.0;
const BREAK_COST: f64 = 1.0;
/// In floods a second: a query every 8 s, and as much again for replies and handovers.
const UPKEEP: f64 = 0.25;
/// In floods. A flow that has slowed down keeps its tree for as long as this lasts.
const LARGEST_BALANCE: f64 = 12.0;

// What a packet costs each way, as measured in the simulator on meshes of 30 to 100 nodes.
/// The share of the nodes that relay a packet on the backbone.
const BACKBONE_RELAYS: f64 = 0.3;
/// A tree has so many links for each node of the mesh, and so many more for each listener.
const TREE_LINKS: f64 = 0.25;
const LINKS_PER_LISTENER: f64 = 0.6;
/// A link takes so many µs for preambles and acknowledgement, and under 802.11a this share of a
/// broadcast's time.
const LINK_OVERHEAD: f64 = 120.0;
const LINK_AIRTIME: f64 = 0.17;

/// A tree is given up when it is this many breaks behind. It catches up by one in `MENDING_TIME`.
const MAX_UNMENDED: u32 = 5;
const MENDING_TIME: Duration = Duration::from_secs(5);
/// A source builds no tree for this long after it has ended one, so that the end can spread.
const REST: Duration = Duration::from_secs(2);
/// The same after a tree that kept breaking. It doubles each time, up to `MAX_DOUBLINGS` times.
const LONG_REST: Duration = Duration::from_secs(60);
const MAX_DOUBLINGS: u32 = 3;

#[derive(Debug, Default)]
pub struct Account {
    balance: f64,
    settled_at: Option<Time>,
    last_break: Option<Time>,
    /// When the breaks so far will count as mended.
    mended_at: Time,
    /// Trees that were given up because they kept breaking.
    failures: u32,
    /// No tree is built before this.
    pub rests_until: Time,
}

/// What one flood of a query costs a node.
fn flood(node: &Node) -> f64 {
    broadcast_airtime(node, QUERY_LENGTH)
}

/// What a tree saves a node on one packet of `size`, if `share` of the nodes listen and links have
/// this `delivery`.
pub fn saving(node: &Node, size: u64, share: f64, delivery: f64) -> f64 {
    let broadcast = broadcast_airtime(node, size);
    let link =
        LINK_OVERHEAD * slowness(node) + LINK_AIRTIME * broadcast / node.neighbors.rates.speedup();
    let tree = (TREE_LINKS + LINKS_PER_LISTENER * share) * link;
    // On lossy links more nodes relay on the backbone. A tree's frames need retries, at slower rates, and
    // its branches need helpers.
    BACKBONE_RELAYS * broadcast / delivery - tree / delivery.powi(3)
}

impl Account {
    /// Pays in `saved`, and draws the upkeep since the last time.
    pub fn settle(&mut self, node: &Node, saved: f64) {
        let span = node.now - self.settled_at.replace(node.now).unwrap_or(node.now);
        let upkeep = UPKEEP * flood(node) * span.as_secs_f64();
        self.balance = (self.balance - upkeep + saved).clamp(0.0, LARGEST_BALANCE * flood(node));
    }

    /// Word of a break has come. Words within one minimum refresh interval are of the same break.
    /// One that has left a node with no way at all to the source counts twice.
    pub fn charge_break(&mut self, node: &Node, is_cut_off: bool) {
        if (self.last_break).is_none_or(|at| node.now - at >= node.settings.min_refresh_interval) {
            self.last_break = Some(node.now);
            self.balance -= BREAK_COST * flood(node);
            self.mended_at =
                self.mended_at.max(node.now) + MENDING_TIME * (1 + u32::from(is_cut_off));
        }
    }

    pub fn affords_tree(&self, node: &Node) -> bool {
        self.balance >= BUILDING_COST * flood(node)
    }

    pub fn is_empty(&self) -> bool {
        self.balance <= 0.0
    }

    fn keeps_breaking(&self, now: Time) -> bool {
        self.mended_at - now > (MAX_UNMENDED - 1) * MENDING_TIME
    }

    /// Whether the last tree kept breaking, and no other has been tried since.
    pub fn is_wary(&self, now: Time) -> bool {
        self.rests_until - now > REST
    }

    /// Even a tree that had to be built gets the time to show whether it pays.
    pub fn on_tree_built(&mut self, node: &Node) {
        self.balance = self.balance.max(BUILDING_COST * flood(node));
        self.mended_at = Time::default();
    }

    /// Whether the tree cannot be kept up: it breaks too often, or there is no room to mend it.
    pub fn is_in_trouble(&self, node: &Node) -> bool {
        self.keeps_breaking(node.now) || node.control.is_exhausted(node.now)
    }

    pub fn on_tree_ended(&mut self, node: &Node) {
        let now = node.now;
        if self.is_in_trouble(node) {
            self.rests_until = now + LONG_REST * (1 << self.failures);
            self.failures = (self.failures + 1).min(MAX_DOUBLINGS);
            self.mended_at = Time::default();
        } else {
            self.rests_until = self.rests_until.max(now + REST);
        }
    }
}
