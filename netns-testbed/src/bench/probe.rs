//! The two applications: lighter than a `Stream` and a `Listener`, and able to play many sources.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, sendmsg, setsockopt,
    sockopt,
};

use crate::error::Context;
use crate::{Node, Result};

pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 5000);
pub const GROUP_MAC: &str = "01:00:5e:01:01:01";
const PAYLOAD: usize = 512;
/// The source owns this /17, the upper half of the radios' subnet, which no node's address is in.
const SOURCES: Ipv4Addr = Ipv4Addr::new(10, 1, 128, 0);
const RECEIVE_BUFFER: usize = 256 << 20;

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub struct Source {
    socket: UdpSocket,
    interface: u32,
    /// The next packet's number.
    pub sent: u32,
}

impl Source {
    pub fn open(node: Node, interface: &str) -> Result<Source> {
        node.run(&format!("ip route add local {SOURCES}/17 dev lo"))?;
        node.enter(|| {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
            socket.set_multicast_ttl_v4(8)?;
            Ok(Source {
                socket,
                interface: index_of(interface)?,
                sent: 0,
            })
        })
    }

    /// Sends a packet that holds its number and the time. Each flow has its own source address.
    pub fn send(&mut self, flow: u32) -> Result {
        let mut payload = [0; PAYLOAD];
        payload[..4].copy_from_slice(&self.sent.to_be_bytes());
        payload[4..12].copy_from_slice(&(now().as_nanos() as u64).to_be_bytes());
        let from = libc::in_pktinfo {
            ipi_ifindex: self.interface as i32,
            ipi_spec_dst: libc::in_addr {
                s_addr: (SOURCES.to_bits() + flow).to_be(),
            },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(&payload)],
            &[ControlMessage::Ipv4PacketInfo(&from)],
            MsgFlags::empty(),
            Some(&SockaddrIn::from(GROUP)),
        )
        .context(format_args!("send to {GROUP}"))?;
        self.sent += 1;
        Ok(())
    }
}

pub struct Sink(UdpSocket);

pub struct Received {
    pub number: u32,
    /// From just before the send to the kernel's receipt on the listener's interface.
    pub latency: Duration,
}

impl Sink {
    pub fn open(node: Node, interface: &str) -> Result<Sink> {
        node.enter(|| {
            let socket = UdpSocket::bind(GROUP)?;
            let interface = socket2::InterfaceIndexOrAddress::Index(index_of(interface)?);
            socket2::SockRef::from(&socket).join_multicast_v4_n(GROUP.ip(), &interface)?;
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
                .and_then(|()| setsockopt(&socket, sockopt::ReceiveTimestampns, &true))
                .context("set up the listener")?;
            Ok(Sink(socket))
        })
    }

    /// The next packet, if one is waiting.
    pub fn receive(&self) -> Option<Received> {
        let (mut payload, mut control) = ([0; PAYLOAD], [0; 64]);
        let mut parts = [IoSliceMut::new(&mut payload)];
        let (fd, flags) = (self.0.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let message = recvmsg::<()>(fd, &mut parts, Some(&mut control), flags).ok()?;
        let Some(ControlMessageOwned::ScmTimestampns(at)) = message.cmsgs().ok()?.next() else {
            return None;
        };
        let (number, rest) = payload.split_first_chunk()?;
        let sent = Duration::from_nanos(u64::from_be_bytes(*rest.first_chunk()?));
        Some(Received {
            number: u32::from_be_bytes(*number),
            latency: Duration::from(at).saturating_sub(sent),
        })
    }
}

fn index_of(interface: &str) -> Result<u32> {
    nix::net::if_::if_nametoindex(interface).context(format_args!("find {interface}"))
}
