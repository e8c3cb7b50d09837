//! Turns the model's packets into frames for the relay, and the relay's frames back. Every byte of a
//! payload is the datagram's number.

use std::net::SocketAddr;

use nix::sys::socket::{LinkAddr, bind, recv};
use socket2::Protocol;

use super::*;
use crate::host::Mac;
use crate::model::Packet;

const MTU: usize = 1500;
const UDP_HEADER: usize = 8;
const ETHERNET_HEADER: usize = 14;

/// A frame that the relay has sent.
#[derive(Debug, PartialEq)]
pub struct Seen {
    pub sequence: u32,
    pub length: u16,
    pub ttl: u8,
    /// The node that a unicast frame is for.
    pub to: Option<usize>,
}

/// Must be used in the relay's namespace.
pub struct Radio<'a> {
    mesh: &'a Mesh,
    /// On node 0, which sends in every neighbour's name, so that the frames stay in order.
    outside: (Socket, LinkAddr),
    inside: Socket,
}

/// A socket for whole frames on this namespace's radio, and where to send them.
pub fn open_raw() -> Result<(Socket, LinkAddr)> {
    let addresses = nix::ifaddrs::getifaddrs().map_err(std::io::Error::from)?;
    let mut radio = addresses.filter(|entry| entry.interface_name == "wlan0");
    let address = radio
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .unwrap();
    let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol))?;
    bind(socket.as_raw_fd(), &address).unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
    Ok((socket, address))
}

pub fn mac(mesh: &Mesh, node: usize) -> Mac {
    let mut octets = mesh.node(node).mac().split(':');
    std::array::from_fn(|_| u8::from_str_radix(octets.next().unwrap(), 16).unwrap())
}

/// The IP headers of a packet, and how much of a datagram each fragment has.
fn layout(payload: usize, family: Family) -> (usize, usize) {
    let header = if family == Family::V4 { 20 } else { 40 };
    let is_fragmented = header + UDP_HEADER + payload > MTU;
    let header = header + 8 * usize::from(is_fragmented && family == Family::V6);
    (header, (MTU - header) / 8 * 8)
}

/// The IP lengths of the packets that carry a UDP payload.
pub fn packet_lengths(payload: usize, family: Family) -> Vec<u16> {
    let (header, room) = layout(payload, family);
    let datagram = vec![(); UDP_HEADER + payload];
    Vec::from_iter(
        datagram
            .chunks(room)
            .map(|part| (header + part.len()) as u16),
    )
}

fn ip_packet(flow: Flow, packet: Packet, payload: usize) -> Vec<u8> {
    let udp = [PORT, PORT, (UDP_HEADER + payload) as u16, 1].map(u16::to_be_bytes);
    let datagram = [udp.concat(), vec![packet.sequence as u8; payload]].concat();
    let (_, room) = layout(payload, Family::of(flow.group));
    let offset = room * usize::from(packet.fragment.saturating_sub(1));
    let part = &datagram[offset..datagram.len().min(offset + room)];
    let has_more = u16::from(offset + room < datagram.len());
    let (id, offset) = (packet.sequence as u16, offset as u16);
    let words = |words: &[u16]| Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes()));
    let ttl = u16::from(packet.ttl);
    if let (IpAddr::V4(source), IpAddr::V4(group)) = (flow.source, flow.group) {
        let start = words(&[
            0x4500,
            packet.length,
            id,
            has_more << 13 | (offset / 8),
            ttl << 8 | 17,
            0,
        ]);
        let mut header = [&start[..], &source.octets(), &group.octets()].concat();
        checksum::fill(0, &mut header, 10);
        return [&[0x08, 0x00], &header[..], part].concat();
    }
    let (next, extension) = match packet.fragment {
        0 => (17, Vec::new()),
        _ => (44, words(&[17 << 8, offset | has_more, 0, id])),
    };
    let start = words(&[0x86dd, 0x6000, id, packet.length - 40, next << 8 | ttl]);
    let ends = [flow.source, flow.group].map(abi::address).concat();
    [&start[..], &ends, &extension, part].concat()
}

impl<'a> Radio<'a> {
    pub fn open(mesh: &'a Mesh) -> Result<Self> {
        Ok(Self {
            mesh,
            outside: mesh.node(0).enter(open_raw)?,
            inside: open_raw()?.0,
        })
    }

    /// `payload` is the size of the packet's whole datagram.
    pub fn inject(
        &self,
        flow: Flow,
        packet: Packet,
        payload: usize,
        sender: usize,
        is_unicast: bool,
    ) -> Result {
        let to = if is_unicast {
            mac(self.mesh, 1)
        } else {
            [0xff; 6]
        };
        let frame = [
            &to[..],
            &mac(self.mesh, sender),
            &ip_packet(flow, packet, payload),
        ]
        .concat();
        let (socket, address) = &self.outside;
        sendto(socket.as_raw_fd(), &frame, address, MsgFlags::empty())
            .map_err(std::io::Error::from)?;
        Ok(())
    }

    /// From an application on the relay.
    pub fn send_datagram(&self, flow: Flow, sequence: u32, payload: usize, ttl: u8) -> Result {
        let socket = Socket::from(UdpSocket::bind((flow.source, 0))?);
        socket.bind_device(Some(b"wlan0"))?;
        match flow.group {
            IpAddr::V4(_) => socket.set_multicast_ttl_v4(ttl.into())?,
            IpAddr::V6(_) => socket.set_multicast_hops_v6(ttl.into())?,
        }
        socket.send_to(
            &vec![sequence as u8; payload],
            &SocketAddr::new(flow.group, PORT).into(),
        )?;
        Ok(())
    }

    /// The frames of data that the relay has sent since the last call. All must be of this flow.
    pub fn take_sent(&self, flow: Flow) -> Vec<Seen> {
        let (mut buffer, mut sent) = ([0; 2 * MTU], Vec::new());
        while let Ok(length) = recv(self.inside.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT) {
            let (ethernet, ip) = buffer[..length].split_at(ETHERNET_HEADER);
            let (group, ttl) = match ethernet[12..] {
                [0x08, 0x00] => (IpAddr::from(*ip[16..].first_chunk::<4>().unwrap()), ip[8]),
                [0x86, 0xdd] => (IpAddr::from(*ip[24..].first_chunk::<16>().unwrap()), ip[7]),
                _ => continue,
            };
            // IGMP and MLD have their own groups, or are shorter.
            if ethernet[6..12] == mac(self.mesh, 1)
                && crate::protocol::is_routable_group(group)
                && ip.len() > 60
            {
                assert_eq!(group, flow.group, "a frame of an earlier round");
                sent.push(Seen {
                    sequence: ip[ip.len() - 1].into(),
                    length: ip.len() as u16,
                    ttl,
                    to: (0..5).find(|&node| mac(self.mesh, node) == ethernet[..6]),
                });
            }
        }
        sent
    }
}
