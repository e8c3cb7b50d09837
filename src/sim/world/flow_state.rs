//! What one node's data path remembers of one flow: the sieve, the counters and the held packets.

use std::collections::VecDeque;

use super::packet::Packet;
use super::second_look::Waiting;
use crate::protocol::data_path::{ENTRY_BURST, LONGEST_HOLD, RELAY_BURST, SIEVE_MEMORY};
use crate::protocol::{BitRate, FlowCounters, Forwarding};
use crate::sim::{MICROSECOND, Nanos, NodeId, from_seconds, nanos};

/// From the end of a frame until its relayed copy can be back at the card.
const RELAY_LATENCY: Nanos = 50 * MICROSECOND;

#[derive(Default)]
pub struct FlowState {
    pub forwarding: Option<Forwarding>,
    pub packets: u64,
    pub bytes: u64,
    pub last_packet: Nanos,
    pub hops: Hops,
    /// The counters have moved since the router last saw them.
    pub has_moved: bool,
    /// Each with the time at which it came.
    pub held: VecDeque<(Packet, Nanos)>,
    pub is_draining: bool,
    /// No later packet leaves before this.
    pub last_departure: Nanos,
    /// In the order in which they will leave.
    pub waiting: VecDeque<Waiting>,
    /// The flow's budget for the backbone is spent until then.
    pub budget_spent: Nanos,
    /// Stamps and when they passed, oldest first.
    seen: VecDeque<(u128, Nanos)>,
    highest_seen: Option<u128>,
}

/// The neighbours most lately heard sending the flow. A place with no copies is free.
#[derive(Default)]
pub struct Hops([Hop; FlowCounters::MAX_HOPS]);

#[derive(Default, Clone, Copy)]
pub struct Hop {
    pub node: u32,
    pub copies: u32,
    pub last_copy: Nanos,
}

impl FlowState {
    /// When a relayed packet that waits for `wait` leaves.
    pub fn depart_after(&mut self, now: Nanos, wait: Nanos) -> Nanos {
        self.last_departure = self.last_departure.max(now + RELAY_LATENCY + wait);
        self.last_departure
    }

    /// Gives how many it dropped.
    pub fn drop_stale(&mut self, now: Nanos) -> u64 {
        if self.is_draining {
            return 0;
        }
        let stale = self
            .held
            .partition_point(|&(_, came)| came + nanos(LONGEST_HOLD) <= now);
        self.held.drain(..stale).count() as u64
    }

    /// Whether the packet is new. If so, it is counted and remembered.
    pub fn sieve(&mut self, packet: Packet, now: Nanos) -> bool {
        while (self.seen.front()).is_some_and(|&(_, time)| time + nanos(SIEVE_MEMORY) <= now) {
            self.seen.pop_front();
        }
        let stamp = packet.stamp();
        if Some(stamp) <= self.highest_seen && self.seen.iter().rev().any(|seen| seen.0 == stamp) {
            return false;
        }
        self.highest_seen = self.highest_seen.max(Some(stamp));
        self.seen.push_back((stamp, now));
        self.packets += 1;
        self.bytes += u64::from(packet.length);
        self.last_packet = now;
        true
    }
}

impl Hops {
    /// A new neighbour takes the place of the one least lately heard.
    pub fn count_copy(&mut self, node: NodeId, now: Nanos) {
        let node = node as u32;
        if let Some(hop) = self.0.iter_mut().find(|hop| hop.node == node) {
            hop.copies = hop.copies.saturating_add(1);
            hop.last_copy = now;
        } else if let Some(stalest) = self.0.iter_mut().min_by_key(|hop| hop.last_copy) {
            *stalest = Hop {
                node,
                copies: 1,
                last_copy: now,
            };
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Hop> {
        self.0.iter().filter(|hop| hop.copies > 0)
    }
}

/// A token bucket, kept as the time until which its rate is spent.
#[derive(Default, Clone, Copy)]
pub struct RateCap(Nanos);

impl RateCap {
    pub fn admits(&mut self, packet: Packet, limit: BitRate, is_relayed: bool, now: Nanos) -> bool {
        let burst = if is_relayed { RELAY_BURST } else { ENTRY_BURST };
        if self.0 > now + nanos(burst) {
            return false;
        }
        self.0 = self.0.max(now) + from_seconds(8.0 * f64::from(packet.length) / limit.as_f64());
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_may_use_a_quarter_second_of_the_rate_at_a_source_and_two_seconds_on_a_relay() {
        // One packet takes 100 ms of the rate, and the last one admitted may overdraw it.
        let (limit, length) = (BitRate(80_000), 1000);
        let packet = Packet {
            stream: 0,
            sequence: 0,
            fragment: 0,
            ttl: 2,
            length,
        };
        let admitted = |is_relayed| {
            let mut cap = RateCap::default();
            (0..100)
                .filter(|_| cap.admits(packet, limit, is_relayed, 0))
                .count()
        };
        assert_eq!([admitted(false), admitted(true)], [3, 21]);
    }
}
