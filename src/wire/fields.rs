//! How our messages keep their fields in TLVs and address blocks.

use std::net::IpAddr;
use std::time::Duration;

use super::rfc5444::{Header, Malformed, Message, MessageWriter};

/// The address TLV whose type extension says what an address is (draft-gerla-manet-odmrp-05 section 16).
const ADDRESS_TYPE: u8 = 128;

#[derive(Debug, Clone, Copy)]
pub enum Role {
    Group = 0,
    NextHop = 1,
    Source = 2,
    Path = 3,
    Receiver = 4,
    Served = 5,
    Neighbor = 6,
    Unicasts = 7,
    GroupOfSource = 8,
    Root = 16,
    Sender = 17,
}

/// A TLV's value. It may be longer than the reader expects, so that a later release can extend it.
pub trait Value: Sized {
    fn read(bytes: &[u8]) -> Option<Self>;
    fn bytes(&self) -> impl AsRef<[u8]>;
}

macro_rules! big_endian {
    ($($type:ty),+) => {$(
        impl Value for $type {
            fn read(bytes: &[u8]) -> Option<Self> {
                bytes.first_chunk().copied().map(Self::from_be_bytes)
            }
            fn bytes(&self) -> impl AsRef<[u8]> {
                self.to_be_bytes()
            }
        }
    )+};
}
big_endian!(u8, u16, u32, u64);

impl Value for [u16; 2] {
    fn read(bytes: &[u8]) -> Option<Self> {
        u32::read(bytes).map(|both| [(both >> u16::BITS) as u16, both as u16])
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        (u32::from(self[0]) << u16::BITS | u32::from(self[1])).to_be_bytes()
    }
}

/// Sixteen bits of 10 ms, rounded up: at most about 11 minutes.
impl Value for Duration {
    fn read(bytes: &[u8]) -> Option<Self> {
        u16::read(bytes).map(|ticks| Self::from_millis(10 * u64::from(ticks)))
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        u16::try_from(self.as_millis().div_ceil(10))
            .unwrap_or(u16::MAX)
            .to_be_bytes()
    }
}

impl Message<'_> {
    pub fn value(&self, kind: u8) -> Option<&[u8]> {
        { self.tlvs }
            .find(|tlv| (tlv.kind, tlv.extension) == (kind, 0))
            .map(|tlv| tlv.value)
    }

    pub fn flag(&self, kind: u8) -> bool {
        self.value(kind).is_some()
    }

    pub fn field<T: Value>(&self, kind: u8) -> Result<Option<T>, Malformed> {
        self.value(kind)
            .map(|bytes| T::read(bytes).ok_or(Malformed("a TLV's value is too short")))
            .transpose()
    }

    pub fn address(&self, role: Role) -> Option<IpAddr> {
        self.addresses_with(ADDRESS_TYPE, role as u8)
            .next()
            .map(|(address, _)| address)
    }

    /// At most `limit` of them: a few octets can stand for thousands.
    pub fn list(&self, role: Role, limit: usize) -> Vec<IpAddr> {
        self.addresses_with(ADDRESS_TYPE, role as u8)
            .take(limit)
            .map(|(address, _)| address)
            .collect()
    }

    pub fn table<T: Value>(&self, role: Role, limit: usize) -> Result<Vec<(IpAddr, T)>, Malformed> {
        let rows = self.addresses_with(ADDRESS_TYPE, role as u8).take(limit);
        rows.map(|(address, bytes)| {
            Ok((
                address,
                T::read(bytes).ok_or(Malformed("an address lacks its value"))?,
            ))
        })
        .collect()
    }
}

impl MessageWriter {
    pub fn flag(&mut self, kind: u8, set: bool) {
        if set {
            self.tlv(kind, 0, &[]);
        }
    }

    pub fn field<T: Value>(&mut self, kind: u8, value: Option<T>) {
        if let Some(value) = value {
            self.tlv(kind, 0, value.bytes().as_ref());
        }
    }

    pub fn address(&mut self, role: Role, address: Option<IpAddr>) {
        self.list(role, address.as_slice());
    }

    pub fn list(&mut self, role: Role, addresses: &[IpAddr]) {
        self.addresses(ADDRESS_TYPE, role as u8, addresses, &[]);
    }

    pub fn table<T: Value>(&mut self, role: Role, rows: &[(IpAddr, T)]) {
        let addresses: Vec<IpAddr> = rows.iter().map(|(address, _)| *address).collect();
        let mut values = Vec::new();
        rows.iter()
            .for_each(|(_, value)| values.extend(value.bytes().as_ref()));
        self.addresses(ADDRESS_TYPE, role as u8, &addresses, &values);
    }
}

/// A 16-bit sequence number that wraps.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sequence(pub u16);

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// How many steps after `other` it is. Negative if it is before.
    pub fn since(self, other: Self) -> i16 {
        self.0.wrapping_sub(other.0).cast_signed()
    }
}

/// One round of one flow: what every ODMRP message but Hello is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Session {
    /// The router that sends the flow's queries: the source, or its gateway.
    pub originator: IpAddr,
    pub source: IpAddr,
    pub group: IpAddr,
    pub sequence: Sequence,
}

impl Session {
    pub fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let originator = message
            .header
            .originator
            .ok_or(Malformed("a message has no originator"))?;
        let session = Self {
            originator,
            source: message.address(Role::Source).unwrap_or(originator),
            group: message
                .address(Role::Group)
                .ok_or(Malformed("a message has no group"))?,
            sequence: Sequence(
                message
                    .header
                    .sequence
                    .ok_or(Malformed("a message has no sequence number"))?,
            ),
        };
        if !session.group.is_multicast() || session.source.is_multicast() {
            return Err(Malformed(
                "a message's source or group is the wrong kind of address",
            ));
        }
        Ok(session)
    }

    /// Starts a message. Its TLVs come next, then [`Self::write_addresses`].
    pub fn start(&self, kind: u8, hop_limit: Option<u8>, hop_count: Option<u8>) -> MessageWriter {
        let header = Header {
            kind,
            originator: Some(self.originator),
            hop_limit,
            hop_count,
            sequence: Some(self.sequence.0),
        };
        MessageWriter::new(header, self.group)
    }

    pub fn write_addresses(&self, writer: &mut MessageWriter) {
        writer.address(Role::Group, Some(self.group));
        writer.address(
            Role::Source,
            (self.source != self.originator).then_some(self.source),
        );
    }
}
