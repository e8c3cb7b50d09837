//! The kernel's multicast forwarding cache, as `ip mroute` shows it.
//!
//! IPv4 entries are written over rtnetlink; virtual interfaces and IPv6 entries can only be made by
//! socket option. The kernel removes them all when the sockets close, after `kill -9` too.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};
use std::rc::Rc;

use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelRoute, NewRoute};
use netlink_packet_route::route::{RouteNextHop, RouteProtocol, RouteType};
use nix::sys::socket::SockaddrIn6;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::error::MrouteError;
use super::forwarder::{Entry, Forwarder};
use crate::config::ForwarderChoice;
use crate::host::{Netlink, set_option};
use crate::protocol::{Flow, InterfaceId, InterfaceSet};

// linux/mroute.h; linux/mroute6.h has the same numbers.
const MRT_INIT: i32 = 200;
const MRT_ADD_VIF: i32 = 202;
const MRT_DEL_VIF: i32 = 203;
const MRT_ADD_MFC: i32 = 204;
const MRT_DEL_MFC: i32 = 205;
const VIFF_USE_IFINDEX: u8 = 0x8;
const RTNL_FAMILY_IPMR: u8 = 128;
const ICMP6_FILTER: i32 = 1;

/// `struct vifctl`
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Vif {
    number: u16,
    flags: u8,
    threshold: u8,
    rate_limit: u32,
    ifindex: u32,
    remote: u32,
}

/// `struct mif6ctl`
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Mif {
    number: u16,
    flags: u8,
    threshold: u8,
    ifindex: u16,
    rate_limit: u32,
}

/// `struct mf6cctl`
#[derive(Clone, Copy)]
#[repr(C)]
struct Mfc6 {
    source: libc::sockaddr_in6,
    group: libc::sockaddr_in6,
    input: u16,
    outputs: [u32; 8],
}

/// A virtual interface has the number of its `InterfaceId`.
pub struct Mroute {
    netlink: Netlink,
    v4: Rc<Socket>,
    /// `None` on a machine without IPv6.
    v6: Option<Rc<Socket>>,
    ifindexes: [u32; InterfaceId::LIMIT as usize],
}

impl Mroute {
    pub fn open() -> Result<Self, MrouteError> {
        let raw = |domain, protocol: i32| {
            Socket::new(
                domain,
                Type::RAW.nonblocking(),
                Some(Protocol::from(protocol)),
            )
        };
        let v4 = raw(Domain::IPV4, libc::IPPROTO_IGMP)?;
        claim(&v4, libc::IPPROTO_IP)?;
        let v6 = match raw(Domain::IPV6, libc::IPPROTO_ICMPV6) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => None,
            socket => Some(socket?),
        };
        if let Some(v6) = &v6 {
            claim(v6, libc::IPPROTO_IPV6)?;
            set_option(v6, libc::IPPROTO_ICMPV6, ICMP6_FILTER, &[u32::MAX; 8])?;
        }
        Ok(Self {
            netlink: Netlink::open()?,
            v4: drained(v4)?,
            v6: v6.map(drained).transpose()?,
            ifindexes: Default::default(),
        })
    }

    fn change_v4(&self, source: Ipv4Addr, group: Ipv4Addr, entry: Option<Entry>) -> io::Result<()> {
        let mut route = RouteMessageBuilder::<Ipv4Addr>::new()
            .source_prefix(source, 32)
            .destination_prefix(group, 32)
            .table_id(libc::RT_TABLE_DEFAULT.into())
            .kind(RouteType::Multicast)
            .protocol(RouteProtocol::Mrouted);
        route.get_mut().header.address_family = AddressFamily::Other(RTNL_FAMILY_IPMR);
        let Some(Entry { input, outputs }) = entry else {
            return self.netlink.change(DelRoute(route.build()), 0);
        };
        // The Nth next hop is virtual interface N, and `hops` is its TTL threshold: 0 for no output.
        let next_hop = |number: u8| {
            let mut hop = RouteNextHop::default();
            hop.hops = outputs.contains(InterfaceId(number)).into();
            hop
        };
        let count = (u32::BITS - outputs.0.leading_zeros()).max(1) as u8;
        let route = route
            .input_interface(self.ifindexes[usize::from(input.0)])
            .multipath((0..count).map(next_hop).collect());
        (self.netlink).change(NewRoute(route.build()), NLM_F_CREATE | NLM_F_REPLACE)
    }

    fn change_v6(&self, source: Ipv6Addr, group: Ipv6Addr, entry: Option<Entry>) -> io::Result<()> {
        let socket = self.v6.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        let address = |address| *SockaddrIn6::from(SocketAddrV6::new(address, 0, 0, 0)).as_ref();
        let outputs = entry.map_or(InterfaceSet::NONE, |entry| entry.outputs);
        let request = Mfc6 {
            source: address(source),
            group: address(group),
            input: entry.map_or(0, |entry| entry.input.0.into()),
            outputs: [outputs.0, 0, 0, 0, 0, 0, 0, 0],
        };
        let option = entry.map_or(MRT_DEL_MFC, |_| MRT_ADD_MFC);
        set_option(socket, libc::IPPROTO_IPV6, option, &request)
    }

    fn change(&self, flow: Flow, entry: Option<Entry>) -> io::Result<()> {
        match (flow.source, flow.group) {
            (IpAddr::V4(source), IpAddr::V4(group)) => self.change_v4(source, group, entry),
            (IpAddr::V6(source), IpAddr::V6(group)) => self.change_v6(source, group, entry),
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }

    fn change_interface(&self, option: i32, id: InterfaceId, ifindex: u32) -> io::Result<()> {
        let vif = Vif {
            number: id.0.into(),
            flags: VIFF_USE_IFINDEX,
            threshold: 1,
            ifindex,
            ..Vif::default()
        };
        let v4 = set_option(&self.v4, libc::IPPROTO_IP, option, &vif);
        // IPv6 has only 16 bits for the ifindex. Entries cannot use an interface that is left out.
        let (Some(socket), Ok(ifindex)) = (&self.v6, u16::try_from(ifindex)) else {
            return v4;
        };
        let mif = Mif {
            number: id.0.into(),
            threshold: 1,
            ifindex,
            ..Mif::default()
        };
        v4.and(set_option(socket, libc::IPPROTO_IPV6, option, &mif))
    }

    fn serves_v6(&self, Entry { input, outputs }: Entry) -> bool {
        let used = |&id: &u8| id == input.0 || outputs.contains(InterfaceId(id));
        let mut ids = (0..InterfaceId::LIMIT).filter(used);
        ids.all(|id| u16::try_from(self.ifindexes[usize::from(id)]).is_ok())
    }
}

impl Forwarder for Mroute {
    fn kind(&self) -> ForwarderChoice {
        ForwarderChoice::Mroute
    }

    fn add_interface(&mut self, id: InterfaceId, ifindex: u32) -> Result<(), MrouteError> {
        self.ifindexes[usize::from(id.0)] = ifindex;
        Ok(self.change_interface(MRT_ADD_VIF, id, ifindex)?)
    }

    fn remove_interface(&mut self, id: InterfaceId) {
        // The kernel has removed it already if the interface is gone.
        let _ = self.change_interface(MRT_DEL_VIF, id, self.ifindexes[usize::from(id.0)]);
    }

    fn set(&mut self, flow: Flow, entry: Entry) -> bool {
        let result = self.change(flow, Some(entry));
        if let Err(error) = &result {
            tracing::debug!(%flow, %error, "the forwarding cache refuses an entry");
        }
        result.is_ok() && (flow.group.is_ipv4() || self.serves_v6(entry))
    }

    fn remove(&mut self, flow: Flow) {
        let _ = self.change(flow, None);
    }
}

fn claim(socket: &Socket, level: i32) -> Result<(), MrouteError> {
    set_option(socket, level, MRT_INIT, &1i32).map_err(|error| match error.raw_os_error() {
        Some(libc::ENOPROTOOPT | libc::EOPNOTSUPP) => MrouteError::Unsupported,
        Some(libc::EADDRINUSE) => MrouteError::Taken,
        _ => error.into(),
    })
}

/// Discards the kernel's reports of unknown flows: the packet program tells us sooner, but the
/// kernel logs a warning when they pile up.
fn drained(socket: Socket) -> io::Result<Rc<Socket>> {
    let socket = Rc::new(socket);
    // SAFETY: the `Rc` that it is given keeps the one descriptor open.
    let reader =
        unsafe { AsyncFd::register_with_interest(Rc::clone(&socket), Interest::READABLE) }?;
    tokio::task::spawn_local(async move {
        let discard = |socket: &Rc<Socket>| (&**socket).read(&mut [0; 64]);
        while reader.async_io(Interest::READABLE, discard).await.is_ok() {}
    });
    Ok(socket)
}
