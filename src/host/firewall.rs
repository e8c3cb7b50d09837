//! Tests whether packets get through the host's firewall, and names its chains.
//!
//! Rules can depend on nearly anything, so they are not read. What passes them is measured instead.

use std::io;
use std::mem::MaybeUninit;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use rtnetlink::packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use rtnetlink::sys::{self, protocols::NETLINK_NETFILTER};
use socket2::{Domain, Protocol, Socket, Type};

use super::Device;
use super::datagram::PORT;
use crate::protocol::Family;

// From linux/netfilter/nf_tables.h.
const NEW_CHAIN: u16 = 0x0a03;
const GET_CHAIN: u16 = 0x0a04;
const CHAIN_TABLE: u16 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
/// The lengths of `struct nlmsghdr` and of `struct nfgenmsg`.
const HEADERS: (usize, usize) = (16, 4);

/// A packet that loops back is there at once, unless the machine is very busy.
const LOOP_TIME: Duration = Duration::from_secs(1);

/// Sees whether a group's packets get past the firewall. It joins nothing, and takes nothing from applications.
pub struct Witness(Socket);

impl Witness {
    pub fn open(group: IpAddr, protocol: u8) -> io::Result<Self> {
        let (address, protocol) = (
            SocketAddr::from((group, 0)),
            Protocol::from(i32::from(protocol)),
        );
        let socket = Socket::new(
            Domain::for_address(address),
            Type::RAW.nonblocking(),
            Some(protocol),
        )?;
        // The kernel raises it to room for a packet or two.
        socket.set_recv_buffer_size(0)?;
        if group.is_ipv6() {
            // It would otherwise match every group, whatever it is bound to.
            socket.set_multicast_all_v6(false)?;
        }
        socket.bind(&address.into())?;
        let witness = Self(socket);
        // It has heard everything until it was bound.
        (0..u8::MAX).find(|_| !witness.has_seen());
        Ok(witness)
    }

    pub fn has_seen(&self) -> bool {
        self.0.recv(&mut [MaybeUninit::uninit()]).is_ok()
    }
}

/// Whether a datagram for the control port gets in on `device`. With a TTL of 0, it does not leave the machine.
pub fn admits_control(device: &Device, family: Family) -> io::Result<bool> {
    let all_nodes = SocketAddr::from(match family {
        Family::V4 => (IpAddr::from(Ipv4Addr::new(224, 0, 0, 1)), PORT),
        Family::V6 => (Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).into(), PORT),
    });
    let socket = Socket::new(Domain::for_address(all_nodes), Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind_device(Some(device.ip_name().as_bytes()))?;
    match family {
        Family::V4 => socket.set_multicast_ttl_v4(0)?,
        Family::V6 => socket.set_multicast_hops_v6(0)?,
    }
    socket.bind(&all_nodes.into())?;
    socket.set_read_timeout(Some(LOOP_TIME))?;
    let socket = UdpSocket::from(socket);
    // An RFC 5444 packet with no messages.
    match socket
        .send_to(&[0], all_nodes)
        .and_then(|_| socket.recv(&mut [0]))
    {
        Err(error)
            if [io::ErrorKind::WouldBlock, io::ErrorKind::PermissionDenied]
                .contains(&error.kind()) =>
        {
            Ok(false)
        }
        outcome => outcome.map(|_| true),
    }
}

/// The nftables chains that filter what comes in, each as in `inet filter input`.
pub fn input_chains(family: Family) -> io::Result<Vec<String>> {
    let socket = sys::Socket::new(NETLINK_NETFILTER)?;
    socket.set_non_blocking(true)?;
    let mut request = [0; HEADERS.0 + HEADERS.1];
    let length = request.len() as u32;
    let mut header = NetlinkBuffer::new(&mut request[..]);
    header.set_length(length);
    header.set_message_type(GET_CHAIN);
    header.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    socket.send_to(&request, &sys::SocketAddr::new(0, 0), 0)?;
    let mut chains = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while let Ok(message) = NetlinkBuffer::new_checked(rest) {
            let length = message.length() as usize;
            if message.message_type() != NEW_CHAIN {
                return Ok(chains);
            }
            chains.extend(input_chain(&rest[HEADERS.0..length], family));
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

fn input_chain(message: &[u8], family: Family) -> Option<String> {
    let kind = match (i32::from(*message.first()?), family) {
        (libc::NFPROTO_INET, _) => "inet",
        (libc::NFPROTO_IPV4, Family::V4) => "ip",
        (libc::NFPROTO_IPV6, Family::V6) => "ip6",
        _ => return None,
    };
    let attributes = message.get(HEADERS.1..)?;
    let text = |kind| {
        let value = attribute(attributes, kind)?;
        Some(
            String::from_utf8_lossy(&value)
                .trim_end_matches('\0')
                .to_owned(),
        )
    };
    let hook = attribute(&attribute(attributes, CHAIN_HOOK)?, HOOK_NUMBER)?;
    let is_input = [libc::NF_INET_PRE_ROUTING, libc::NF_INET_LOCAL_IN]
        .contains(&i32::from_be_bytes(hook.try_into().ok()?));
    let name = format!("{kind} {} {}", text(CHAIN_TABLE)?, text(CHAIN_NAME)?);
    (is_input && text(CHAIN_TYPE)? == "filter").then_some(name)
}

fn attribute(attributes: &[u8], kind: u16) -> Option<Vec<u8>> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    all.find(|one| one.kind() == kind)
        .map(|one| one.value().to_vec())
}
