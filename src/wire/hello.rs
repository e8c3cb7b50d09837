//! Hello: a node's neighbours, relay choices and readings, sent one hop.

use std::net::IpAddr;
use std::time::Duration;

use super::fields::{Role, Sequence, Value};
use super::rfc5444::{Header, Malformed, Message, MessageWriter};

const VALIDITY: u8 = 128;
const PROTOCOL: u8 = 129;
const SELECTS_RELAYS: u8 = 130;
const PARTIAL: u8 = 131;
const BATTERY: u8 = 132;
const BANDWIDTH_IN_USE: u8 = 133;
const STARTING: u8 = 134;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hello {
    pub originator: IpAddr,
    pub sequence: Sequence,
    /// The sender counts as gone after this much silence.
    pub validity: Duration,
    /// 0 for ODMRP and flooding, 1 for MAODV, 2 for EMCR.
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
    pub neighbors: Vec<(IpAddr, LinkState)>,
}

/// One octet on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkState {
    pub symmetric: bool,
    pub relay: bool,
    /// The share of this neighbour's packets that reach the sender, in fifteenths.
    pub reception: u8,
}

impl LinkState {
    const ALL_ARRIVE: f64 = 15.0;

    /// A share from 0 to 1, as `reception` holds it.
    pub fn reception_of(share: f64) -> u8 {
        (Self::ALL_ARRIVE * share).round() as u8
    }

    pub fn share_received(self) -> f64 {
        f64::from(self.reception) / Self::ALL_ARRIVE
    }
}

impl Value for LinkState {
    fn read(bytes: &[u8]) -> Option<Self> {
        u8::read(bytes).map(|bits| Self {
            symmetric: bits & 1 != 0,
            relay: bits & 2 != 0,
            reception: bits >> 4,
        })
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        [u8::from(self.symmetric) | u8::from(self.relay) << 1 | self.reception << 4]
    }
}

impl Hello {
    pub const KIND: u8 = 226;
    pub const MAX_NEIGHBORS: usize = 255;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let missing = Malformed("a Hello lacks its originator, sequence number or validity");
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
            neighbors: message.table(Role::Neighbor, Self::MAX_NEIGHBORS)?,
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
        writer.table(Role::Neighbor, &self.neighbors);
        writer.finish()
    }
}
