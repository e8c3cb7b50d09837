//! Ways to look at a daemon, and at the frames around it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use netns_testbed::{Listener, Mesh, Node, PATIENCE, Result, Stream, Subscription, wait_until};
use nix::sys::socket::{LinkAddr, MsgFlags, bind, recv, sendto};
use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};

/// Long enough for a stray copy to show up.
pub const QUIET: Duration = Duration::from_millis(500);

/// The published variants release a flow's first packets by a timer. This gives every listener's reply
/// time to come by then on a slow machine.
pub const LONG_FIRST_WAIT: &str = "first-packet-wait = \"1s\"\n";

/// For stories that rely on plain ODMRP's timers or choice of relays.
pub const ODMRP: &str = "variant = \"odmrp\"\n";

pub fn group(number: u8) -> IpAddr {
    Ipv4Addr::new(239, 2, 2, number).into()
}

/// Too small and too few for a tree to pay.
pub fn reports(group: IpAddr, count: u32) -> Stream {
    Stream::to(group).count(count).rate(10).size(64)
}

/// How many each node has sent.
pub fn data_frames(mesh: &Mesh) -> Result<Vec<u64>> {
    Ok(mesh.frames()?.iter().map(|sent| sent.data.frames).collect())
}

/// The first entry of `show TOPIC` for the group, or null.
pub fn entry(node: Node, topic: &str, group: IpAddr) -> Result<Value> {
    let all = node.show(topic)?;
    let found = items(&all).find(|entry| entry["group"] == group.to_string());
    Ok(found.cloned().unwrap_or_default())
}

pub fn total(node: Node, section: &str, name: &str) -> Result<u64> {
    Ok(node.show("status")?[section][name]
        .as_u64()
        .expect("a counter"))
}

/// Listens, and waits until the node's daemon knows.
pub fn join(node: Node, group: IpAddr) -> Result<Listener> {
    join_as(node, group, Subscription::to(group))
}

pub fn join_as(node: Node, group: IpAddr, subscription: Subscription) -> Result<Listener> {
    let listener = node.listen(subscription)?;
    wait_wanted(node, group)?;
    Ok(listener)
}

pub fn wait_wanted(node: Node, group: IpAddr) -> Result {
    wait_until(PATIENCE, || {
        Ok(entry(node, "groups", group)?["filter"].is_object())
    })
}

/// Waits until each node has a neighbour, and every link is known to work both ways.
pub fn wait_two_way(mesh: &Mesh) -> Result {
    mesh.nodes().try_for_each(|node| {
        wait_until(PATIENCE, || {
            let neighbors = node.show("neighbors")?;
            let are_two_way = items(&neighbors).all(|one| one["symmetric"] == true);
            Ok(are_two_way && items(&neighbors).count() >= 2)
        })
    })
}

/// Waits until the flow travels its way for this `reason`.
pub fn wait_reason(node: Node, group: IpAddr, reason: &str) -> Result {
    wait_until(PATIENCE, || {
        Ok(entry(node, "flows", group)?["way_reason"] == reason)
    })
}

/// Waits until every node's backbone has heard that the group has a listener, and which of its
/// neighbours listen.
pub fn wait_known(mesh: &Mesh, group: IpAddr) -> Result {
    let mut listeners = Vec::new();
    for node in mesh.nodes() {
        if entry(node, "groups", group)?["filter"].is_object() {
            listeners.extend(addresses(node, group)?);
        }
    }
    let is_known = |neighbor: &Value| {
        !listeners.iter().any(|one| neighbor["address"] == *one)
            || items(&neighbor["groups"]).any(|one| *one == group.to_string())
    };
    mesh.nodes().try_for_each(|node| {
        wait_until(PATIENCE, || {
            Ok(entry(node, "groups", group)?["mesh_listens"] == true
                && items(&node.show("neighbors")?).all(is_known))
        })
    })
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The node's addresses in the group's family.
fn addresses(node: Node, group: IpAddr) -> Result<Vec<String>> {
    let status = node.show("status")?;
    let prefixes = items(&status["interfaces"]).flat_map(|one| items(&one["addresses"]));
    let all = prefixes.filter_map(|prefix| prefix.as_str()?.split_once('/'));
    let ours = all.filter(|(address, _)| address.contains(':') == group.is_ipv6());
    Ok(ours.map(|(address, _)| address.into()).collect())
}

/// Waits until `why` gives the finding `code`, and returns all that it says.
#[track_caller]
pub fn wait_why(node: Node, group: IpAddr, code: &str) -> Result<String> {
    let wanted = format!("\"code\": \"{code}\"");
    wait_until(PATIENCE, || {
        Ok(node.ask(&format!("why {group} --json"))?.contains(&wanted))
    })?;
    node.ask(&format!("why {group}"))
}

#[track_caller]
pub fn wait_log(node: Node, words: &str) -> Result {
    wait_until(PATIENCE, || Ok(node.log().contains(words)))
}

/// Panics unless exactly `count` packets come, each once and in order.
#[track_caller]
pub fn expect_all(listener: &Listener, count: usize) -> Result {
    listener.wait_for(count)?;
    listener.wait_quiet(QUIET)?.assert_perfect(count);
    Ok(())
}

/// A socket that sends to any group, as far as the mesh reaches.
pub fn sender(node: Node, group: IpAddr) -> Result<Socket> {
    node.enter(|| {
        let socket = Socket::new(Domain::for_address((group, 0).into()), Type::DGRAM, None)?;
        match group {
            IpAddr::V4(_) => socket.set_multicast_ttl_v4(32)?,
            IpAddr::V6(_) => socket.set_multicast_hops_v6(32)?,
        }
        Ok(socket)
    })
}

/// A member of a group that takes any payload.
pub struct Inbox(UdpSocket);

impl Inbox {
    pub const PORT: u16 = 6000;

    pub fn open(node: Node, group: IpAddr) -> Result<Self> {
        let socket = node.enter(|| {
            let socket = UdpSocket::bind((group, Self::PORT))?;
            nix::sys::socket::setsockopt(
                &socket,
                nix::sys::socket::sockopt::RcvBufForce,
                &(16 << 20),
            )
            .map_err(io::Error::from)?;
            match group {
                IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?,
                IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
            }
            Ok(socket)
        })?;
        wait_wanted(node, group)?;
        Ok(Self(socket))
    }

    /// Waits for `count` payloads, and takes any that follow closely.
    pub fn take(&self, count: usize) -> Result<Vec<Vec<u8>>> {
        let (mut payloads, mut buffer) = (Vec::new(), vec![0; 65_536]);
        loop {
            let patience = if payloads.len() < count {
                PATIENCE
            } else {
                QUIET
            };
            self.0.set_read_timeout(Some(patience))?;
            match self.0.recv(&mut buffer) {
                Ok(length) => payloads.push(buffer[..length].to_vec()),
                Err(_) => return Ok(payloads),
            }
        }
    }
}

/// Sends and hears whole Ethernet frames on one interface.
pub struct Wire {
    socket: Socket,
    address: LinkAddr,
}

impl Wire {
    pub fn open(node: Node, interface: &str) -> Result<Self> {
        node.enter(|| {
            let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol))?;
            let all = nix::ifaddrs::getifaddrs().map_err(io::Error::from)?;
            let mut named = all.filter(|entry| entry.interface_name == interface);
            let address = named.find_map(|entry| entry.address?.as_link_addr().copied());
            let address = address.expect("the interface exists");
            bind(socket.as_raw_fd(), &address).map_err(io::Error::from)?;
            Ok(Self { socket, address })
        })
    }

    /// Waits if the medium is behind with the earlier ones.
    pub fn send(&self, frame: &[u8]) -> Result {
        let sent = sendto(
            self.socket.as_raw_fd(),
            frame,
            &self.address,
            MsgFlags::empty(),
        );
        Ok(sent.map(drop).map_err(io::Error::from)?)
    }

    /// The frames that have passed since the last call, in either direction.
    pub fn heard(&self) -> Vec<Vec<u8>> {
        let mut buffer = vec![0; 65_536];
        let next = || {
            recv(self.socket.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT)
                .ok()
                .map(|n| buffer[..n].to_vec())
        };
        std::iter::from_fn(next).collect()
    }
}

/// A capture file of Ethernet frames.
pub fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|w| w.to_le_bytes())
            .collect::<Vec<_>>()
    };
    let records = frames.iter().flat_map(|frame| {
        let length = frame.len() as u32;
        [words(&[0, 0, length, length]), frame.clone()].concat()
    });
    let header = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1]);
    header.into_iter().chain(records).collect()
}

/// Runs the command that `why` gives as the cure of the finding `code`, and waits until that is gone.
#[track_caller]
pub fn cure(node: Node, group: IpAddr, code: &str) -> Result {
    let find = || {
        let findings: Value =
            serde_json::from_str(&node.ask(&format!("why {group} --json"))?).unwrap();
        Result::Ok(items(&findings).find(|one| one["code"] == code).cloned())
    };
    let finding = find()?.expect("the finding stands");
    node.run(
        finding["cure"]
            .as_str()
            .unwrap()
            .split('`')
            .nth(1)
            .expect("a command"),
    )?;
    wait_until(PATIENCE, || Ok(find()?.is_none()))
}
