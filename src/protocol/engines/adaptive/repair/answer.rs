//! Answers a neighbour's Nack from the store, and asks further for what is not there.

use std::time::Duration;

use super::Repair;
use super::ask::{takes_unicasts, tries};
use super::gaps::{Gap, Want};
use crate::protocol::data_path::{LONGEST_REPAIR, SIEVE_MEMORY};
use crate::protocol::link::Estimate;
use crate::protocol::node::Node;
use crate::protocol::node::airtime::{USUAL_PACKET, broadcast_airtime, unicast_airtime};
use crate::protocol::node::engine::Engine;
use crate::protocol::{Flow, Link, RepairCounts, Resend, Span, Time};
use crate::wire::Nack;

/// In microseconds on the air. A longer answer would collide with its own relays two hops on. The rest
/// is asked for again.
const LONGEST_ANSWER: f64 = 15_000.0;
/// A packet that is older than this is not broadcast again, since those that have it may take it for new.
const OLDEST_BROADCAST: Duration = SIEVE_MEMORY.saturating_sub(Duration::from_secs(1));
/// A Nack that is passed on has this much less patience, so that it cannot circle.
const HOP_TIME: Duration = Duration::from_millis(5);

/// What sending a packet of this IP length to the neighbour takes, in microseconds.
pub fn airtime(node: &Node, link: Estimate<'_>, length: u64) -> f64 {
    match takes_unicasts(node, link) {
        true => unicast_airtime(node, link, length) * tries(link),
        false => broadcast_airtime(node, length),
    }
}

impl Repair {
    pub fn on_nack(&mut self, node: &mut Node, engine: &dyn Engine, from: Link, nack: &Nack) {
        let (group, source) = (nack.group, nack.source);
        let (flow, now) = (Flow { group, source }, node.now);
        if !node.is_me(from.interface, nack.asked) {
            return self.overhear(node, engine, flow, from, nack);
        }
        let since = self.horizon(node, now.before(nack.max_age));
        // What this node fetches is also delivered here.
        let fetch_since = (self.listeners_horizon(node, flow)).map_or(since, |own| own.max(since));
        let Some(ledger) = self.ledgers.get_mut(&flow) else {
            return;
        };
        let until = now + nack.patience.min(LONGEST_REPAIR).saturating_sub(HOP_TIME);
        for &span in &nack.spans {
            for gap in ledger.gaps.within(span) {
                let want = gap.want.get_or_insert(Want::new(fetch_since, until, now));
                // It may have asked for itself in vain, for packets that only the client takes to be young enough.
                if fetch_since < want.since {
                    (want.ask_at, want.asks) = (now, 0);
                }
                want.until = want.until.max(until);
                (want.since, want.client) = (want.since.min(fetch_since), Some((from, since)));
                ledger.needed_at = Some(now);
            }
        }
        self.resend(node, flow, from, nack.spans.clone(), since);
        self.review(node, flow);
    }

    /// Packets have come that neighbours may wait for. They are sent to them, unless the data path has
    /// passed them on like any others.
    pub(super) fn serve_clients(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        flow: Flow,
        filled: &[Gap],
        are_relayed: bool,
    ) {
        for gap in filled {
            if let Some((client, since)) = gap.want.and_then(|want| want.client)
                && (!are_relayed || engine.carriage(node, flow).is_none())
            {
                self.resend(node, flow, client, vec![gap.span], since);
            }
        }
    }

    fn resend(&mut self, node: &mut Node, flow: Flow, to: Link, spans: Vec<Span>, since: Time) {
        let Some((ledger, link)) = self.ledgers.get(&flow).zip(node.estimate(to)) else {
            return;
        };
        let size = ledger.traffic.packet_size.unwrap_or(USUAL_PACKET);
        let (left, is_unicast) = (
            self.budget.left(node, ledger.congestion(node)),
            takes_unicasts(node, link),
        );
        let most_packets = (left.min(LONGEST_ANSWER) / airtime(node, link, size)).ceil() as usize;
        if most_packets == 0 {
            node.stats.nacks_over_budget += 1;
            return;
        }
        node.resend(Resend {
            flow,
            spans,
            since: if is_unicast {
                since
            } else {
                since.max(node.now.before(OLDEST_BROADCAST))
            },
            most_packets,
            to,
            is_unicast,
        });
    }

    pub fn on_resent(&mut self, node: &mut Node, flow: Flow, to: Link, packets: u64, bytes: u64) {
        let Some((length, link)) = bytes.checked_div(packets).zip(node.estimate(to)) else {
            return;
        };
        if let Some(ledger) = self.ledgers.get_mut(&flow) {
            (self.budget).charge(
                node,
                ledger.congestion(node),
                packets as f64 * airtime(node, link, length),
            );
            let resent = RepairCounts {
                resent: packets,
                ..RepairCounts::default()
            };
            ledger.count(node, to, resent);
        }
        self.consider_push(node, flow, to, packets);
    }
}
