//! Sends packets from the store again, as they first left this node or would have.

use super::abi::{self, Kept};
use super::{DataPath, fragments, offload};
use crate::checksum;
use crate::protocol::{Flow, Place, Resend, Span, Time};

// Offsets in the IP headers.
const IPV4_TTL: usize = 8;
const IPV4_CHECKSUM: usize = 10;
const IPV6_HOP_LIMIT: usize = 7;

impl DataPath {
    /// Returns how many packets have gone, and their lengths in all.
    pub fn resend(&mut self, now: Time, wish: &Resend) -> (u64, u64) {
        let (Some(port), Ok(state)) = (
            self.ports.get(&wish.to.interface),
            self.program.flows.get(&wish.flow.into(), 0),
        ) else {
            return (0, 0);
        };
        let receiver = match (wish.is_unicast, self.mac_of(wish.to)) {
            (false, _) => None,
            (true, None) => return (0, 0),
            (true, mac) => mac,
        };
        let is_asked = |span: Span| wish.spans.iter().any(|asked| asked.overlaps(span));
        let store = &self.program.store;
        let entries = store.entries(wish.flow, state.last_kept, wish.since, now);
        let mut entries = Vec::from_iter(entries.filter(|kept| is_asked(kept.span.into())));
        let start = wish
            .spans
            .first()
            .map_or(Place::default(), |span| span.from);
        entries.sort_by_key(|kept| Span::from(kept.span).from.since(start));
        let packets = (entries.iter())
            .flat_map(|kept| segments(wish.flow, kept, store.packet(kept)))
            .filter(|(span, _)| is_asked(*span))
            .flat_map(|(_, packet)| fragments::fit(packet, port.device.mtu).unwrap_or_default());
        let (mut count, mut bytes) = (0, 0);
        for packet in packets.take(wish.most_packets) {
            let marks = abi::MARK | abi::MARK_ADDRESSED;
            let sent = match receiver {
                Some(mac) => port.socket.send_to(mac, &packet, marks),
                None => port.socket.send(wish.flow.group, &packet, marks),
            };
            if sent.is_ok() {
                (count, bytes) = (count + 1, bytes + packet.len() as u64);
            }
        }
        (count, bytes)
    }
}

/// The finished packets that an entry stands for, each with its span.
fn segments(flow: Flow, kept: &Kept, packet: Option<Vec<u8>>) -> Vec<(Span, Vec<u8>)> {
    let packet = packet.and_then(|packet| match kept.origin {
        abi::FROM_LOCAL => Some(packet),
        _ => one_hop_on(packet),
    });
    let packets = packet.map_or(Vec::new(), |packet| {
        offload::finish(flow, packet, kept.segment_size.into())
    });
    let whole = Span::from(kept.span);
    let span = |nth: i32| match kept.segment_size {
        0 => whole,
        _ => Span {
            from: whole.from.plus(nth * Place::DATAGRAM),
            to: whole.from.plus((nth + 1) * Place::DATAGRAM),
        },
    };
    (0..Place::DATAGRAM).map(span).zip(packets).collect()
}

/// Takes one from the TTL.
fn one_hop_on(mut packet: Vec<u8>) -> Option<Vec<u8>> {
    let first = *packet.first()?;
    let is_ipv4 = first >> 4 == 4;
    let ttl = packet.get_mut(if is_ipv4 { IPV4_TTL } else { IPV6_HOP_LIMIT })?;
    *ttl = ttl.checked_sub(1)?;
    if is_ipv4 {
        let length = (usize::from(first & 0xf) * 4).max(IPV4_CHECKSUM + 2);
        checksum::fill(0, packet.get_mut(..length)?, IPV4_CHECKSUM);
    }
    Some(packet)
}
