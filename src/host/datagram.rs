//! The IP and UDP headers of a control packet, for interfaces on which no UDP socket carries it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::checksum;

/// RFC 5498.
pub const PORT: u16 = 269;
pub const MANET_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6d);
/// Network control (RFC 4594), for any qdisc that goes by it. Wi-Fi does not, for group frames.
pub const CLASS_SELECTOR_6: u8 = 0xc0;

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const UDP_CHECKSUM: usize = 6;
const IPV4_HEADER: usize = 20;
const IPV4_CHECKSUM: usize = 10;
const IPV6_HEADER: usize = 40;
const DONT_FRAGMENT: u8 = 0x40;

/// The IP packet that takes `payload` to every neighbour, and its destination.
pub fn wrap(sender: IpAddr, payload: &[u8]) -> (IpAddr, Vec<u8>) {
    let length = (UDP_HEADER + payload.len()) as u16;
    let (to, header) = match sender {
        IpAddr::V4(sender) => {
            let [high, low] = (IPV4_HEADER as u16 + length).to_be_bytes();
            let start = [
                0x45,
                CLASS_SELECTOR_6,
                high,
                low,
                0,
                0,
                DONT_FRAGMENT,
                0,
                1,
                UDP,
                0,
                0,
            ];
            let mut header = [&start[..], &sender.octets(), &Ipv4Addr::BROADCAST.octets()].concat();
            checksum::fill(0, &mut header, IPV4_CHECKSUM);
            (Ipv4Addr::BROADCAST.into(), header)
        }
        IpAddr::V6(sender) => {
            let [high, low] = length.to_be_bytes();
            let start = [0x60 | CLASS_SELECTOR_6 >> 4, 0, 0, 0, high, low, UDP, 1];
            let header = [&start[..], &sender.octets(), &MANET_ROUTERS.octets()].concat();
            (MANET_ROUTERS.into(), header)
        }
    };
    let fields = [PORT, PORT, length, 0].map(u16::to_be_bytes);
    let mut udp = [fields.as_flattened(), payload].concat();
    let start = checksum::pseudo_header(sender, to, UDP, udp.len());
    checksum::fill(start, &mut udp, UDP_CHECKSUM);
    (to, [header, udp].concat())
}

/// The sender and payload of a whole UDP packet. Its checksum may have been left to a card that a
/// virtual link does not have, and so is not checked.
pub fn unwrap(packet: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (sender, udp) = match *packet {
        [first @ 0x45..=0x4f, _, _, _, _, _, _, _, _, UDP, ..] => (
            IpAddr::from(*packet.get(12..)?.first_chunk::<4>()?),
            packet.get(usize::from(first & 0xf) * 4..)?,
        ),
        [0x60..=0x6f, _, _, _, _, _, UDP, ..] => (
            IpAddr::from(*packet.get(8..)?.first_chunk::<16>()?),
            packet.get(IPV6_HEADER..)?,
        ),
        _ => return None,
    };
    let length = u16::from_be_bytes(*udp.get(4..)?.first_chunk()?);
    Some((sender, udp.get(UDP_HEADER..length.into())?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_reads_back_only_while_it_is_whole() {
        for sender in ["10.0.0.1", "fe80::1"].map(|text| text.parse().unwrap()) {
            let (_, packet) = wrap(sender, b"hello");
            assert_eq!(unwrap(&packet), Some((sender, &b"hello"[..])));
            assert!((0..packet.len()).all(|cut| unwrap(&packet[..cut]).is_none()));
        }
    }
}
