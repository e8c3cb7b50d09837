//! Hello: a node's neighbours, relay choices and readings, sent one hop.

use std::net::IpAddr;
use std::time::Duration;

use super::fields::{Role, Sequence, Value};
use super::interests::Interests;
use super::rfc5444::{Header, Malformed, Message, MessageWriter};

const VALIDITY: u8 = 128;
const PROTOCOL: u8 = 129;
const SELECTS_RELAYS: u8 = 130;
const PARTIAL: u8 = 131;
const BATTERY: u8 = 132;
const BANDWIDTH_IN_USE: u8 = 133;
const STARTING: u8 = 134;
const STANDING: u8 = 135;
const BROADCASTS: u8 = 136;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hello {
    pub originator: IpAddr,
    pub sequence: Sequence,
    /// The sender counts as gone after this much silence.
    pub validity: Duration,
    /// 0 for ODMRP and flooding, 1 for MAODV, 2 for EMCR, 3 for SMF.
    pub protocol: u8,
    /// The sender has chosen multipoint relays, and only they need pass its floods on.
    pub selects_relays: bool,
    /// The sender has more neighbours than fit, and lists them in turn.
    pub partial: bool,
    /// The sender has just started, and knows no routes.
    pub starting: bool,
    /// In percent.
    pub battery: Option<u8>,
    /// In kb/s.
    pub bandwidth_in_use: Option<u32>,
    /// Present if the sender takes part in electing relays. Every neighbour then has one too.
    pub standing: Option<Standing>,
    /// The small and the large frames of data that the sender has broadcast on this interface. Both
    /// totals wrap. Present if the sender counts frames.
    pub broadcasts: Option<[u16; 2]>,
    pub neighbors: Vec<(IpAddr, LinkState)>,
    /// The unicast frames of data that the sender has had from each neighbour, if it has had any.
    pub unicasts: Vec<(IpAddr, u16)>,
    pub interests: Interests,
}

/// A node's place in the election of relays. One octet on the wire.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Standing {
    pub is_relay: bool,
    /// Up to 127.
    pub priority: u8,
}

impl Standing {
    const MAX_PRIORITY: u8 = 0x7f;

    /// The priority of a node with so many neighbours.
    pub fn priority_of(degree: usize) -> u8 {
        degree.min(Self::MAX_PRIORITY.into()) as u8
    }
}

impl Value for Standing {
    fn read(bytes: &[u8]) -> Option<Self> {
        u8::read(bytes).map(|bits| Self {
            is_relay: bits > Self::MAX_PRIORITY,
            priority: bits & Self::MAX_PRIORITY,
        })
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        [u8::from(self.is_relay) << 7 | self.priority]
    }
}

/// A link's reception in four steps. Nodes that count no frames build their backbone from this.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grade {
    #[default]
    Unsafe,
    Poor,
    Fair,
    Good,
}

impl Grade {
    pub(super) const ALL: [Self; 4] = [Self::Unsafe, Self::Poor, Self::Fair, Self::Good];

    /// The highest reception that each grade stands for.
    const CEILINGS: [u8; 4] = [7, 11, 13, 15];

    pub fn of(reception: u8) -> Self {
        Self::ALL[Self::CEILINGS[..3].partition_point(|ceiling| *ceiling < reception)]
    }

    pub fn ceiling(self) -> u8 {
        Self::CEILINGS[self as usize]
    }
}

/// One octet on the wire, two with a standing, and three with `counted` too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkState {
    pub symmetric: bool,
    pub relay: bool,
    /// The share of this neighbour's broadcasts that will reach the sender, in fifteenths.
    pub reception: u8,
    pub grade: Grade,
    pub standing: Option<Standing>,
    /// The share that has reached it so far, in 255ths.
    pub counted: Option<u8>,
}

impl LinkState {
    const ALL_ARRIVE: f64 = 15.0;

    /// A share from 0 to 1, as `reception` holds it.
    pub fn reception_of(share: f64) -> u8 {
        (Self::ALL_ARRIVE * share).round() as u8
    }

    pub fn share_of(reception: u8) -> f64 {
        f64::from(reception) / Self::ALL_ARRIVE
    }

    pub fn share_received(self) -> f64 {
        Self::share_of(self.reception)
    }
}

impl Value for LinkState {
    fn read(bytes: &[u8]) -> Option<Self> {
        u8::read(bytes).map(|bits| Self {
            symmetric: bits & 1 != 0,
            relay: bits & 2 != 0,
            reception: bits >> 4,
            grade: Grade::ALL[usize::from(bits >> 2 & 3)],
            standing: Standing::read(&bytes[1..]),
            counted: bytes.get(2).copied(),
        })
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        let flags = u8::from(self.symmetric) | u8::from(self.relay) << 1;
        let mut bytes = vec![flags | (self.grade as u8) << 2 | self.reception << 4];
        if let Some(standing) = self.standing {
            bytes.extend(standing.bytes().as_ref());
            bytes.extend(self.counted);
        }
        bytes
    }
}

impl Hello {
    pub const KIND: u8 = 226;
    pub const MAX_NEIGHBORS: usize = 255;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let missing = Malformed("a Hello lacks its originator, sequence number or validity");
        let standing: Option<Standing> = message.field(STANDING)?;
        let mut neighbors = message.table::<LinkState>(Role::Neighbor, Self::MAX_NEIGHBORS)?;
        for (_, state) in &mut neighbors {
            state.standing = standing.map(|_| state.standing.unwrap_or_default());
        }
        // The rows of a table are all of one length.
        if standing.is_none() || neighbors.iter().any(|(_, state)| state.counted.is_none()) {
            (neighbors.iter_mut()).for_each(|(_, state)| state.counted = None);
        }
        Ok(Self {
            originator: message.header.originator.ok_or(missing)?,
            sequence: Sequence(message.header.sequence.ok_or(missing)?),
            validity: message.field(VALIDITY)?.ok_or(missing)?,
            protocol: message.field(PROTOCOL)?.unwrap_or(0),
            selects_relays: message.flag(SELECTS_RELAYS),
            partial: message.flag(PARTIAL),
            starting: message.flag(STARTING),
            battery: message.field(BATTERY)?,
            bandwidth_in_use: message.field(BANDWIDTH_IN_USE)?,
            standing,
            broadcasts: message.field(BROADCASTS)?,
            neighbors,
            unicasts: message.table(Role::Unicasts, Self::MAX_NEIGHBORS)?,
            interests: Interests::read(message)?,
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            originator: Some(self.originator),
            sequence: Some(self.sequence.0),
            ..Header::default()
        };
        let mut writer = MessageWriter::new(header, self.originator);
        writer.field(VALIDITY, Some(self.validity));
        writer.field(PROTOCOL, (self.protocol != 0).then_some(self.protocol));
        writer.flag(SELECTS_RELAYS, self.selects_relays);
        writer.flag(PARTIAL, self.partial);
        writer.flag(STARTING, self.starting);
        writer.field(BATTERY, self.battery);
        writer.field(BANDWIDTH_IN_USE, self.bandwidth_in_use);
        writer.field(STANDING, self.standing);
        writer.field(BROADCASTS, self.broadcasts);
        self.interests.write_fields(&mut writer);
        writer.table(Role::Neighbor, &self.neighbors);
        writer.table(Role::Unicasts, &self.unicasts);
        self.interests.write_tables(&mut writer, self.originator);
        writer.finish()
    }
}
