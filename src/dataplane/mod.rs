//! The data path: the packet program in the kernel, and the tables through which the daemon
//! steers it. `docs/data-path.md` has the design.

mod abi;
mod backbone;
mod broadcasts;
mod delay_line;
mod error;
mod flows;
mod forwarder;
mod fragments;
mod frames;
mod hold;
mod mroute;
mod neighbors;
mod offload;
mod plan;
mod ports;
mod probe;
mod program;
mod records;
mod resend;
mod ring;
mod rivals;
mod stale;
mod store;
mod tc;
#[cfg(test)]
mod tests;
mod tunnel;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

pub use error::Error;
#[cfg(fuzzing)]
pub use fragments::fit;
#[cfg(fuzzing)]
pub use offload::finish;
pub use plan::Listeners;
pub use probe::{Feature, probe};
pub use records::News;
pub use tc::Hooks;
pub use view::{Arrival, DataCounters, FlowView, Ignored, Origin};

use self::backbone::Tables;
use self::delay_line::DelayLine;
use self::flows::Tracked;
use self::forwarder::Forwarder;
use self::plan::Plan;
use self::ports::Port;
use self::program::Program;
use self::ring::Ring;
use crate::config::ForwarderChoice;
use crate::host::{self, Mac, Netlink};
use crate::protocol::{Family, Flow, Forwarding, InterfaceId, Link, Settings, Time};

/// How long the program goes on relaying and holding after the daemon's last sign of life:
/// about as long as ODMRP's forwarding state lasts anyway.
const LEASE: Duration = Duration::from_secs(9);

/// The limits on flows and neighbours apply to IPv4 and to IPv6 separately.
const FAMILIES: usize = 2;

pub struct DataPath {
    program: Program,
    ring: Ring,
    forwarder: Box<dyn Forwarder>,
    netlink: Netlink,
    node: abi::Node,
    plan: Plan,
    ports: BTreeMap<InterfaceId, Port>,
    /// For IPv4 and for IPv6.
    backbones: [Tables; FAMILIES],
    counted: frames::Counted,
    delay_line: DelayLine,
    /// What the trie holds.
    ranges: BTreeSet<IpNet>,
    flows: BTreeMap<Flow, Tracked>,
    /// How many flows the program's table takes.
    capacity: usize,
    /// The flows that have held packets, or departing ones.
    holding: BTreeSet<Flow>,
    held_bytes: usize,
    counters: DataCounters,
    /// The last update of a kernel table that failed.
    fault: Option<Error>,
}

impl DataPath {
    /// Loads the program, with tables for `settings.limits.flows` flows in each address family.
    pub fn open(choice: ForwarderChoice, settings: &Settings) -> Result<Self, Error> {
        let capacity = settings.limits.flows.saturating_mul(FAMILIES);
        let (program, ring) = Program::load(capacity.try_into().unwrap_or(u32::MAX))?;
        let ring = Ring::open(ring)?;
        let forwarder = forwarder::open(choice)?;
        let now = host::now();
        let node = abi::Node {
            seed: rand::random(),
            lease: (now + LEASE).0,
            ..abi::Node::default()
        };
        let mut path = Self {
            program,
            ring,
            forwarder,
            netlink: Netlink::open()?,
            node,
            plan: Plan::default(),
            ports: BTreeMap::new(),
            backbones: Default::default(),
            counted: frames::Counted::default(),
            delay_line: DelayLine::Absent,
            ranges: BTreeSet::new(),
            flows: BTreeMap::new(),
            capacity,
            holding: BTreeSet::new(),
            held_bytes: 0,
            counters: DataCounters::default(),
            fault: None,
        };
        path.configure(settings);
        path.take_fault().map_or(Ok(path), Err)
    }

    pub fn forwarder(&self) -> ForwarderChoice {
        self.forwarder.kind()
    }

    pub fn configure(&mut self, settings: &Settings) {
        self.plan.configure(settings);
        self.node.held_limit = settings.limits.held_packets.min(i32::MAX as usize) as u32;
        self.write_everything();
        self.write_broadcasts();
        self.retry_delay_line();
    }

    /// Renews the program's lease. Call it about once a second.
    pub fn tick(&mut self, now: Time) {
        let lapse = now - Time(self.node.lease);
        if !lapse.is_zero() && !self.flows.is_empty() {
            tracing::warn!(
                ?lapse,
                "the daemon got no CPU time, so relaying stopped meanwhile"
            );
        }
        self.node.lease = (now + LEASE).0;
        self.write_node();
        let has_expired = self.plan.neighbors.expire(now);
        self.forget_frames_of_former_neighbors();
        if has_expired {
            self.write_senders(Family::V4);
            self.write_senders(Family::V6);
        }
        self.forget_lost_waiters(now);
        self.adopt_unannounced(now);
        self.drop_stale_packets();
        self.fault = self.ring.renew_if_worn().err().or(self.fault.take());
    }

    pub fn forward_group(&mut self, group: IpAddr, forwarding: Option<Forwarding>) {
        if set_entry(&mut self.plan.groups, group, forwarding) {
            self.write_group(group);
        }
    }

    pub fn forward_others(&mut self, family: Family, forwarding: Option<Forwarding>) {
        let others = &mut self.plan.others[family as usize];
        if *others != forwarding {
            *others = forwarding;
            self.write_everything();
        }
    }

    pub fn listeners(&self) -> &BTreeMap<IpAddr, Listeners> {
        &self.plan.listeners
    }

    pub fn set_listeners(&mut self, group: IpAddr, listeners: Option<Listeners>) {
        if set_entry(&mut self.plan.listeners, group, listeners) {
            self.write_group(group);
        }
    }

    /// Notes the hardware address of a neighbour whose control `packet` the router has accepted.
    pub fn heard(&mut self, now: Time, link: Link, packet: &[u8]) {
        let limit = self
            .plan
            .settings()
            .limits
            .neighbors
            .saturating_mul(FAMILIES);
        if !self.plan.neighbors.wants(now, link, limit) {
            return;
        }
        let Some(mac) = self.mac_in_frame(link, abi::tag(packet)) else {
            return;
        };
        if self.plan.neighbors.learn(now, link, mac) {
            self.write_unicasts_to(link);
            self.write_senders(Family::of(link.address));
        }
    }

    /// Where the last control packet with this link's address came from, whoever sent it.
    pub fn unverified_mac(&self, link: Link) -> Option<Mac> {
        self.mac_in_frame(link, Default::default())
    }

    fn mac_in_frame(&self, link: Link, tag: [u8; 8]) -> Option<Mac> {
        let key = abi::Neighbor {
            address: abi::address(link.address),
            interface: link.interface.0.into(),
            tag,
        };
        self.program.neighbors.get(&key, 0).map(abi::narrow).ok()
    }

    pub fn mac_of(&self, link: Link) -> Option<Mac> {
        self.plan.neighbors.mac(link)
    }

    pub fn take_fault(&mut self) -> Option<Error> {
        self.fault.take()
    }

    fn check(&mut self, result: Result<(), aya::maps::MapError>) {
        if let Err(error) = result {
            self.fault = Some(error.into());
        }
    }

    fn write_node(&mut self) {
        let result = self.program.settings.set(0, self.node, 0);
        self.check(result);
    }

    fn write_range(&mut self, range: IpNet, wanted: bool) {
        let key = program::prefix(range);
        if wanted {
            let result = (self.program.groups).insert(&key, self.plan.range_rule(range), 0);
            self.check(result);
            self.ranges.insert(range);
        } else if self.ranges.remove(&range) {
            let result = self.program.groups.remove(&key);
            self.check(result);
        }
    }

    fn write_group(&mut self, group: IpAddr) {
        self.write_range(group.into(), self.plan.has_own_rule(group));
        let first = Flow {
            group,
            source: std::net::Ipv4Addr::UNSPECIFIED.into(),
        };
        let flows = self.flows.range(first..).map(|(&flow, _)| flow);
        let flows: Vec<_> = flows.take_while(|flow| flow.group == group).collect();
        flows.into_iter().for_each(|flow| self.write_flow(flow));
    }

    fn write_unicasts_to(&mut self, link: Link) {
        let names = |forwarding: &Forwarding| forwarding.unicast.contains(&link);
        if self.plan.others.iter().flatten().any(names) {
            return self.write_everything();
        }
        let groups = self.plan.groups.iter().filter(|(_, f)| names(f));
        let flows = self.flows.iter();
        let flows = flows.filter(|(_, tracked)| tracked.own.as_ref().is_some_and(names));
        let groups = groups.map(|(&group, _)| group);
        let groups: BTreeSet<_> = groups.chain(flows.map(|(flow, _)| flow.group)).collect();
        groups.into_iter().for_each(|group| self.write_group(group));
    }

    fn write_everything(&mut self) {
        self.write_node();
        let wanted: BTreeSet<_> = self.plan.ranges().collect();
        // New ranges first, so that no packet falls between the old and the new.
        for &range in &wanted {
            self.write_range(range, true);
        }
        for range in &self.ranges - &wanted {
            self.write_range(range, false);
        }
        for flow in Vec::from_iter(self.flows.keys().copied()) {
            self.write_flow(flow);
        }
    }
}

/// Sets or removes an entry. Returns whether that changed it.
fn set_entry<V: PartialEq>(map: &mut BTreeMap<IpAddr, V>, key: IpAddr, value: Option<V>) -> bool {
    let changed = map.get(&key) != value.as_ref();
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
    changed
}
