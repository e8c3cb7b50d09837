//! What will happen, in order of time, and of scheduling within one instant.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::packet::Packet;
use crate::sim::{Nanos, NodeId};

/// Something that happens at one node.
#[derive(Debug, Clone, Copy)]
pub enum Step {
    Boot,
    RouterTimer,
    SampleCounters,
    TakeReadings,
    CheckBattery,
    Join {
        group: u32,
    },
    Leave {
        group: u32,
    },
    /// The application sends the next datagram of a stream.
    Originate {
        stream: u32,
    },
    /// The next held packet of a flow may go.
    Drain {
        flow: u32,
    },
    /// A packet's wait is over.
    Release {
        packet: Packet,
        to: Option<u32>,
    },
    /// The backoff may have run out.
    Turn,
    FrameEnd,
    SendAck,
    AckDeadline,
}

struct Entry {
    /// The time, then the order of scheduling.
    key: u128,
    node: u32,
    step: Step,
}

#[derive(Default)]
pub struct Agenda {
    entries: BinaryHeap<Entry>,
    scheduled: u64,
}

impl Agenda {
    pub fn add(&mut self, time: Nanos, node: NodeId, step: Step) {
        self.scheduled += 1;
        self.entries.push(Entry {
            key: u128::from(time) << 64 | u128::from(self.scheduled),
            node: node as u32,
            step,
        });
    }

    pub fn next_before(&mut self, end: Nanos) -> Option<(Nanos, NodeId, Step)> {
        let time = (self.entries.peek()?.key >> 64) as Nanos;
        if time >= end {
            return None;
        }
        let entry = self.entries.pop()?;
        Some((time, entry.node as NodeId, entry.step))
    }
}

impl Ord for Entry {
    /// The heap gives its greatest entry first.
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Entry {}
