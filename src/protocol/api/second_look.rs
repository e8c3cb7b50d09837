//! What the data path needs to carry a flow on the backbone, where no route says who relays.
//!
//! On a packet's first copy, a node starts to count how well each neighbour is covered: how sure it
//! is that the neighbour has heard one of the copies that it has heard itself. After a wait it takes a
//! second look, and relays the packet only if a neighbour that needs it is still not covered.

use std::ops::{Add, BitAnd, BitOr, Not};

use super::{Link, Wait};

/// Bit N stands for the neighbour that has slot N. The router deals out the slots.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct NeighborSet(pub u64);

impl NeighborSet {
    pub const SLOTS: u8 = 64;
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);

    pub const fn only(slot: u8) -> Self {
        Self(1 << slot)
    }

    pub fn len(self) -> u32 {
        self.0.count_ones()
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

impl BitOr for NeighborSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Not for NeighborSet {
    type Output = Self;
    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl BitAnd for NeighborSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// For each slot, a count of quarters. Four make a neighbour covered. A copy over a good link counts
/// four, and one over a weak link fewer. The counts are kept as three masks, so that they all add at once.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Coverage {
    pub quarter: u64,
    pub half: u64,
    pub whole: u64,
}

impl Coverage {
    pub const WHOLE: u8 = 4;

    /// So many `quarters` for each of `set`.
    pub fn of(set: NeighborSet, quarters: u8) -> Self {
        let mask = |holds: bool| if holds { set.0 } else { 0 };
        Self {
            quarter: mask(quarters & 1 != 0),
            half: mask(quarters & 2 != 0),
            whole: mask(quarters >= Self::WHOLE),
        }
    }

    /// Those of `needy` that are not covered.
    pub fn lacking(self, needy: NeighborSet) -> NeighborSet {
        NeighborSet(needy.0 & !self.whole)
    }
}

impl Add for Coverage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let carry = self.quarter & other.quarter;
        let halves = self.half ^ other.half;
        Self {
            quarter: self.quarter ^ other.quarter,
            half: halves ^ carry,
            whole: self.whole | other.whole | self.half & other.half | halves & carry,
        }
    }
}

/// What one address family's packets on the backbone are judged by.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Backbone {
    /// The slots that are in use. Only these can need a packet.
    pub slots: NeighborSet,
    /// At most [`Backbone::MAX_SENDERS`], sorted by link.
    pub senders: Vec<Sender>,
    /// The wait after a first copy from anyone else. Such a copy covers nobody.
    pub stranger_wait: Wait,
    pub budget: Budget,
}

impl Backbone {
    pub const MAX_SENDERS: usize = 256;
}

/// What a copy from one neighbour means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sender {
    pub link: Link,
    /// Whom a copy in a unicast frame covers: the neighbour itself, unless this node never passes those on.
    pub own: NeighborSet,
    /// Whom its broadcast covers, itself included.
    pub reach: Coverage,
    /// The time until the second look, if its copy is the first.
    pub wait: Wait,
}

/// How much a node may send on the backbone, as two token buckets: one for each flow, and one for all.
///
/// A packet of N bytes takes `(N + overhead) * cost` nanoseconds from each, and is over the budget
/// if either is spent for longer ahead than the burst. `data_path` has the bursts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budget {
    /// The bytes that could be sent in the time of a frame's preamble and MAC header.
    pub overhead: u32,
    /// Nanoseconds a byte.
    pub flow_cost: u32,
    pub total_cost: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_three_copies_cover_a_neighbour_if_they_add_up_to_four_quarters() {
        let slot = NeighborSet::only(63);
        for weights in (0..125).map(|n| [n % 5, n / 5 % 5, n / 25]) {
            let copies = weights.map(|quarters| Coverage::of(slot, quarters));
            let lacking = (copies[0] + copies[1] + copies[2]).lacking(slot);
            assert_eq!(
                lacking.is_empty(),
                weights.iter().sum::<u8>() >= 4,
                "{weights:?}"
            );
        }
    }
}
