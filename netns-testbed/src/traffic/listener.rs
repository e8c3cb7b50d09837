//! The receiving application.

use std::io::IoSliceMut;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, SockAddr, Socket, Type};

use super::report::{Tally, runs};
use super::{Arrival, PORT, Report, interface_index, packet, set_option};
use crate::error::Context;
use crate::{Error, PATIENCE, Result, wait_until};

/// Enough that a listener on a busy machine is not where packets are lost.
const RECEIVE_BUFFER: usize = 16 << 20;

/// What to join.
#[derive(Clone, Debug)]
pub struct Subscription {
    group: IpAddr,
    source: Option<IpAddr>,
    interface: Option<String>,
}

impl From<IpAddr> for Subscription {
    fn from(group: IpAddr) -> Subscription {
        Subscription::to(group)
    }
}

impl Subscription {
    pub fn to(group: IpAddr) -> Subscription {
        Subscription {
            group,
            source: None,
            interface: None,
        }
    }

    /// Makes the join source-specific.
    pub fn only_from(self, source: impl Into<IpAddr>) -> Subscription {
        Subscription {
            source: Some(source.into()),
            ..self
        }
    }

    /// Names the interface, which the routing table chooses otherwise.
    pub fn via(self, interface: &str) -> Subscription {
        Subscription {
            interface: Some(interface.into()),
            ..self
        }
    }

    fn socket(&self) -> Result<Socket> {
        let socket = Socket::new(
            Domain::for_address((self.group, PORT).into()),
            Type::DGRAM,
            None,
        )?;
        let (level, any): (_, IpAddr) = if self.group.is_ipv4() {
            socket.set_multicast_all_v4(false)?;
            (libc::IPPROTO_IP, Ipv4Addr::UNSPECIFIED.into())
        } else {
            socket.set_only_v6(true)?;
            socket.set_multicast_all_v6(false)?;
            (libc::IPPROTO_IPV6, Ipv6Addr::UNSPECIFIED.into())
        };
        socket.set_reuse_address(true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).context("size a buffer")?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).context("ask for timestamps")?;
        socket.bind(&SocketAddr::new(any, PORT).into())?;
        let (index, group) = (
            interface_index(self.interface.as_deref())?,
            storage(self.group),
        );
        let joined = match self.source.map(storage) {
            None => {
                let request = libc::group_req {
                    gr_interface: index,
                    gr_group: group,
                };
                set_option(&socket, level, libc::MCAST_JOIN_GROUP, &request)
            }
            Some(source) => {
                let request = libc::group_source_req {
                    gsr_interface: index,
                    gsr_group: group,
                    gsr_source: source,
                };
                set_option(&socket, level, libc::MCAST_JOIN_SOURCE_GROUP, &request)
            }
        };
        joined.context(format_args!("join {}", self.group))?;
        Ok(socket)
    }
}

fn storage(address: IpAddr) -> libc::sockaddr_storage {
    let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    // SAFETY: `SockAddrStorage` wraps exactly this platform's `sockaddr_storage`.
    unsafe { *storage.view_as() }
}

/// A member of a group. Dropping it leaves the group.
pub struct Listener {
    inbox: Arc<Inbox>,
    thread: Option<JoinHandle<()>>,
}

struct Inbox {
    socket: Socket,
    opened: Duration,
    tally: Mutex<Tally>,
    closed: AtomicBool,
}

impl Listener {
    /// Joins in this thread's namespace.
    pub(crate) fn open(subscription: &Subscription) -> Result<Listener> {
        let socket = subscription.socket()?;
        let inbox = Arc::new(Inbox {
            socket,
            opened: packet::now(),
            tally: Mutex::default(),
            closed: false.into(),
        });
        let shared = inbox.clone();
        let thread = thread::spawn(move || {
            while !shared.closed.load(Ordering::SeqCst) {
                let mut readable = [PollFd::new(shared.socket.as_fd(), PollFlags::POLLIN)];
                let _ = poll(&mut readable, PollTimeout::NONE);
                drop(shared.drain());
            }
        });
        Ok(Listener {
            inbox,
            thread: Some(thread),
        })
    }

    /// What has arrived so far.
    pub fn report(&self) -> Report {
        self.inbox.drain().report
    }

    /// Every whole packet so far, copies included, in order of arrival.
    pub fn arrivals(&self) -> Vec<Arrival> {
        self.inbox.drain().arrivals.clone()
    }

    /// Waits until `count` different packets have arrived.
    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Result<Report> {
        match wait_until(PATIENCE, || Ok(self.report().received >= count)) {
            Err(Error::Timeout(when)) => Err(Error::Timeout(format!(
                "{when}, waiting for {count} packets: {:?}, with these runs of numbers: {}",
                self.report(),
                runs(&self.arrivals())
            ))),
            result => result.map(|()| self.report()),
        }
    }

    /// Waits until no packet has come for `quiet`: for streams that may lose some, or echo.
    #[track_caller]
    pub fn wait_quiet(&self, quiet: Duration) -> Result<Report> {
        let start = packet::now();
        wait_until(PATIENCE + quiet, || {
            let last = self
                .inbox
                .drain()
                .arrivals
                .last()
                .map_or(start, |a| a.at.max(start));
            Ok(packet::now() >= last + quiet)
        })?;
        Ok(self.report())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.inbox.closed.store(true, Ordering::SeqCst);
        // On an unconnected socket this reports ENOTCONN, and still wakes the poll.
        let _ = self.inbox.socket.shutdown(Shutdown::Read);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Inbox {
    /// The tally, with all that the socket holds added to it.
    fn drain(&self) -> MutexGuard<'_, Tally> {
        let mut tally = self.tally.lock().unwrap_or_else(PoisonError::into_inner);
        let mut buffer = [0; 1 << 16];
        while let Some((length, source, at)) = self.receive(&mut buffer) {
            tally.add(&buffer[..length], source, at);
        }
        tally
    }

    fn receive(&self, buffer: &mut [u8]) -> Option<(usize, IpAddr, Duration)> {
        let (mut parts, mut control) =
            ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::timespec));
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let message = recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut control), flags).ok()?;
        let from = message.address?;
        let source = match from.as_sockaddr_in() {
            Some(v4) => v4.ip().into(),
            None => from.as_sockaddr_in6()?.ip().into(),
        };
        let at = match message.cmsgs().ok()?.next() {
            // hwsim leaves a paced frame its departure time, which is on another clock.
            Some(ControlMessageOwned::ScmTimestampns(time))
                if Duration::from(time) >= self.opened =>
            {
                time.into()
            }
            _ => packet::now(),
        };
        Some((message.bytes, source, at))
    }
}
