//! The generic MANET packet format of RFC 5444, section 5. It knows nothing of our messages.

mod read;
#[cfg(test)]
mod tests;
mod write;

pub use read::{Envelope, Malformed, Message, Packet};
pub use write::{MessageWriter, packet_header, write_tlv};

const PACKET_HAS_SEQUENCE: u8 = 0x08;
const PACKET_HAS_TLVS: u8 = 0x04;

const HAS_ORIGINATOR: u8 = 0x80;
const HAS_HOP_LIMIT: u8 = 0x40;
const HAS_HOP_COUNT: u8 = 0x20;
const HAS_SEQUENCE: u8 = 0x10;

const HAS_HEAD: u8 = 0x80;
const HAS_FULL_TAIL: u8 = 0x40;
const HAS_ZERO_TAIL: u8 = 0x20;
const HAS_ONE_PREFIX: u8 = 0x10;
const HAS_MANY_PREFIXES: u8 = 0x08;

const HAS_EXTENSION: u8 = 0x80;
const HAS_ONE_INDEX: u8 = 0x40;
const HAS_TWO_INDEXES: u8 = 0x20;
const HAS_VALUE: u8 = 0x10;
const HAS_LONG_LENGTH: u8 = 0x08;
const IS_MULTIVALUE: u8 = 0x04;

/// A message header, but for its size and address length.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    pub kind: u8,
    pub originator: Option<std::net::IpAddr>,
    pub hop_limit: Option<u8>,
    pub hop_count: Option<u8>,
    pub sequence: Option<u16>,
}
