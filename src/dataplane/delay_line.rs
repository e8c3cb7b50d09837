//! Makes and removes the veth pair in which packets wait. `bpf/delay_line.h` sends them round it.
//!
//! The pair is named after one of the daemon's mesh interfaces. So two daemons on one machine each
//! have their own, and a new daemon knows the one that a killed daemon left.

use std::io;

use netlink_packet_route::RouteNetlinkMessage::{DelLink, NewLink, SetLink};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkMode, State,
};
use netlink_packet_route::tc::{TcAttribute, TcOption};
use rtnetlink::packet_core::{DefaultNla, Emitable, NLM_F_CREATE, NLM_F_EXCL};
use sha2::{Digest, Sha256};

use super::abi::LAP;
use super::program::Filters;
use super::tc::Hooks;
use super::{DataPath, Error, abi};
use crate::config::Role;
use crate::host::{Device, Netlink};
use crate::protocol::InterfaceId;

/// Bytes a second. At this rate, the qdisc's sizes are nanoseconds.
const RATE: u32 = 1_000_000_000;
/// The size table has 16-bit entries, in units of 2^6 ns.
const SIZE_SHIFT: u8 = 6;
/// The table repeats for longer frames. With this many entries, few offloaded packets pass for spacers.
const SIZES: usize = 16_384;
/// The largest that a veth takes.
const MTU: u32 = 65_535;

// linux/pkt_sched.h
const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_BURST: u16 = 6;
const TCA_STAB_BASE: u16 = 1;
const TCA_STAB_DATA: u16 = 2;
const TC_LINKLAYER_ETHERNET: u8 = 1;

pub enum DelayLine {
    Absent,
    Made {
        named_after: InterfaceId,
        names: [String; 2],
    },
    /// Only a reload tries again: an attempt changes the network, which would prompt the next.
    Failed,
}

impl DelayLine {
    pub fn is_named_after(&self, id: InterfaceId) -> bool {
        matches!(self, Self::Made { named_after, .. } if *named_after == id)
    }
}

impl DataPath {
    /// Makes the line if a backbone needs one and there is none.
    pub(super) fn make_delay_line(&mut self) {
        if !matches!(self.delay_line, DelayLine::Absent) || !self.has_backbone() {
            return;
        }
        let Some((&named_after, port)) = self.ports.iter().find(|(_, p)| p.role == Role::Mesh)
        else {
            return;
        };
        let names = names(&port.device.name);
        match make(&self.netlink, &names, self.program.for_delay_line) {
            Ok((ifindex, is_timed)) => {
                self.delay_line = DelayLine::Made { named_after, names };
                (self.node.delay_line, self.node.line_is_timed) = (ifindex, is_timed.into());
                self.write_node();
            }
            Err(error) => {
                tracing::warn!("relaying on the backbone with no wait for a second look: {error}");
                remove(&self.netlink, &names[0]);
                if !is_passing(&error) {
                    self.delay_line = DelayLine::Failed;
                }
            }
        }
    }

    /// The same, and replaces a line that somebody has removed or changed.
    pub(super) fn keep_delay_line(&mut self) {
        if let DelayLine::Made { names, .. } = &self.delay_line
            && !self
                .is_intact(names)
                .unwrap_or_else(|error| is_passing(&error))
        {
            self.remove_delay_line();
        }
        self.make_delay_line();
    }

    pub(super) fn retry_delay_line(&mut self) {
        if matches!(self.delay_line, DelayLine::Failed) {
            self.delay_line = DelayLine::Absent;
        }
        self.make_delay_line();
    }

    pub(super) fn remove_delay_line(&mut self) {
        if let DelayLine::Made { names, .. } =
            std::mem::replace(&mut self.delay_line, DelayLine::Absent)
        {
            self.node.delay_line = 0;
            self.write_node();
            remove(&self.netlink, &names[0]);
        }
    }

    /// Puts back any filter that is missing.
    fn is_intact(&self, names: &[String; 2]) -> Result<bool, Error> {
        let [start, end] = find(&self.netlink, names)?;
        for device in [&start, &end] {
            hooks(&self.netlink, device).attach(self.program.for_delay_line, false)?;
        }
        Ok(start.up
            && start.index == self.node.delay_line
            && hooks(&self.netlink, &start).has_root()?)
    }
}

/// Whether it was only a question to the kernel that failed, as for want of memory or files.
fn is_passing(error: &Error) -> bool {
    let shortages = [libc::EMFILE, libc::ENFILE, libc::ENOMEM, libc::ENOBUFS].map(Some);
    matches!(error, Error::Netlink(cause) if shortages.contains(&cause.raw_os_error()) || cause.kind() == io::ErrorKind::Interrupted)
}

/// Removes the line that a killed daemon named after this interface, if there is one.
pub fn remove_leftover(netlink: &Netlink, interface: &str) {
    remove(netlink, &names(interface)[0]);
}

/// Of the start and the end. A name has room for only 15 characters, so these hold a hash.
pub fn names(interface: &str) -> [String; 2] {
    let hash = Sha256::digest(interface);
    ['a', 'b'].map(|side| format!("odmrpd-{:02x}{:02x}{:02x}{side}", hash[0], hash[1], hash[2]))
}

/// Returns the ifindex of the start, and whether it has `fq`.
pub fn make(
    netlink: &Netlink,
    names: &[String; 2],
    filters: Filters,
) -> Result<(u32, bool), Error> {
    let [mut start, end] = names
        .each_ref()
        .map(|name| link(name, [LinkAttribute::Mtu(MTU)]));
    start.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(InfoKind::Veth),
        LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(end))),
    ]));
    let made = netlink.change(NewLink(start), NLM_F_CREATE | NLM_F_EXCL);
    made.map_err(Error::Veth)?;
    let [start, end] = find(netlink, names)?;
    let is_timed = hooks(netlink, &start).pace().is_ok();
    if !is_timed {
        let added = hooks(netlink, &start).add_root("tbf", [token_bucket(), size_table()]);
        added.map_err(Error::Tbf)?;
    }
    // The start comes up last, so that it has a carrier and its qdisc works at once.
    for device in [&end, &start] {
        // IPv6 gives a dormant device neither an address nor a route, and DHCP clients pass it by.
        let dormant = [
            LinkAttribute::Mode(LinkMode::Dormant),
            LinkAttribute::OperState(State::Dormant),
        ];
        netlink.change(SetLink(link(&device.name, dormant)), 0)?;
        hooks(netlink, device).attach(filters, false)?;
        let mut up = link(&device.name, []);
        up.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        up.header.change_mask = up.header.flags | LinkFlags::Multicast;
        netlink.change(SetLink(up), 0)?;
    }
    Ok((start.index, is_timed))
}

/// Its peer goes with it. It may not be there.
fn remove(netlink: &Netlink, name: &str) {
    let _ = netlink.change(DelLink(link(name, [])), 0);
}

fn find(netlink: &Netlink, [start, end]: &[String; 2]) -> io::Result<[Device; 2]> {
    let find = |name| Device::find(netlink, name)?.ok_or(io::Error::from(io::ErrorKind::NotFound));
    Ok([find(start)?, find(end)?])
}

fn hooks<'a>(netlink: &'a Netlink, device: &Device) -> Hooks<'a> {
    let ifindex = device.index;
    Hooks { netlink, ifindex }
}

fn link(name: &str, attributes: impl IntoIterator<Item = LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.into()));
    message.attributes.extend(attributes);
    message
}

/// A bucket that holds one spacer, and a nanosecond for each packet behind it.
fn token_bucket() -> TcAttribute {
    let (lap, packets) = (LAP.as_nanos() as u32, abi::MAX_WAITING as u32);
    // The program bounds the queue, so this limit only has to be out of its way.
    let limit = 2 * packets * lap;
    // `struct tc_tbf_qopt`: the rate, no peak rate, the limit, and two sizes that the burst overrides.
    let rate = [
        &[0, TC_LINKLAYER_ETHERNET][..],
        &[0; 6],
        &RATE.to_ne_bytes(),
    ]
    .concat();
    let parameters = [&rate[..], &[0; 12], &limit.to_ne_bytes(), &[0; 8]].concat();
    let options = [
        DefaultNla::new(TCA_TBF_PARMS, parameters),
        DefaultNla::new(TCA_TBF_BURST, (lap + packets).to_ne_bytes().into()),
    ];
    TcAttribute::Options(options.map(TcOption::Other).into())
}

/// Gives the qdisc a size for each length of frame: a lap for a spacer, and the least for any other.
fn size_table() -> TcAttribute {
    let mut sizes = vec![0u16; SIZES];
    sizes[abi::SPACER_BYTES] = (LAP.as_nanos() >> SIZE_SHIFT) as u16;
    // `struct tc_sizespec`: cells of one byte, the entries' unit, no adjustments, and their number.
    let base = [
        &[0, SIZE_SHIFT][..],
        &[0; 18],
        &(SIZES as u32).to_ne_bytes(),
    ]
    .concat();
    let parts = [
        DefaultNla::new(TCA_STAB_BASE, base),
        DefaultNla::new(TCA_STAB_DATA, bytemuck::cast_slice(&sizes).to_vec()),
    ];
    let mut bytes = vec![0; parts.as_slice().buffer_len()];
    parts.as_slice().emit(&mut bytes);
    TcAttribute::Stab(bytes)
}
