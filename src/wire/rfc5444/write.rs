//! Writes packets and messages. Callers keep a message well under the format's 65,535 octets.

use std::net::IpAddr;

use super::*;

/// A packet header. `tlvs` is the output of [`write_tlv`], or empty.
pub fn packet_header(tlvs: &[u8]) -> Vec<u8> {
    if tlvs.is_empty() {
        return vec![0];
    }
    [
        &[PACKET_HAS_TLVS][..],
        &(tlvs.len() as u16).to_be_bytes(),
        tlvs,
    ]
    .concat()
}

pub fn write_tlv(out: &mut Vec<u8>, kind: u8, extension: u8, value: &[u8]) {
    write_indexed_tlv(out, kind, extension, None, value);
}

/// With `last_index`, the value is divided among the addresses from 0 to it.
fn write_indexed_tlv(
    out: &mut Vec<u8>,
    kind: u8,
    extension: u8,
    last_index: Option<u8>,
    value: &[u8],
) {
    let start = out.len();
    let mut flags = 0;
    out.extend([kind, 0]);
    if extension != 0 {
        flags |= HAS_EXTENSION;
        out.push(extension);
    }
    if let Some(last) = last_index {
        flags |= HAS_TWO_INDEXES | IS_MULTIVALUE;
        out.extend([0, last]);
    }
    match u8::try_from(value.len()) {
        Ok(0) => {}
        Ok(length) => {
            flags |= HAS_VALUE;
            out.push(length);
        }
        Err(_) => {
            flags |= HAS_VALUE | HAS_LONG_LENGTH;
            out.extend((value.len() as u16).to_be_bytes());
        }
    }
    out[start + 1] = flags;
    out.extend(value);
}

/// Builds one message: first its TLVs, then its address blocks. Every address is of one family.
pub struct MessageWriter {
    bytes: Vec<u8>,
    /// Where the length of the TLV block being written goes.
    block_start: usize,
    address_length: usize,
}

impl MessageWriter {
    /// `like` is any address of the message's family.
    pub fn new(header: Header, like: IpAddr) -> Self {
        let address_length = if like.is_ipv4() { 4 } else { 16 };
        let mut bytes = Vec::with_capacity(128);
        let mut flags = address_length as u8 - 1;
        bytes.extend([header.kind, 0, 0, 0]);
        if let Some(originator) = header.originator {
            flags |= HAS_ORIGINATOR;
            bytes.extend(&octets(originator)[..address_length]);
        }
        for (flag, field) in [
            (HAS_HOP_LIMIT, header.hop_limit),
            (HAS_HOP_COUNT, header.hop_count),
        ] {
            flags |= field.map_or(0, |_| flag);
            bytes.extend(field);
        }
        if let Some(sequence) = header.sequence {
            flags |= HAS_SEQUENCE;
            bytes.extend(sequence.to_be_bytes());
        }
        bytes[1] = flags;
        let block_start = bytes.len();
        bytes.extend([0, 0]);
        Self {
            bytes,
            block_start,
            address_length,
        }
    }

    pub fn tlv(&mut self, kind: u8, extension: u8, value: &[u8]) {
        write_tlv(&mut self.bytes, kind, extension, value);
    }

    /// Writes `addresses`, each with the given TLV. `values` is empty, or has an equal part for each.
    pub fn addresses(&mut self, kind: u8, extension: u8, addresses: &[IpAddr], values: &[u8]) {
        let size = values.len().checked_div(addresses.len()).unwrap_or(0);
        for (n, block) in addresses.chunks(255).enumerate() {
            self.end_tlv_block();
            self.address_block(block);
            self.block_start = self.bytes.len();
            self.bytes.extend([0, 0]);
            let last_index = (size > 0 && block.len() > 1).then(|| (block.len() - 1) as u8);
            let values = &values[n * 255 * size..][..block.len() * size];
            write_indexed_tlv(&mut self.bytes, kind, extension, last_index, values);
        }
    }

    fn address_block(&mut self, addresses: &[IpAddr]) {
        let first = octets(addresses[0]);
        let shared = |address: &IpAddr| {
            first
                .iter()
                .zip(octets(*address))
                .take_while(|(a, b)| **a == *b)
                .count()
        };
        // Wireshark takes a head that is the whole address for an error.
        let head = addresses
            .iter()
            .map(shared)
            .fold(self.address_length - 1, usize::min);
        let head = if head * (addresses.len() - 1) > 1 {
            head
        } else {
            0
        };
        self.bytes.push(addresses.len() as u8);
        if head == 0 {
            self.bytes.push(0);
        } else {
            self.bytes.extend([HAS_HEAD, head as u8]);
            self.bytes.extend(&first[..head]);
        }
        for address in addresses {
            self.bytes
                .extend(&octets(*address)[head..self.address_length]);
        }
    }

    fn end_tlv_block(&mut self) {
        let length = (self.bytes.len() - self.block_start - 2) as u16;
        self.bytes[self.block_start..][..2].copy_from_slice(&length.to_be_bytes());
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.end_tlv_block();
        let size = self.bytes.len() as u16;
        self.bytes[2..4].copy_from_slice(&size.to_be_bytes());
        self.bytes
    }
}

/// An IPv4 address fills the first four.
fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}
