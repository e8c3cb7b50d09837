//! Requests to the kernel over rtnetlink, and word of its changes.
//!
//! The kernel answers a request before `send` returns, so requests are plain calls. That lets
//! destructors undo what the daemon has set up.

use std::cell::Cell;
use std::io;

use futures_util::{Stream, stream};
use netlink_packet_route::RouteNetlinkMessage;
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::sys::{
    AsyncSocket, AsyncSocketExt, Socket, SocketAddr, TokioSocket, protocols::NETLINK_ROUTE,
};

const DUMP_ATTEMPTS: usize = 4;

pub struct Netlink {
    socket: Socket,
    sequence: Cell<u32>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self {
            socket,
            sequence: Cell::new(0),
        })
    }

    pub fn change(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(request, flags | NLM_F_ACK).map(drop)
    }

    pub fn get(&self, request: RouteNetlinkMessage) -> io::Result<RouteNetlinkMessage> {
        let answer = self.exchange(request, NLM_F_ACK)?.pop();
        answer.ok_or_else(|| io::Error::other("the kernel's answer cannot be decoded"))
    }

    /// A list that changes while it is read may lack entries, and is read again.
    pub fn dump(&self, request: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut attempts = (1..DUMP_ATTEMPTS).map(|_| self.exchange(request.clone(), NLM_F_DUMP));
        let whole = attempts.find(|one| {
            !one.as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::Interrupted)
        });
        whole.unwrap_or_else(|| self.exchange(request, NLM_F_DUMP))
    }

    fn exchange(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.send(request, flags)?;
        let (mut answers, mut is_torn) = (Vec::new(), false);
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            for message in split(&datagram) {
                if message.header.sequence_number != self.sequence.get() {
                    continue;
                }
                is_torn |= message.header.flags & NLM_F_DUMP_INTR != 0;
                match message.payload {
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Done(done) if done.code < 0 => {
                        return Err(io::Error::from_raw_os_error(-done.code));
                    }
                    _ if is_torn => return Err(io::ErrorKind::Interrupted.into()),
                    _ => return Ok(answers),
                }
            }
        }
    }

    fn send(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.sequence.set(self.sequence.get().wrapping_add(1));
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.header.sequence_number = self.sequence.get();
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0).map(drop)
    }
}

/// The messages of a datagram, less any that a newer kernel has made undecodable.
fn split(mut datagram: &[u8]) -> Vec<NetlinkMessage<RouteNetlinkMessage>> {
    let mut messages = Vec::new();
    while let Ok(buffer) = NetlinkBuffer::new_checked(datagram) {
        let length = buffer.length() as usize;
        messages.extend(NetlinkMessage::deserialize(&datagram[..length]));
        datagram = datagram
            .get(length.next_multiple_of(4)..)
            .unwrap_or_default();
    }
    messages
}

/// Yields whenever a link, address, qdisc, filter or setting such as `rp_filter` may have changed.
pub fn watch_network() -> io::Result<impl Stream<Item = ()>> {
    use MulticastGroup::{Ipv4Ifaddr, Ipv4Netconf, Ipv6Ifaddr, Ipv6Netconf, Link, Tc};
    watch([Link, Ipv4Ifaddr, Ipv6Ifaddr, Tc, Ipv4Netconf, Ipv6Netconf])
}

/// Yields whenever a route or a policy rule may have changed.
pub fn watch_routes() -> io::Result<impl Stream<Item = ()>> {
    use MulticastGroup::{Ipv4Route, Ipv4Rule, Ipv6Route};
    watch([Ipv4Route, Ipv4Rule, Ipv6Route])
}

fn watch<const N: usize>(groups: [MulticastGroup; N]) -> io::Result<impl Stream<Item = ()>> {
    let mut socket = TokioSocket::new(NETLINK_ROUTE)?;
    socket.socket_mut().bind_auto()?;
    for group in groups {
        socket.socket_mut().add_membership(group as u32)?;
    }
    // Messages are not decoded: the crate drops those of settings. An error means that some were lost.
    Ok(stream::unfold(socket, async |socket| {
        let _ = socket.recv_from_full().await;
        Some(((), socket))
    }))
}
