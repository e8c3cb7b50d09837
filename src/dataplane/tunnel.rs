//! Fills in the checksum that a sender has left to the card inside a tunnel over UDP, such as VXLAN or Geneve.
//!
//! Only the kernel knows where that checksum is. It shows by an IP packet that ends where the outer one does, and
//! whose checksum field holds the sum of its pseudo-header.

use std::net::IpAddr;

use super::offload::{IPV6_HEADER, UDP, UDP_CHECKSUM, UDP_HEADER};
use crate::checksum;

const TCP: u8 = 6;
const TCP_CHECKSUM: usize = 16;
/// A tunnel's own headers and those of Ethernet end within so many bytes of its UDP header.
const DEEPEST: usize = 320;

/// An inner packet's TCP or UDP part.
struct Unfinished {
    offset: usize,
    /// Where its checksum is, from there.
    field: usize,
    pseudo_header: u16,
}

/// The addresses, the protocol and the header's length of an IP packet that is just as long as `bytes`.
fn header(bytes: &[u8]) -> Option<(IpAddr, IpAddr, u8, usize)> {
    let length = |at: usize| {
        Some(usize::from(u16::from_be_bytes(
            *bytes.get(at..)?.first_chunk()?,
        )))
    };
    let v4 = |at: usize| Some(IpAddr::from(*bytes.get(at..)?.first_chunk::<4>()?));
    let v6 = |at: usize| Some(IpAddr::from(*bytes.get(at..)?.first_chunk::<16>()?));
    match *bytes.first()? {
        first @ 0x45..=0x4f if length(2)? == bytes.len() => {
            Some((v4(12)?, v4(16)?, bytes[9], usize::from(first & 0xf) * 4))
        }
        0x60..=0x6f if length(4)? + IPV6_HEADER == bytes.len() => {
            Some((v6(8)?, v6(24)?, bytes[6], IPV6_HEADER))
        }
        _ => None,
    }
}

fn find(udp: &[u8]) -> Option<Unfinished> {
    (UDP_HEADER..udp.len().min(DEEPEST))
        .step_by(2)
        .find_map(|start| {
            let (source, destination, protocol, length) = header(&udp[start..])?;
            let field = match protocol {
                UDP => UDP_CHECKSUM,
                TCP => TCP_CHECKSUM,
                _ => return None,
            };
            let (offset, inner) = (start + length, udp.get(start + length..)?);
            let pseudo_header = checksum::pseudo_header(source, destination, protocol, inner.len());
            (*inner.get(field..)?.first_chunk()? == pseudo_header.to_be_bytes()).then_some(
                Unfinished {
                    offset,
                    field,
                    pseudo_header,
                },
            )
        })
}

pub fn is_unfinished(udp: &[u8]) -> bool {
    find(udp).is_some()
}

/// `start` is the sum of the outer pseudo-header.
///
/// A tunnel works out its own checksum as it will be once the inner one is filled in. So where that holds
/// already, the datagram is whole, and only looks like a tunnel's.
pub fn finish(start: u16, udp: &mut [u8]) {
    let has_checksum = udp[UDP_CHECKSUM..UDP_HEADER] != [0, 0];
    if let Some(inner) = find(udp)
        && !(has_checksum && checksum::sum(start, udp) == 0xffff)
    {
        checksum::fill(inner.pseudo_header, &mut udp[inner.offset..], inner.field);
    }
}
