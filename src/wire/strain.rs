//! Strain: tells all neighbours that the sender cannot get its packets out, and what share it is left with.

use std::net::IpAddr;

use super::rfc5444::{Header, Malformed, Message, MessageWriter};

const SHARE: u8 = 129;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Strain {
    pub originator: IpAddr,
    /// In kb/s: what a flow of normal priority may take there.
    pub share: u32,
}

impl Strain {
    pub const KIND: u8 = 250;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let missing = Malformed("a Strain lacks its originator or its share");
        Ok(Self {
            originator: message.header.originator.ok_or(missing)?,
            share: message.field(SHARE)?.ok_or(missing)?,
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            originator: Some(self.originator),
            ..Header::default()
        };
        let mut writer = MessageWriter::new(header, self.originator);
        writer.field(SHARE, Some(self.share));
        writer.finish()
    }
}
