//! Probe: a large packet with nothing in it, by which neighbours measure how large frames fare.

use std::net::IpAddr;

use super::rfc5444::{Header, Malformed, Message, MessageWriter};

const PADDING: u8 = 128;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Probe {
    pub originator: IpAddr,
    /// In octets.
    pub padding: u16,
}

impl Probe {
    pub const KIND: u8 = 238;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            originator: (message.header.originator)
                .ok_or(Malformed("a probe has no originator"))?,
            padding: message.value(PADDING).map_or(0, |zeros| zeros.len() as u16),
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            originator: Some(self.originator),
            ..Header::default()
        };
        let mut writer = MessageWriter::new(header, self.originator);
        writer.tlv(PADDING, 0, &vec![0; self.padding.into()]);
        writer.finish()
    }
}
