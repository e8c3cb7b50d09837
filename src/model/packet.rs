//! Data packets, as far as the data path reads them.

use crate::protocol::{Place, Span};

/// A datagram, or one fragment of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Packet {
    /// Tells apart the senders of one flow.
    pub stream: u32,
    /// Counts the stream's datagrams from 0.
    pub sequence: u32,
    /// Counts a datagram's fragments from 1. It is 0 if the datagram is whole.
    pub fragment: u8,
    pub ttl: u8,
    /// The IP length.
    pub length: u16,
    /// How many packets its datagram has.
    pub parts: u16,
    /// Counts the flow's datagrams. The entry node sets it.
    pub number: u16,
}

impl Packet {
    /// Tells the packet from all others of its flow, and grows within a stream.
    pub fn stamp(&self) -> u128 {
        u128::from(self.sequence) << 40 | u128::from(self.stream) << 8 | u128::from(self.fragment)
    }

    /// Each fragment but the last is taken to be one unit long.
    pub(super) fn span(&self) -> Span {
        let start = Place::of(self.number);
        let from = start.plus(self.fragment.saturating_sub(1).into());
        let to = match self.parts > self.fragment.max(1).into() {
            true => from.plus(1),
            false => start.plus(Place::DATAGRAM),
        };
        Span { from, to }
    }

    /// Names the datagram that it is a fragment of.
    pub(super) fn datagram(&self) -> Option<[u32; 2]> {
        (self.fragment > 0).then_some([self.stream, self.sequence])
    }

    pub(super) fn is_later_fragment(&self) -> bool {
        self.fragment > 1
    }
}
