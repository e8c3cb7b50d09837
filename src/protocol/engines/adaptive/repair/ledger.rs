//! What a node has of one flow, and the count of what it has lost.

use std::collections::BTreeMap;
use std::time::Duration;

use super::budget::Congestion;
use super::gaps::{Gap, Gaps};
use super::inventory::Telling;
use super::push::Client;
use crate::protocol::data_path::{LONGEST_GAP, START_STEP};
use crate::protocol::node::Node;
use crate::protocol::node::traffic::Traffic;
use crate::protocol::{Link, Place, RepairCounts, Span, Time};

/// After this much silence, the entry node may have forgotten the flow and begun a new count.
const LONG_SILENCE: Duration = Duration::from_secs(8);
/// A neighbour may know only that a packet was sent after the one before it, and that one may have come late.
const LEAST_SLACK: Duration = Duration::from_secs(1);
/// A flow that would fill the channel on the backbone has been held, and is on its tree, after this long.
const OPENING: Duration = Duration::from_secs(2);
/// Neighbours for which one flow's losses are counted apart.
const MAX_COUNTED: usize = 16;
/// The weight of one gap in `futility`.
const FUTILITY_GAIN: f64 = 0.2;

#[derive(Debug, Default)]
pub struct Ledger {
    /// The group's limit on how long after a later packet one is still delivered.
    pub limit: Duration,
    /// Where the furthest packet ended, and when it came.
    pub next: Option<Place>,
    pub advanced_at: Time,
    pub gaps: Gaps,
    pub traffic: Traffic,
    pub began_at: Time,
    pub enters_here: bool,
    pub is_on_tree: bool,
    /// The part of the channel's load that gives way to this flow.
    pub yielding: f64,
    /// Others counted on this node for the flow when its last packet came.
    pub was_carried: bool,
    pub telling: Telling,
    /// The recent share of the gaps that were asked for in vain, and when the last Nack left.
    pub futility: f64,
    pub asked_at: Time,
    /// When a neighbour last asked for packets that this node lacked too.
    pub needed_at: Option<Time>,
    pub clients: Vec<Client>,
    pub counts: BTreeMap<Link, RepairCounts>,
}

/// What lies between `from` and `to`, unless that is too much to be a gap.
pub fn gap_between(from: Place, to: Place) -> Option<Span> {
    Span::new(from, to).filter(|_| to.since(from) <= LONGEST_GAP * Place::DATAGRAM)
}

/// Where the count began, if the packet at `place` is one of a flow's first.
pub fn start_before(place: Place) -> Place {
    Place::of(place.number() / START_STEP * START_STEP)
}

impl Ledger {
    /// Where a packet should begin that left the source `then`, if the count cannot have begun anew.
    pub fn next_for(&self, then: Time) -> Option<Place> {
        self.next.filter(|_| then - self.advanced_at < LONG_SILENCE)
    }

    pub fn is_opening(&self, now: Time) -> bool {
        now - self.began_at < OPENING
    }

    pub fn congestion(&self, node: &Node) -> Congestion {
        let is_bound_for_tree = self.is_on_tree || self.is_opening(node.now);
        let busy = (node.load).contention(&self.traffic.load, is_bound_for_tree, node.now);
        Congestion::of(node, busy * (1.0 - self.yielding))
    }

    /// Packets that follow the furthest here were sent after this. Any older ones with their numbers are of
    /// the count before the source restarted, and were delivered then.
    pub fn later_packets_since(&self) -> Time {
        let slack = (2 * self.traffic.gap.unwrap_or(LONG_SILENCE)).max(LEAST_SLACK);
        self.advanced_at.before(slack)
    }

    pub fn advance(&mut self, next: Place, at: Time) {
        (self.next, self.advanced_at, self.telling.times) = (Some(next), at, 0);
    }

    pub fn count(&mut self, node: &mut Node, hop: Link, counts: RepairCounts) {
        if self.counts.len() < MAX_COUNTED || self.counts.contains_key(&hop) {
            *self.counts.entry(hop).or_default() += counts;
        }
        if let Some(neighbor) = node.neighbors.get_mut(hop) {
            neighbor.repairs += counts;
        }
        node.load.count_mended(node.now, counts.repaired);
        node.stats.data_lost += counts.lost;
        node.stats.data_repaired += counts.repaired;
        node.stats.data_given_up += counts.given_up;
        node.stats.data_resent += counts.resent;
    }

    /// Packets have come, `in_time` or not. Gives the parts of gaps that they were.
    pub fn fill(&mut self, node: &mut Node, span: Option<Span>, in_time: bool) -> Vec<Gap> {
        let filled = span.map_or(Vec::new(), |span| self.gaps.fill(span));
        self.close(node, &filled, in_time);
        // A long gap takes several answers, and one that has come is no reason to ask less often.
        let follows = |gap: &&mut Gap| span.is_some_and(|span| span.to == gap.span.from);
        for want in (self.gaps.iter_mut().filter(follows)).flat_map(|gap| &mut gap.want) {
            want.asks = 0;
        }
        filled
    }

    /// Counts those of `gaps` that were asked for, now that they have come in time or will not.
    pub fn close(&mut self, node: &mut Node, gaps: &[Gap], have_come: bool) {
        for gap in gaps {
            let Some(hop) = gap.want.and_then(|want| want.hop) else {
                continue;
            };
            if gap.want.is_some_and(|want| want.was_sent) {
                self.futility += (f64::from(u8::from(!have_come)) - self.futility) * FUTILITY_GAIN;
            }
            if have_come || !gap.is_guess {
                let lost = gap.span.datagrams().into();
                let repaired = if have_come { lost } else { 0 };
                let counts = RepairCounts {
                    lost,
                    repaired,
                    given_up: lost - repaired,
                    resent: 0,
                };
                self.count(node, hop, counts);
            }
        }
    }
}
