//! Does to a held UDP packet what its sender left to the network card: segments and checksum.

use super::tunnel;
use crate::checksum;
use crate::protocol::{BROADCAST, Flow};

pub const UDP: u8 = 17;
pub const UDP_HEADER: usize = 8;
pub const IPV6_HEADER: usize = 40;
/// Hop-by-hop options, routing and destination options.
const IPV6_EXTENSIONS: [u8; 3] = [0, 43, 60];

// Offsets of fields, in bytes from the start of their header.
const IPV4_LENGTH: usize = 2;
const IPV4_ID: usize = 4;
const IPV4_CHECKSUM: usize = 10;
const IPV4_DESTINATION: usize = 16;
/// The low 16 bits of the flow label, in which the stamp counts packets.
const IPV6_COUNTER: usize = 2;
const IPV6_LENGTH: usize = 4;
const UDP_LENGTH: usize = 4;
pub const UDP_CHECKSUM: usize = 6;

/// The packets to send for `packet`. `segment_size` is zero unless the sender used `UDP_SEGMENT`.
///
/// There are none for a tunnel's packet whose inner one is still to be segmented.
pub fn finish(flow: Flow, mut packet: Vec<u8>, segment_size: usize) -> Vec<Vec<u8>> {
    let Some(offset) = udp_offset(&packet) else {
        return vec![packet];
    };
    // The flow of a broadcast does not tell its address.
    let flow = match packet[IPV4_DESTINATION..].first_chunk::<4>() {
        Some(&address) if flow.group == BROADCAST => Flow {
            group: address.into(),
            ..flow
        },
        _ => flow,
    };
    if segment_size == 0 {
        let udp = &mut packet[offset..];
        let start = checksum::pseudo_header(flow.source, flow.group, UDP, udp.len());
        // The stack leaves this sum for the card. Any other value stays, be it right or wrong.
        if udp[UDP_CHECKSUM..UDP_HEADER] == start.to_be_bytes() {
            checksum::fill(start, udp, UDP_CHECKSUM);
        } else {
            tunnel::finish(start, udp);
        }
        return vec![packet];
    }
    if tunnel::is_unfinished(&packet[offset..]) {
        return Vec::new();
    }
    let (headers, payload) = packet.split_at(offset + UDP_HEADER);
    let segments = payload.chunks(segment_size).zip(0..=u16::MAX);
    let segments = segments.map(|(part, nth)| segment(flow, [headers, part].concat(), offset, nth));
    segments.collect()
}

fn segment(flow: Flow, mut packet: Vec<u8>, offset: usize, nth: u16) -> Vec<u8> {
    let put = |bytes: &mut [u8], at: usize, value: usize| {
        bytes[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes());
    };
    let get = |bytes: &[u8], at: usize| usize::from(u16::from_be_bytes([bytes[at], bytes[at + 1]]));
    let length = packet.len();
    let (ip, udp) = packet.split_at_mut(offset);
    if ip[0] >> 4 == 4 {
        put(ip, IPV4_LENGTH, length);
        put(ip, IPV4_ID, get(ip, IPV4_ID) + usize::from(nth));
        checksum::fill(0, ip, IPV4_CHECKSUM);
    } else {
        put(ip, IPV6_COUNTER, get(ip, IPV6_COUNTER) + usize::from(nth));
        put(ip, IPV6_LENGTH, length - IPV6_HEADER);
    }
    put(udp, UDP_LENGTH, length - offset);
    let start = checksum::pseudo_header(flow.source, flow.group, UDP, udp.len());
    checksum::fill(start, udp, UDP_CHECKSUM);
    packet
}

/// Where the UDP header starts, if the packet is a whole datagram.
fn udp_offset(packet: &[u8]) -> Option<usize> {
    let (mut protocol, mut offset) = match *packet {
        [first, _, _, _, _, _, flags, low, _, protocol, ..] if first >> 4 == 4 => {
            let whole = flags & 0x3f == 0 && low == 0 && first & 0xf >= 5;
            whole.then_some((protocol, usize::from(first & 0xf) * 4))?
        }
        _ => (*packet.get(6)?, IPV6_HEADER),
    };
    while packet[0] >> 4 != 4 && IPV6_EXTENSIONS.contains(&protocol) {
        protocol = *packet.get(offset)?;
        offset += (usize::from(*packet.get(offset + 1)?) + 1) * 8;
    }
    (protocol == UDP && packet.len() >= offset + UDP_HEADER).then_some(offset)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_bytes_are_lost_whatever_the_packet(
            mut packet in prop::collection::vec(prop_oneof![Just(0), Just(UDP), any::<u8>()], 1..200),
            first in prop::sample::select(vec![0x45, 0x4f, 0x41, 0x60]),
            segment_size in 0..40usize,
        ) {
            packet[0] = first;
            let address = "10.0.0.1".parse().unwrap();
            let flow = Flow { group: address, source: address };
            let start = udp_offset(&packet).map_or(0, |offset| offset + UDP_HEADER);
            let parts = finish(flow, packet.clone(), segment_size);
            let payload: Vec<u8> = parts.iter().flat_map(|part| &part[start..]).copied().collect();
            prop_assert_eq!(payload, &packet[start..]);
        }
    }
}
