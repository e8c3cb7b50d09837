//! The sending application.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::{PORT, interface_index, packet, set_option};
use crate::error::Context;
use crate::{Error, Result};

/// What to send. By default 100 packets of 512 bytes, 100 a second, with a TTL of 32.
#[derive(Clone, Debug)]
pub struct Stream {
    group: IpAddr,
    first: u32,
    count: u32,
    /// Packets in each `period`.
    rate: u32,
    period: Duration,
    size: usize,
    ttl: u8,
    dont_fragment: bool,
    connected: bool,
    interface: Option<String>,
}

impl Stream {
    pub fn to(group: IpAddr) -> Stream {
        Stream {
            group,
            first: 0,
            count: 100,
            rate: 100,
            period: Duration::from_secs(1),
            size: 512,
            ttl: 32,
            dont_fragment: false,
            connected: false,
            interface: None,
        }
    }

    pub fn count(self, count: u32) -> Stream {
        Stream { count, ..self }
    }

    /// The first packet's number, so that a second stream does not look like copies of the first.
    pub fn numbered_from(self, first: u32) -> Stream {
        Stream { first, ..self }
    }

    /// Packets a second.
    pub fn rate(self, rate: u32) -> Stream {
        let period = Duration::from_secs(1);
        Stream {
            rate,
            period,
            ..self
        }
    }

    /// The time from one packet to the next, in place of a rate.
    pub fn every(self, period: Duration) -> Stream {
        Stream {
            rate: 1,
            period,
            ..self
        }
    }

    /// Bytes of UDP payload, at least 16.
    pub fn size(self, size: usize) -> Stream {
        Stream { size, ..self }
    }

    pub fn ttl(self, ttl: u8) -> Stream {
        Stream { ttl, ..self }
    }

    /// Sets `IP_PMTUDISC_DO`. The socket is not connected, so every IPv4 ID is then zero.
    pub fn dont_fragment(self) -> Stream {
        Stream {
            dont_fragment: true,
            ..self
        }
    }

    /// Connects the socket to the group, as iperf does.
    pub fn connected(self) -> Stream {
        Stream {
            connected: true,
            ..self
        }
    }

    /// Names the interface, which the routing table chooses otherwise.
    pub fn via(self, interface: &str) -> Stream {
        Stream {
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
        let index = interface_index(self.interface.as_deref())?;
        let (level, discovery) = if self.group.is_ipv4() {
            socket.set_multicast_ttl_v4(self.ttl.into())?;
            let any = libc::in_addr { s_addr: 0 };
            let choice = libc::ip_mreqn {
                imr_multiaddr: any,
                imr_address: any,
                imr_ifindex: index as i32,
            };
            set_option(&socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &choice)
                .context("choose the interface")?;
            (libc::IPPROTO_IP, libc::IP_MTU_DISCOVER)
        } else {
            socket.set_multicast_hops_v6(self.ttl.into())?;
            socket.set_multicast_if_v6(index)?;
            (libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER)
        };
        if self.dont_fragment {
            // IPV6_PMTUDISC_DO has the same value.
            set_option(&socket, level, discovery, &libc::IP_PMTUDISC_DO)
                .context("forbid fragments")?;
        }
        if self.connected {
            let group = SocketAddr::new(self.group, PORT).into();
            socket.connect(&group).context("connect to the group")?;
        }
        Ok(socket)
    }

    fn send(&self, socket: &Socket, progress: &Progress) -> Result {
        let to = SocketAddr::new(self.group, PORT).into();
        let start = Instant::now();
        for n in 0..self.count {
            let due = start + self.period * n / self.rate;
            while !progress.stopped.load(Ordering::Relaxed) && Instant::now() < due {
                thread::park_timeout(due.saturating_duration_since(Instant::now()));
            }
            if progress.stopped.load(Ordering::Relaxed) {
                break;
            }
            let payload = packet::encode(self.first.wrapping_add(n), packet::now(), self.size);
            socket
                .send_to(&payload, &to)
                .context(format_args!("send to {}", self.group))?;
            progress.sent.store(n + 1, Ordering::Relaxed);
        }
        Ok(())
    }
}

#[derive(Default)]
struct Progress {
    sent: AtomicU32,
    stopped: AtomicBool,
}

/// A stream under way. Dropping it stops it.
pub struct Sender {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<Result>>,
}

impl Sender {
    /// Starts sending from this thread's namespace.
    pub(crate) fn open(stream: Stream) -> Result<Sender> {
        if stream.rate == 0 || stream.size < packet::HEADER {
            return Err(Error::Invalid(format!(
                "a stream needs a rate above 0 and a size of at least {} bytes",
                packet::HEADER
            )));
        }
        let socket = stream.socket()?;
        let progress = Arc::<Progress>::default();
        let shared = progress.clone();
        let thread = Some(thread::spawn(move || stream.send(&socket, &shared)));
        Ok(Sender { progress, thread })
    }

    /// How many packets have left so far.
    pub fn sent(&self) -> usize {
        self.progress.sent.load(Ordering::Relaxed) as usize
    }

    /// Waits for the stream's end, and returns how many packets were sent.
    pub fn finish(mut self) -> Result<usize> {
        if let Some(thread) = self.thread.take() {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(self.sent())
    }

    /// Ends the stream now, and returns how many packets were sent.
    pub fn stop(self) -> Result<usize> {
        self.interrupt();
        self.finish()
    }

    fn interrupt(&self) {
        self.progress.stopped.store(true, Ordering::Relaxed);
        self.thread
            .iter()
            .for_each(|thread| thread.thread().unpark());
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.interrupt();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
