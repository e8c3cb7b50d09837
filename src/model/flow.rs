//! What the model remembers of one flow: the sieve, the counters and the packets that wait.

use std::collections::VecDeque;
use std::time::Duration;

use super::Packet;
use super::limits::Allowance;
use super::repair::{Kept, Progress};
use super::second_look::Waiting;
use crate::protocol::data_path::{LONGEST_GAP, LONGEST_REPAIR, SIEVE_MEMORY};
use crate::protocol::{BitRate, FlowCounters, GroupPolicy, HopCounters, Link, Time};

/// From the end of a frame until its relayed copy can be back at the card.
const RELAY_LATENCY: Duration = Duration::from_micros(50);

#[derive(Default)]
pub struct FlowState {
    pub policy: GroupPolicy,
    pub enters_here: bool,
    /// Each with the time at which it came.
    pub held: VecDeque<(Packet, Time)>,
    pub is_draining: bool,
    /// No later packet leaves before this.
    pub last_departure: Time,
    /// In the order in which they will leave.
    pub waiting: VecDeque<Waiting>,
    /// What it has used of its budget for the backbone.
    pub budget: Allowance,
    /// What overload allows it where it enters the mesh, and what it has used of that.
    pub limit: Option<BitRate>,
    pub share: Allowance,
    pub dropped: u64,
    /// The count after that of the furthest datagram from the mesh.
    pub next_count: Option<u16>,
    /// The last datagram of which a limit has dropped a fragment.
    pub refused: Option<[u32; 2]>,
    /// The datagrams that have entered the mesh here.
    pub datagrams: u16,
    pub progress: Progress,
    pub kept: VecDeque<Kept>,
    packets: u64,
    bytes: u64,
    last_packet: Time,
    /// The neighbours most lately heard sending the flow.
    hops: Vec<HopCounters>,
    /// Stamps and when they passed, oldest first.
    seen: VecDeque<(u128, Time)>,
    highest_seen: Option<u128>,
}

impl FlowState {
    pub fn new(policy: GroupPolicy) -> Self {
        Self {
            policy,
            ..Self::default()
        }
    }

    /// When a relayed packet that waits for `wait` leaves.
    pub fn depart_after(&mut self, now: Time, wait: Duration) -> Time {
        self.last_departure = self.last_departure.max(now + (RELAY_LATENCY + wait));
        self.last_departure
    }

    /// Whether the packet is new. If so, it is counted and remembered.
    pub fn sieve(&mut self, packet: Packet, now: Time) -> bool {
        // The kernel's sieve also knows an older copy that comes by another route, as a repaired one does.
        let memory = SIEVE_MEMORY
            + self
                .policy
                .repair
                .map_or(Duration::ZERO, |_| 2 * LONGEST_REPAIR);
        while (self.seen.front()).is_some_and(|&(_, time)| time + memory <= now) {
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

    /// A new packet has come from the mesh.
    pub fn count(&mut self, packet: Packet) {
        let lead = self
            .next_count
            .map_or(0, |next| packet.number.wrapping_sub(next).cast_signed());
        if !(-LONGEST_GAP..0).contains(&lead.into()) {
            self.next_count = Some(packet.number.wrapping_add(1));
        }
    }

    /// A new neighbour takes the place of the one least lately heard.
    pub fn count_copy(&mut self, link: Link, now: Time) {
        let first = HopCounters {
            link,
            copies: 1,
            last_copy: now,
        };
        if let Some(hop) = self.hops.iter_mut().find(|hop| hop.link == link) {
            (hop.copies, hop.last_copy) = (hop.copies + 1, now);
        } else if self.hops.len() < FlowCounters::MAX_HOPS {
            self.hops.push(first);
        } else if let Some(stalest) = self.hops.iter_mut().min_by_key(|hop| hop.last_copy) {
            *stalest = first;
        }
    }

    pub fn read(&self, counters: &mut FlowCounters) {
        (counters.packets, counters.bytes) = (self.packets, self.bytes);
        (counters.last_packet, counters.enters_here) = (self.last_packet, self.enters_here);
        counters.next = self.progress.next;
        counters.next_count = self
            .next_count
            .or(self.enters_here.then_some(self.datagrams));
        counters.dropped = self.dropped;
        counters.hops.clone_from(&self.hops);
    }
}
