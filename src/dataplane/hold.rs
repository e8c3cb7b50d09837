//! One flow's packets that wait for its gate to open.

use std::collections::VecDeque;

use super::abi::Record;
use crate::protocol::data_path::LONGEST_HOLD;
use crate::protocol::{Gate, InterfaceId, Time};

pub struct Held {
    pub record: Record,
    pub packet: Vec<u8>,
}

/// Released packets of a connected socket that may still wait in an interface's qdisc. `fq` has
/// another queue for that socket, so its next packets would overtake them.
#[derive(Clone, Copy)]
pub struct Departing {
    pub interface: InterfaceId,
    /// When to look whether they have left.
    pub check: Time,
}

#[derive(Default)]
pub struct HoldQueue {
    packets: VecDeque<Held>,
    /// When the drain began, and when the packet that left then had come.
    drain: Option<(Time, Time)>,
    /// No drain begins before this.
    postponed: Time,
}

impl HoldQueue {
    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn first(&self) -> Option<&Record> {
        self.packets.front().map(|held| &held.record)
    }

    pub fn push(&mut self, held: Held) {
        self.packets.push_back(held);
    }

    /// Whether the first packet would leave now, and begin a drain.
    pub fn is_about_to_drain(&self, now: Time, gate: Gate) -> bool {
        gate == Gate::Open && self.drain.is_none() && self.due(gate).is_some_and(|due| due <= now)
    }

    pub fn postpone(&mut self, until: Time) {
        self.postponed = until;
    }

    /// When the first packet leaves, or is dropped, if `gate` stays as it is.
    pub fn due(&self, gate: Gate) -> Option<Time> {
        let came = Time(self.first()?.time);
        Some(match (gate, self.drain) {
            (Gate::Hold, _) => came + LONGEST_HOLD,
            (Gate::Open, Some((began, first))) => began + (came - first) / Gate::DRAIN_SPEEDUP,
            (Gate::Open, None) => came.max(self.postponed),
            (Gate::Shut, _) => came,
        })
    }

    pub fn pop_due(&mut self, now: Time, gate: Gate) -> Option<Held> {
        if gate != Gate::Open {
            self.drain = None;
        }
        let held = self.due(gate).filter(|&due| due <= now);
        let held = held.and_then(|_| self.packets.pop_front())?;
        if self.packets.is_empty() {
            *self = Self::default();
        } else if gate == Gate::Open {
            self.drain.get_or_insert((now, Time(held.record.time)));
        }
        Some(held)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    fn queue(arrivals_ms: &[u64]) -> HoldQueue {
        let mut queue = HoldQueue::default();
        for time in arrivals_ms.iter().map(|ms| ms * MS) {
            let record = Record {
                time,
                ..Record::default()
            };
            let packet = Vec::new();
            queue.push(Held { record, packet });
        }
        queue
    }

    fn departures_ms(mut queue: HoldQueue, from_ms: u64, gate: Gate) -> Vec<u64> {
        let leaving = |ms| std::iter::from_fn(|| queue.pop_due(Time(ms * MS), gate)).count();
        let times = from_ms..20_000;
        let counts: Vec<_> = times.clone().map(leaving).collect();
        let each = times.zip(counts).flat_map(|(ms, count)| vec![ms; count]);
        each.collect()
    }

    #[test]
    fn an_open_gate_replays_the_arrivals_four_times_as_fast() {
        let departures = departures_ms(queue(&[100, 140, 140, 300]), 500, Gate::Open);
        assert_eq!(departures, [500, 510, 510, 550]);
    }

    #[test]
    fn a_shut_gate_empties_the_queue_and_a_held_packet_grows_stale() {
        assert_eq!(departures_ms(queue(&[0, 300]), 500, Gate::Shut), [500, 500]);
        let departures = departures_ms(queue(&[0, 300]), 500, Gate::Hold);
        assert_eq!(departures, [10_000, 10_300]);
    }
}
