//! What the router and the data path tell each other so that lost packets are sent again.

use std::iter::Sum;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::{Event, Flow, Link, Time};
pub use crate::wire::{Place, Span};

/// A new packet from the mesh that does not follow on from the furthest before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Surprise {
    pub packet: Span,
    /// Where it should have begun. `None` for the first that the data path has seen of the flow.
    pub expected: Option<Place>,
    pub from: Option<Link>,
    /// It came too long after a later one, so it was kept but not delivered.
    pub is_late: bool,
    /// It was neither late nor too old for its gate to pass it on.
    pub is_relayed: bool,
}

/// Packets that are to be taken from the store and sent again, the earliest first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resend {
    pub flow: Flow,
    pub spans: Vec<Span>,
    /// Those that may be older than this are left out.
    pub since: Time,
    pub most_packets: usize,
    pub to: Link,
    /// If not, they are broadcast on the link's interface.
    pub is_unicast: bool,
}

impl Resend {
    /// What the router is to hear, given how many packets have gone and their lengths in all.
    pub fn done(&self, (packets, bytes): (u64, u64)) -> Event<'static> {
        Event::Resent {
            flow: self.flow,
            to: self.to,
            packets,
            bytes,
        }
    }
}

/// Running totals of packets. A datagram that is missing whole counts as one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RepairCounts {
    /// They were missing here, and were asked for.
    pub lost: u64,
    /// Of those, the ones that came in time, and the ones that did not.
    pub repaired: u64,
    pub given_up: u64,
    /// This node sent them again, because a neighbour asked.
    pub resent: u64,
}

impl Sum for RepairCounts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        let mut sum = Self::default();
        all.for_each(|one| sum += one);
        sum
    }
}

impl AddAssign for RepairCounts {
    fn add_assign(&mut self, more: Self) {
        self.lost += more.lost;
        self.repaired += more.repaired;
        self.given_up += more.given_up;
        self.resent += more.resent;
    }
}
