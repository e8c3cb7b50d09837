//! The groups of fields that several tree messages have.

use std::net::IpAddr;
use std::time::Duration;

use super::tlv;
use crate::wire::fields::{Role, Sequence, Value};
use crate::wire::rfc5444::{Header, Malformed, Message, MessageWriter};

pub(super) fn required<T>(field: Option<T>) -> Result<T, Malformed> {
    field.ok_or(Malformed("a tree message lacks a field"))
}

/// A group's shared tree (MAODV), or the tree of one of its sources (EMCR).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TreeId {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

impl TreeId {
    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let group = required(message.address(Role::Group))?;
        let source = message.address(Role::Source);
        if !group.is_multicast() || source.is_some_and(|source| source.is_multicast()) {
            return Err(Malformed(
                "a message's source or group is the wrong kind of address",
            ));
        }
        Ok(Self { group, source })
    }

    pub(super) fn finish(&self, mut writer: MessageWriter) -> Vec<u8> {
        writer.address(Role::Group, Some(self.group));
        writer.address(Role::Source, self.source);
        writer.finish()
    }
}

/// Microseconds. Sums stop at about 71 minutes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub u32);

impl From<Duration> for Micros {
    fn from(span: Duration) -> Self {
        Self(u32::try_from(span.as_micros()).unwrap_or(u32::MAX))
    }
}

impl From<Micros> for Duration {
    fn from(span: Micros) -> Self {
        Self::from_micros(span.0.into())
    }
}

impl std::ops::Add for Micros {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl std::ops::Sub for Micros {
    type Output = Self;
    /// Zero if `other` is longer.
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Value for Micros {
    fn read(bytes: &[u8]) -> Option<Self> {
        u32::read(bytes).map(Self)
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        self.0.to_be_bytes()
    }
}

/// The one neighbour that a message is for, and the number by which it acknowledges it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hop {
    pub to: IpAddr,
    pub ticket: u16,
}

impl Hop {
    pub(super) fn read(message: &Message<'_>) -> Result<Option<Self>, Malformed> {
        let both = (message.address(Role::NextHop)).zip(message.field(tlv::TICKET)?);
        Ok(both.map(|(to, ticket)| Self { to, ticket }))
    }

    /// Comes after the message's other TLVs, and before its other addresses.
    pub(super) fn write(&self, writer: &mut MessageWriter) {
        writer.field(tlv::TICKET, Some(self.ticket));
        writer.address(Role::NextHop, Some(self.to));
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Constraint {
    Bandwidth = 0,
    Power = 1,
    Delay = 2,
    TimeLimit = 3,
}

impl Constraint {
    pub const ALL: [Self; 4] = [Self::Bandwidth, Self::Power, Self::Delay, Self::TimeLimit];
}

impl Value for Constraint {
    fn read(bytes: &[u8]) -> Option<Self> {
        Self::ALL.get(usize::from(u8::read(bytes)?)).copied()
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        [*self as u8]
    }
}

/// What an EMCR source asks of its tree.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Needs {
    /// In kb/s.
    pub bandwidth: Option<u32>,
    /// In percent of a full battery.
    pub power: Option<u8>,
    pub delay: Option<Micros>,
    pub time_limit: Option<Micros>,
}

impl Needs {
    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            bandwidth: message.field(tlv::BANDWIDTH)?,
            power: message.field(tlv::POWER)?,
            delay: message.field(tlv::MAX_DELAY)?,
            time_limit: message.field(tlv::TIME_LIMIT)?,
        })
    }

    pub(super) fn write(&self, writer: &mut MessageWriter) {
        writer.field(tlv::BANDWIDTH, self.bandwidth);
        writer.field(tlv::POWER, self.power);
        writer.field(tlv::MAX_DELAY, self.delay);
        writer.field(tlv::TIME_LIMIT, self.time_limit);
    }
}

/// Where a message's sender is on a tree, or would be if it were grafted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Position {
    /// The group leader, or the router that speaks for the source.
    pub root: IpAddr,
    pub sequence: Sequence,
    /// Zero at the root.
    pub hops: u8,
    /// Of data, from the root to those who hear the sender. Zero unless `needs` bounds it.
    pub delay: Micros,
    pub needs: Needs,
    /// The last [`Position::MAX_PATH`] routers from the root, the sender last.
    pub path: Vec<IpAddr>,
}

impl Position {
    pub const MAX_PATH: usize = 24;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            root: required(message.header.originator)?,
            sequence: Sequence(required(message.header.sequence)?),
            hops: required(message.header.hop_count)?,
            delay: message.field(tlv::DELAY)?.unwrap_or_default(),
            needs: Needs::read(message)?,
            path: message.list(Role::Path, Self::MAX_PATH),
        })
    }

    /// Starts a message with all but the path, which goes with its addresses.
    pub(super) fn start(&self, kind: u8, hop_limit: u8) -> MessageWriter {
        let header = Header {
            kind,
            originator: Some(self.root),
            hop_limit: Some(hop_limit),
            hop_count: Some(self.hops),
            sequence: Some(self.sequence.0),
        };
        let mut writer = MessageWriter::new(header, self.root);
        writer.field(tlv::DELAY, Some(self.delay).filter(|delay| delay.0 > 0));
        self.needs.write(&mut writer);
        writer
    }
}
