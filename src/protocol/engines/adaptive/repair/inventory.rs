//! Tells the neighbours of packets that no later one follows, since only that would show their loss.
//!
//! Over lossy links a packet is told of several times, and soon. Over others it only rides in a control
//! packet that leaves anyway, late enough for those who were away.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::ledger::Ledger;
use crate::protocol::data_path::LONGEST_REPAIR;
use crate::protocol::node::Node;
use crate::protocol::node::engine::Engine;
use crate::protocol::node::timers::Timers;
use crate::protocol::{Flow, Link, Time};
use crate::wire::{Inventory, Latest};

/// A flow with shorter gaps than this has paused when no packet has come for so many of them.
const STREAM_GAP: Duration = Duration::from_millis(150);
const PAUSED_GAPS: f64 = 1.5;
/// In `data-jitter`s: the time for the second looks at a packet to end.
const SETTLING: u32 = 2;
/// A link that loses less than this needs no Inventories of its own.
const LOSSY: f64 = 0.12;
/// Where a node's links usually deliver the first share, one that seems to lose less than the second has
/// more likely met a few collisions.
const CHANCE_LOSS: (f64, f64) = (0.95, 0.4);
/// Over any other, they are repeated until all would be lost with only this chance. At the source it is
/// the second, since the whole mesh would then lack the packet.
const ALL_LOST: (f64, f64) = (0.03, 0.002);
/// The most that a link is taken to lose.
const WORST_LOSS: f64 = 0.8;
/// An Inventory waits for more flows for this long, times the square of what the link delivers.
const GATHERING: Duration = Duration::from_secs(2);
const LEAST_PAUSE: Duration = Duration::from_millis(50);
/// It does not wait once it has so many new packets to tell of, or follows so many of a stream. It is then
/// small beside them.
const ENOUGH_NEW: usize = 5;
const LONG_STREAM: u64 = 40;
/// With shorter gaps than this, the next packet shows a loss soon enough on any link.
const SHORT_PERIOD: Duration = Duration::from_millis(1500);
/// A flow with gaps up to this is overdue after so many of them.
const LONGEST_PERIOD: Duration = Duration::from_secs(4);
const OVERDUE_GAPS: f64 = 1.1;
/// A neighbour that was out of reach when the packet passed is taken to be back by this age.
const BACK_IN_REACH: Duration = Duration::from_millis(3100);
/// The age by which it is told, if no other packet has taken the Inventory along.
const LAST_BY: Duration = LONGEST_REPAIR.saturating_sub(Duration::from_millis(300));
/// Inventories, so that the control budget is looked at again before it can be used up.
const MOST_AT_ONCE: usize = 32;

/// What has been told of one flow.
#[derive(Debug, Default)]
pub struct Telling {
    /// How many Inventories have told of its furthest packet, and when the last did.
    pub times: u32,
    at: Time,
    /// Packets since then.
    pub untold: u64,
}

#[derive(Default)]
pub struct Teller {
    /// When to look again at each flow whose last packet may yet be told of.
    looks: Timers<Flow>,
    /// Flows that ride in the next control packet, and when one has to be sent for each.
    owed: BTreeMap<Flow, Time>,
    /// No later than the earliest of those times.
    send_at: Option<Time>,
    /// How many of them a lossy link has yet to be told of.
    new: usize,
}

/// The loss of the worst link to a neighbour that counts on this node, and may lack the last packet.
fn worst_loss(node: &Node, engine: &dyn Engine, flow: Flow, ledger: &Ledger) -> Option<f64> {
    let traffic = &ledger.traffic;
    let has_sent_it = |link: &Link| {
        (traffic.hops.iter()).any(|hop| hop.link == *link && hop.last_copy >= traffic.last_packet)
    };
    let doubted = (engine.dependants(node, flow).into_iter()).filter(|link| !has_sent_it(link));
    let links = doubted.filter_map(|link| {
        node.estimate(link)
            .filter(|link| link.neighbor.counts_frames())
    });
    let worst = links
        .map(|link| 1.0 - link.outward_so_far())
        .reduce(f64::max);
    let is_chance = |loss| node.usual_delivery() > CHANCE_LOSS.0 && loss < CHANCE_LOSS.1;
    worst.map(|loss| match is_chance(loss) {
        true => 0.0,
        false => loss.min(WORST_LOSS),
    })
}

impl Teller {
    pub fn next_deadline(&self) -> Option<Time> {
        self.looks
            .next_deadline()
            .into_iter()
            .chain(self.send_at)
            .min()
    }

    /// A packet has come that others count on this node for.
    pub fn plan(&mut self, node: &Node, flow: Flow, ledger: &Ledger) {
        let gap = (ledger.traffic.gap.filter(|gap| *gap < STREAM_GAP)).unwrap_or_default();
        let quiet =
            node.sample_interval + SETTLING * node.settings.data_jitter + gap.mul_f64(PAUSED_GAPS);
        self.owed.remove(&flow);
        self.looks.set(flow, ledger.advanced_at + quiet);
    }

    /// Decides whether, and by when, the flow's last packet is told of next.
    fn look(&mut self, node: &Node, engine: &dyn Engine, flow: Flow, ledger: &Ledger) {
        let (now, came, told) = (node.now, ledger.advanced_at, &ledger.telling);
        let Some(loss) =
            worst_loss(node, engine, flow, ledger).filter(|_| now - came < LONGEST_REPAIR)
        else {
            return;
        };
        let may_hurry = !ledger.congestion(node).is_felt();
        let all_lost = if ledger.enters_here {
            ALL_LOST.1
        } else {
            ALL_LOST.0
        };
        let period = ledger.traffic.gap.filter(|gap| *gap < LONGEST_PERIOD);
        let overdue = came + period.unwrap_or_default().mul_f64(OVERDUE_GAPS);
        let last_call = overdue.max(came + BACK_IN_REACH);
        let by = if may_hurry && told.untold >= LONG_STREAM {
            now
        } else if now < overdue && period.is_some_and(|gap| gap < SHORT_PERIOD) {
            return self.looks.set(flow, overdue);
        } else if may_hurry && loss >= LOSSY && loss.powf(told.times.into()) > all_lost {
            self.new += usize::from(told.times == 0);
            match self.new < ENOUGH_NEW {
                true => now + GATHERING.mul_f64((1.0 - loss).powi(2)),
                false => now,
            }
        } else if now < last_call {
            return self.looks.set(flow, last_call);
        } else if told.at < last_call {
            came + LAST_BY
        } else {
            return;
        };
        self.owed.insert(flow, by);
        self.send_at = Some(self.send_at.map_or(by, |at| at.min(by)));
    }

    /// Sends Inventories if one is due, or if they can share a packet that is leaving anyway.
    pub fn poll(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        ledgers: &mut BTreeMap<Flow, Ledger>,
    ) {
        let now = node.now;
        while let Some(flow) = self.looks.pop_due(now) {
            if let Some(ledger) = ledgers.get(&flow) {
                self.look(node, engine, flow, ledger);
            }
        }
        if self.send_at.is_some_and(|at| at <= now) {
            self.send_at = self.owed.values().min().copied();
        }
        if !(self.send_at).is_some_and(|at| at <= now || node.is_sending()) {
            return;
        }
        (self.send_at, self.new) = (None, 0);
        let mut groups: BTreeMap<IpAddr, Vec<(IpAddr, Latest)>> = BTreeMap::new();
        for flow in std::mem::take(&mut self.owed).into_keys() {
            if let Some(ledger) = ledgers.get_mut(&flow)
                && let Some(next) = ledger.next
            {
                let (next, age) = (next.rounded_up(), now - ledger.advanced_at);
                (groups.entry(flow.group).or_default()).push((flow.source, Latest { next, age }));
                ledger.telling = Telling {
                    times: ledger.telling.times + 1,
                    at: now,
                    untold: 0,
                };
                self.looks.set(flow, now + LEAST_PAUSE);
            }
        }
        let messages = groups.iter().flat_map(|(&group, flows)| {
            (flows.chunks(Inventory::MAX_FLOWS).map(Vec::from))
                .map(move |flows| Inventory { group, flows })
        });
        // They must leave room for routing.
        if node.control.has_plenty(now) {
            for inventory in messages.take(MOST_AT_ONCE) {
                node.stats.inventories_sent += 1;
                node.broadcast(inventory);
            }
        }
    }
}
