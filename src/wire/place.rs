//! Places in a flow, by which neighbours name its packets to each other.

use super::fields::Value;

/// The count in a datagram's stamp, and then an offset within the datagram. It wraps.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Place(u32);

impl Place {
    /// As many as an IPv4 stamp has.
    pub const NUMBER_BITS: u32 = 12;
    /// In units of eight octets, as IP gives a fragment's offset.
    pub const OFFSET_BITS: u32 = 13;
    const UNUSED_BITS: u32 = u32::BITS - Self::NUMBER_BITS - Self::OFFSET_BITS;
    /// The distance from the start of one datagram to that of the next.
    pub const DATAGRAM: i32 = 1 << Self::OFFSET_BITS;

    pub fn from_bits(bits: u32) -> Self {
        Self(bits << Self::UNUSED_BITS >> Self::UNUSED_BITS)
    }

    /// The start of a datagram.
    pub fn of(number: u16) -> Self {
        Self::from_bits(u32::from(number) << Self::OFFSET_BITS)
    }

    pub fn number(self) -> u16 {
        (self.0 >> Self::OFFSET_BITS) as u16
    }

    pub fn plus(self, distance: i32) -> Self {
        Self::from_bits(self.0.wrapping_add_signed(distance))
    }

    /// How far it is after `other`. Negative if it is before.
    pub fn since(self, other: Self) -> i32 {
        (self.0.wrapping_sub(other.0) << Self::UNUSED_BITS).cast_signed() >> Self::UNUSED_BITS
    }

    /// The first start of a datagram that is not before it.
    pub fn rounded_up(self) -> Self {
        Self::of(self.plus(Self::DATAGRAM - 1).number())
    }
}

/// From one place up to another. A packet has one, which ends at the next datagram's start unless more
/// fragments follow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Span {
    pub from: Place,
    pub to: Place,
}

impl Span {
    /// `None` if it would be empty.
    pub fn new(from: Place, to: Place) -> Option<Self> {
        (to.since(from) > 0).then_some(Self { from, to })
    }

    /// How many datagrams it has a part of.
    pub fn datagrams(self) -> u32 {
        let whole = self.to.rounded_up().since(Place::of(self.from.number()));
        whole.unsigned_abs() >> Place::OFFSET_BITS
    }

    /// Its parts that lie before `other`, within it, and after it.
    pub fn split(self, other: Self) -> [Option<Self>; 3] {
        let (length, start) = (self.to.since(self.from), other.from.since(self.from));
        let [from, to] = [start, start + other.to.since(other.from).max(0)]
            .map(|distance| self.from.plus(distance.min(length).max(0)));
        [(self.from, from), (from, to), (to, self.to)].map(|(from, to)| Self::new(from, to))
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.split(other)[1].is_some()
    }
}

impl Value for Span {
    fn read(bytes: &[u8]) -> Option<Self> {
        let both = u64::read(bytes)?;
        Self::new(
            Place::from_bits((both >> u32::BITS) as u32),
            Place::from_bits(both as u32),
        )
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        (u64::from(self.from.0) << u32::BITS | u64::from(self.to.0)).to_be_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(from: u16, to: u16) -> Option<Span> {
        Span::new(Place::of(from), Place::of(to))
    }

    #[test]
    fn spans_split_across_the_wrap_of_the_count() {
        let whole = span(4090, 6).unwrap();
        assert_eq!(whole.datagrams(), 12);
        let split = |from, to| whole.split(span(from, to).unwrap());
        assert_eq!(
            split(4095, 1),
            [span(4090, 4095), span(4095, 1), span(1, 6)]
        );
        assert_eq!(split(4000, 4091), [None, span(4090, 4091), span(4091, 6)]);
        assert_eq!(split(6, 9), [Some(whole), None, None]);
        assert_eq!(split(3000, 4090), [None, None, Some(whole)]);
    }
}
