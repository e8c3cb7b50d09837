//! Nodes' addresses, and the lengths of their packets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::protocol::{Family, InterfaceId, Link};
use crate::sim::NodeId;

pub const MTU: usize = 1500;
/// Each node's one radio.
pub const RADIO: InterfaceId = InterfaceId(0);
const UDP_HEADER: usize = 8;

const IPV4_NET: u32 = 0x0a00_0000;
const LINK_LOCAL_NET: u128 = 0xfe80 << 112;
const UNIQUE_LOCAL_NET: u128 = 0xfd00 << 112;

/// Node 0 is 10.0.0.1 and fd00::1.
pub fn identity(node: NodeId, family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::from_bits(IPV4_NET + node as u32 + 1).into(),
        Family::V6 => Ipv6Addr::from_bits(UNIQUE_LOCAL_NET + node as u128 + 1).into(),
    }
}

/// A node as its neighbours know it.
pub fn link(node: NodeId, family: Family) -> Link {
    let address = match family {
        Family::V4 => identity(node, family),
        Family::V6 => Ipv6Addr::from_bits(LINK_LOCAL_NET + node as u128 + 1).into(),
    };
    Link {
        interface: RADIO,
        address,
    }
}

pub fn node_of(link: Link) -> NodeId {
    let host = match link.address {
        IpAddr::V4(address) => address.to_bits().wrapping_sub(IPV4_NET),
        IpAddr::V6(address) => address.to_bits() as u32,
    };
    host.wrapping_sub(1) as NodeId
}

/// The IP length of a UDP datagram in one piece.
pub fn ip_length(payload: usize, family: Family) -> usize {
    let header = if family == Family::V4 { 20 } else { 40 };
    header + UDP_HEADER + payload
}

/// The IP lengths of the packets that carry a UDP payload (RFC 791 section 3.2, RFC 8200 section 4.5).
pub fn fragment_lengths(payload: usize, family: Family) -> Vec<u16> {
    if ip_length(payload, family) <= MTU {
        return vec![ip_length(payload, family) as u16];
    }
    let header = if family == Family::V4 { 20 } else { 40 + 8 };
    let (total, room) = (UDP_HEADER + payload, (MTU - header) / 8 * 8);
    (0..total)
        .step_by(room)
        .map(|offset| (header + room.min(total - offset)) as u16)
        .collect()
}
