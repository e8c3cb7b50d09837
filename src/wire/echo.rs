//! Echo: tells the neighbour that brings a flow how far it has come, and how much of it the nodes below can take.

use std::net::IpAddr;
use std::time::Duration;

use super::fields::Role;
use super::rfc5444::{Header, Malformed, Message, MessageWriter};

const PROGRESS: u8 = 128;
const SHARE: u8 = 129;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Echo {
    pub group: IpAddr,
    pub source: IpAddr,
    pub upstream: IpAddr,
    /// The count of the datagram after the furthest that has come, and how long ago that one did.
    pub next: u16,
    pub age: Duration,
    /// In kb/s: what a flow of normal priority may take, if the sender or a node below it is overloaded.
    pub share: Option<u32>,
}

impl Echo {
    pub const KIND: u8 = 249;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let missing = Malformed("an Echo lacks its flow, its next hop or its progress");
        let [next, age]: [u16; 2] = message.field(PROGRESS)?.ok_or(missing)?;
        Ok(Self {
            group: message.address(Role::Group).ok_or(missing)?,
            source: message.address(Role::Source).ok_or(missing)?,
            upstream: message.address(Role::NextHop).ok_or(missing)?,
            next,
            age: Duration::from_millis(age.into()),
            share: message.field(SHARE)?,
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            ..Header::default()
        };
        let mut writer = MessageWriter::new(header, self.group);
        let age = u16::try_from(self.age.as_millis()).unwrap_or(u16::MAX);
        writer.field(PROGRESS, Some([self.next, age]));
        writer.field(SHARE, self.share);
        writer.address(Role::Group, Some(self.group));
        writer.address(Role::Source, Some(self.source));
        writer.address(Role::NextHop, Some(self.upstream));
        writer.finish()
    }
}
