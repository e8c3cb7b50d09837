//! One interface's sockets. Sending never blocks, so a stalled driver costs only its own packets.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};

use nix::sys::socket::sockopt::{Priority, RcvBufForce, SndBufForce};
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg, setsockopt};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use super::datagram::{CLASS_SELECTOR_6, MANET_ROUTERS, PORT};
use super::{Device, Mac};

/// The only queue of control packets: the kernel drops what exceeds it.
const RECEIVE_BUFFER: usize = 1 << 20;
/// Room for a flow's held packets.
const SEND_BUFFER: usize = 2 << 20;

/// UDP port 269 on one interface, in one address family.
pub struct ControlPort {
    socket: UdpSocket,
    address: IpAddr,
    ifindex: u32,
}

impl ControlPort {
    pub fn open(device: &Device, address: IpAddr) -> io::Result<Self> {
        let domain = Domain::for_address((address, PORT).into());
        let socket = Socket::new(domain, Type::DGRAM.nonblocking(), Some(Protocol::UDP))?;
        // Another MANET protocol may have the port too.
        socket.set_reuse_address(true)?;
        socket.bind_device(Some(device.ip_name().as_bytes()))?;
        // Refused inside a user namespace, where the default has to do.
        let _ = setsockopt(&socket, RcvBufForce, &RECEIVE_BUFFER);
        if address.is_ipv4() {
            socket.set_broadcast(true)?;
            socket.set_ttl_v4(1)?;
            socket.set_tos_v4(CLASS_SELECTOR_6.into())?;
            socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, PORT)).into())?;
        } else {
            socket.set_only_v6(true)?;
            socket.set_multicast_loop_v6(false)?;
            socket.set_tclass_v6(CLASS_SELECTOR_6.into())?;
            socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, PORT)).into())?;
            socket.join_multicast_v6(&MANET_ROUTERS, device.ip_index())?;
        }
        Ok(Self {
            socket: UdpSocket::from_std(socket.into())?,
            address,
            ifindex: device.ip_index(),
        })
    }

    /// Sends to every neighbour, from the very address that the router was told of.
    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let send = |to: IpAddr, from: ControlMessage<'_>| {
            let to = SockaddrStorage::from(SocketAddr::from((to, PORT)));
            let (fd, parts) = (self.socket.as_raw_fd(), [IoSlice::new(bytes)]);
            sendmsg(fd, &parts, &[from], MsgFlags::empty(), Some(&to))
        };
        match self.address {
            IpAddr::V4(address) => {
                let info = libc::in_pktinfo {
                    ipi_ifindex: self.ifindex as i32,
                    ipi_spec_dst: libc::in_addr {
                        s_addr: address.to_bits().to_be(),
                    },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                let from = ControlMessage::Ipv4PacketInfo(&info);
                send(Ipv4Addr::BROADCAST.into(), from)?
            }
            IpAddr::V6(address) => {
                let info = libc::in6_pktinfo {
                    ipi6_ifindex: self.ifindex,
                    ipi6_addr: libc::in6_addr {
                        s6_addr: address.octets(),
                    },
                };
                send(MANET_ROUTERS.into(), ControlMessage::Ipv6PacketInfo(&info))?
            }
        };
        Ok(())
    }

    /// Ready when `receive` may have something.
    pub fn poll_ready(&self, context: &mut Context<'_>) -> Poll<()> {
        self.socket.poll_recv_ready(context).map(drop)
    }

    /// The next datagram's sender and length, if one is waiting.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<(IpAddr, usize)> {
        let (length, sender) = self.socket.try_recv_from(buffer).ok()?;
        Some((sender.ip(), length))
    }
}

/// Keeps a second daemon off an interface for as long as the socket is open.
///
/// It holds the TCP port 269 there, and never listens. Unlike a file, that cannot be removed, ends with its
/// process, and is out of the reach of users without privileges.
pub fn claim_interface(name: &str) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind_device(Some(name.as_bytes()))?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, PORT)).into())?;
    Ok(socket)
}

/// Sends whole IP packets. While it is open, the interface takes in all multicast.
pub struct FrameSocket {
    socket: Socket,
    ifindex: i32,
}

impl FrameSocket {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        // With no protocol it receives nothing.
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        let _ = setsockopt(&socket, SndBufForce, &SEND_BUFFER);
        let request = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        let (level, option) = (libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP);
        set_option(&socket, level, option, &request)?;
        Ok(Self {
            socket,
            ifindex: ifindex as i32,
        })
    }

    /// Whether a packet that it sent is still in the interface's qdisc or driver.
    pub fn has_unsent(&self) -> bool {
        let mut bytes: libc::c_int = 0;
        // SAFETY: this request, which is SIOCOUTQ on a socket, writes one int.
        let status = unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
        status == 0 && bytes > 0
    }

    /// Sends `packet` to its group's hardware address, with `priority` as its `skb->priority`.
    pub fn send(&self, group: IpAddr, packet: &[u8], priority: u32) -> io::Result<()> {
        self.send_to(group_mac(group), packet, priority)
    }

    pub fn send_to(&self, [a, b, c, d, e, f]: Mac, packet: &[u8], priority: u32) -> io::Result<()> {
        setsockopt(&self.socket, Priority, &(priority as i32))?;
        let protocol = match packet.first().map(|first| first >> 4) {
            Some(4) => libc::ETH_P_IP,
            _ => libc::ETH_P_IPV6,
        };
        let to = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (protocol as u16).to_be(),
            sll_ifindex: self.ifindex,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 6,
            sll_addr: [a, b, c, d, e, f, 0, 0],
        };
        let (fd, data) = (self.socket.as_raw_fd(), packet.as_ptr().cast());
        let (address, size) = ((&raw const to).cast(), size_of_val(&to) as libc::socklen_t);
        // SAFETY: both pointers are to live values of the lengths given.
        let sent = unsafe { libc::sendto(fd, data, packet.len(), 0, address, size) };
        Ok(nix::Error::result(sent).map(drop)?)
    }
}

/// RFC 1112 section 6.4, RFC 2464 section 7.
fn group_mac(group: IpAddr) -> Mac {
    match group {
        IpAddr::V4(Ipv4Addr::BROADCAST) => [0xff; 6],
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}

/// Sets an option that no library wraps. `T` has the layout that the kernel expects for it.
pub fn set_option<T: Copy>(socket: &Socket, level: i32, option: i32, value: &T) -> io::Result<()> {
    let (pointer, size) = (std::ptr::from_ref(value).cast(), size_of::<T>() as _);
    // SAFETY: the kernel reads at most `size` bytes, all of them within `value`.
    let status = unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, pointer, size) };
    Ok(nix::Error::result(status).map(drop)?)
}
