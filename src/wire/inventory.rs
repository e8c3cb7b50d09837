//! Inventory: tells the neighbours of the last packet that a node has of some flows of one group.

use std::net::IpAddr;
use std::time::Duration;

use super::Place;
use super::fields::{Role, Value};
use super::rfc5444::{Header, Malformed, Message, MessageWriter};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Inventory {
    pub group: IpAddr,
    /// By source. At most [`Inventory::MAX_FLOWS`].
    pub flows: Vec<(IpAddr, Latest)>,
}

/// Two octets on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Latest {
    /// The start of the datagram after it.
    pub next: Place,
    /// How long ago it came. The wire rounds it down to [`Latest::AGE_STEP`].
    pub age: Duration,
}

impl Latest {
    pub const AGE_STEP: Duration = Duration::from_millis(500);
    const MOST_STEPS: u16 = u16::MAX >> Place::NUMBER_BITS;
}

impl Value for Latest {
    fn read(bytes: &[u8]) -> Option<Self> {
        u16::read(bytes).map(|bits| Self {
            next: Place::of(bits),
            age: Self::AGE_STEP * u32::from(bits >> Place::NUMBER_BITS),
        })
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        let steps =
            (self.age.as_millis() / Self::AGE_STEP.as_millis()).min(Self::MOST_STEPS.into());
        ((steps as u16) << Place::NUMBER_BITS | self.next.number()).to_be_bytes()
    }
}

impl Inventory {
    pub const KIND: u8 = 248;
    /// So many IPv6 sources fit the least MTU.
    pub const MAX_FLOWS: usize = 48;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            group: (message.address(Role::Group)).ok_or(Malformed("an inventory has no group"))?,
            flows: message.table(Role::Source, Self::MAX_FLOWS)?,
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            ..Header::default()
        };
        let mut writer = MessageWriter::new(header, self.group);
        writer.address(Role::Group, Some(self.group));
        writer.table(Role::Source, &self.flows);
        writer.finish()
    }
}
