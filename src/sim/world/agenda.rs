//! What will happen, in order of time, and of scheduling within one instant.

use std::cmp::Ordering;
use std::collections::binary_heap::{BinaryHeap, PeekMut};

use crate::model::Packet;
use crate::sim::{MILLISECOND, NEVER, Nanos, NodeId};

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
    /// The same for a flow's next packet on the backbone.
    SecondLook {
        flow: u32,
    },
    /// The backoff may have run out.
    Transmit,
    FrameEnd,
    SendAck,
    AckDeadline,
}

struct Entry {
    time: Nanos,
    order: u64,
    node: u32,
    step: Step,
}

/// Most steps are a radio's, and due within this. They are kept apart from every node's timers, so
/// that their cost does not grow with the number of nodes.
const SOON: Nanos = 15 * MILLISECOND;

#[derive(Default)]
pub struct Agenda {
    soon: BinaryHeap<Entry>,
    later: BinaryHeap<Entry>,
    now: Nanos,
    scheduled: u64,
}

impl Agenda {
    pub fn add(&mut self, time: Nanos, node: NodeId, step: Step) {
        self.scheduled += 1;
        let entry = Entry {
            time,
            order: self.scheduled,
            node: node as u32,
            step,
        };
        if time < self.now + SOON {
            self.soon.push(entry);
        } else {
            self.later.push(entry);
        }
    }

    pub fn next_time(&self) -> Nanos {
        let first = self.soon.peek().max(self.later.peek());
        first.map_or(NEVER, |entry| entry.time)
    }

    pub fn next_before(&mut self, end: Nanos) -> Option<(Nanos, NodeId, Step)> {
        let is_soon = self.soon.peek() > self.later.peek();
        let heap = if is_soon {
            &mut self.soon
        } else {
            &mut self.later
        };
        let entry = PeekMut::pop(heap.peek_mut().filter(|entry| entry.time < end)?);
        self.now = entry.time;
        Some((entry.time, entry.node as NodeId, entry.step))
    }
}

impl Entry {
    fn key(&self) -> u128 {
        u128::from(self.time) << 64 | u128::from(self.order)
    }
}

impl Ord for Entry {
    /// The heap gives its greatest entry first.
    fn cmp(&self, other: &Self) -> Ordering {
        other.key().cmp(&self.key())
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Entry {}
