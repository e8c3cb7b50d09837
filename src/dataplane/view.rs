//! The data path's state and totals, as `odmrpd show` and the metrics need them.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::DataPath;
use super::abi::{self, Counter, FlowState};
use super::flows::Tracked;
use crate::protocol::data_path::SIEVE_MEMORY;
use crate::protocol::{
    Flow, FlowCounters, Gate, InterfaceId, InterfaceSet, Link, Time, named_enum,
};

named_enum! {
    /// Where a flow comes from, as this node sees it.
    pub enum Origin {
        Local = "local",
        Lan = "lan",
        Mesh = "mesh",
    }
}

named_enum! {
    /// Why a flow that is heard on a LAN does not enter the mesh here.
    pub enum Ignored {
        Standby = "standby",
        OffSubnet = "off-subnet",
    }
}

/// Running totals over all flows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataCounters {
    pub packets: u64,
    pub bytes: u64,
    pub forwarded: u64,
    pub duplicates: u64,
    pub ttl_expired: u64,
    pub rate_capped: u64,
    pub malformed: u64,
    pub flows_refused: u64,
    pub hold_overflow: u64,
    pub hold_dropped: u64,
    pub ring_full: u64,
    // An older daemon reports none of the rest.
    #[serde(default)]
    pub spared: u64,
    #[serde(default)]
    pub over_budget: u64,
    #[serde(default)]
    pub wait_dropped: u64,
    #[serde(default)]
    pub too_big: u64,
    #[serde(default)]
    pub stale: u64,
    #[serde(default)]
    pub shed: u64,
}

impl DataCounters {
    pub(super) fn add(&mut self, old: &FlowState, new: &FlowState) {
        self.packets += new.packets.saturating_sub(old.packets);
        self.bytes += new.bytes.saturating_sub(old.bytes);
        self.forwarded += new.forwarded.saturating_sub(old.forwarded);
        self.duplicates += new.duplicates.saturating_sub(old.duplicates);
        self.ttl_expired += new.ttl_expired.saturating_sub(old.ttl_expired);
        self.rate_capped += new.capped.saturating_sub(old.capped);
        self.spared += new.spared.saturating_sub(old.spared);
        self.over_budget += new.over_budget.saturating_sub(old.over_budget);
        self.shed += new.shed.saturating_sub(old.shed);
        self.too_big += new.too_big.saturating_sub(old.too_big);
    }
}

/// A flow's packets that did not fit an interface's MTU, and could not be fragmented.
#[derive(Debug, Clone, Copy, Default)]
pub struct TooBig {
    pub packets: u64,
    /// When and where the last one was dropped.
    pub last: Option<(Time, InterfaceId)>,
}

impl TooBig {
    pub(super) fn one(now: Time, interface: InterfaceId) -> Self {
        let last = Some((now, interface));
        Self { packets: 1, last }
    }

    fn in_kernel(state: &FlowState) -> Self {
        let last = (
            Time(state.last_too_big),
            InterfaceId(state.too_big_on as u8),
        );
        Self {
            packets: state.too_big,
            last: (state.too_big > 0).then_some(last),
        }
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            last: self.last.max(other.last),
        }
    }
}

#[derive(Debug, Clone)]
pub struct FlowView {
    /// With the interface of its last packet.
    pub origin: Option<(Origin, InterfaceId)>,
    pub ignored: Option<Ignored>,
    pub gate: Gate,
    /// The mesh interfaces and LANs that it is sent on.
    pub outputs: InterfaceSet,
    pub unicast: Vec<Link>,
    pub cached: bool,
    pub counters: FlowCounters,
    pub forwarded: u64,
    pub last_forwarded: Time,
    pub duplicates: u64,
    /// Datagrams that their stamps show to have been sent, and that have not come.
    pub missing: u64,
    /// The counts in the stamps of the first that came, and of the one after the furthest.
    pub numbers: Option<[u16; 2]>,
    pub ttl_expired: u64,
    pub rate_capped: u64,
    pub last_capped: Time,
    /// Packets that were not relayed, because no neighbour that needs them was left uncovered.
    pub spared: u64,
    /// Packets that the backbone's budget dropped.
    pub over_budget: u64,
    pub last_over_budget: Time,
    /// Packets beyond what overload allows.
    pub shed: u64,
    pub last_shed: Time,
    pub too_big: TooBig,
    pub held: usize,
    /// Of its last packet.
    pub ttl: u8,
    pub packets_per_second: f64,
    pub bits_per_second: f64,
    pub rp_filtered: Option<InterfaceId>,
}

/// The last packet of a flow that was passed up to the applications here.
pub struct Arrival {
    pub flow: Flow,
    pub at: Time,
    pub protocol: u8,
    /// Where they have joined.
    pub interfaces: InterfaceSet,
}

impl DataPath {
    /// Leaves out the flows that `rp_filter` is known to drop.
    pub fn arrivals(&self) -> impl Iterator<Item = Arrival> {
        self.flows.iter().filter_map(|(&flow, tracked)| {
            let (state, rule) = (tracked.state.as_ref()?, &tracked.rule);
            let is_passed = rule.local != 0 && rule.deny == 0 && tracked.rp_filtered.is_none();
            (is_passed && [abi::FROM_MESH, abi::FROM_LAN].contains(&state.origin)).then_some(
                Arrival {
                    flow,
                    at: Time(state.last_packet),
                    protocol: state.protocol as u8,
                    interfaces: InterfaceSet(rule.local),
                },
            )
        })
    }

    /// The flows from the mesh that go out on a LAN, each with those LANs and the time of its last packet.
    pub fn flows_to_lans(&self) -> impl Iterator<Item = (Flow, InterfaceSet, Time)> {
        self.flows.iter().filter_map(|(&flow, tracked)| {
            let state = (tracked.state.as_ref())
                .filter(|state| state.origin == abi::FROM_MESH && state.aside == 0)?;
            (tracked.rule.lans != 0).then_some((
                flow,
                InterfaceSet(tracked.rule.lans),
                Time(state.last_packet),
            ))
        })
    }

    pub fn counters(&self) -> DataCounters {
        DataCounters {
            malformed: self.program.counter(Counter::Malformed),
            flows_refused: self.program.counter(Counter::FlowsRefused),
            hold_overflow: self.counters.hold_overflow
                + self.program.counter(Counter::HoldOverflow),
            ring_full: self.program.counter(Counter::RingFull),
            wait_dropped: self.counters.wait_dropped + self.program.counter(Counter::WaitDropped),
            ..self.counters
        }
    }

    pub fn forwarded_groups(&self) -> impl Iterator<Item = IpAddr> {
        self.plan.groups.keys().copied()
    }

    /// The mesh interfaces on which a new flow of the group would be relayed.
    pub fn group_outputs(&self, group: IpAddr) -> InterfaceSet {
        InterfaceSet(self.plan.range_rule(group.into()).mesh)
    }

    /// Whether the program's table has no room for a new flow.
    pub fn is_full(&self) -> bool {
        self.flows.values().filter(|t| t.state.is_some()).count() >= self.capacity
    }

    /// The flows that `rp_filter` keeps from a listener here, and the interface on which it does.
    pub fn rp_filtered(&self) -> impl Iterator<Item = (Flow, InterfaceId)> {
        let wanted = self.flows.iter().filter(|(_, t)| t.rule.local != 0);
        wanted.filter_map(|(&flow, tracked)| Some((flow, tracked.rp_filtered?)))
    }

    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        self.flows.keys().copied()
    }

    /// Brings the counters up to the moment. The router hears of them at the next `sample`.
    pub fn refresh(&mut self, now: Time) {
        let live = self.flows.iter().filter(|(_, t)| t.state.is_some());
        for flow in Vec::from_iter(live.map(|(&flow, _)| flow)) {
            self.read_flow(now, flow);
        }
    }

    /// For a flow that has not been seen, how its first packet from the mesh would fare.
    pub fn view(&self, flow: Flow) -> FlowView {
        let unknown = Tracked::default();
        let tracked = self.flows.get(&flow).unwrap_or(&unknown);
        let state = tracked.state.unwrap_or_default();
        let rule = self.plan.flow_rule(flow, tracked.own.as_ref());
        let origin = match state.origin {
            abi::FROM_MESH => Some(Origin::Mesh),
            abi::FROM_LOCAL => Some(Origin::Local),
            abi::FROM_LAN => Some(Origin::Lan),
            _ => None,
        };
        let ignored = match state.aside {
            _ if state.last_aside < state.last_entered => None,
            // Its source has moved elsewhere.
            _ if Time(state.last_packet) - Time(state.last_aside) > SIEVE_MEMORY => None,
            abi::ASIDE_STANDBY => Some(Ignored::Standby),
            abi::ASIDE_OFF_SUBNET => Some(Ignored::OffSubnet),
            _ => None,
        };
        let side = origin.map_or(abi::FROM_MESH, |_| state.origin);
        let gate = match tracked.queue.len() {
            0 => rule.gate_when_clear(side),
            _ => rule.gate(side),
        };
        let own = u32::from(origin == Some(Origin::Local)) << state.interface & self.plan.mesh.0;
        let mesh = if gate == Gate::Open {
            rule.mesh_outputs(side) | own
        } else {
            0
        };
        let home = match (origin, ignored) {
            (_, Some(_)) => 1 << state.home,
            (Some(Origin::Lan), _) => 1 << state.interface,
            _ => 0,
        };
        let lans = rule.lans & !home;
        let spent = origin.is_some() && state.ttl <= 1;
        let forwarding = tracked.own.as_ref().or(self.plan.shared(flow.group));
        let forwarding = forwarding.filter(|forwarding| forwarding.second_look.is_none());
        FlowView {
            origin: origin.map(|origin| (origin, InterfaceId(state.interface))),
            ignored,
            gate,
            outputs: InterfaceSet(if spent { own } else { mesh | lans }),
            unicast: forwarding.map(|f| f.unicast.clone()).unwrap_or_default(),
            cached: tracked.rule.cached_outputs != 0
                && (state.last_trial == 0 || tracked.rule.cached_outputs & !state.proven == 0),
            counters: self.counters_of(flow, &state),
            forwarded: state.forwarded + tracked.released_packets,
            last_forwarded: tracked.last_forwarded,
            duplicates: state.duplicates,
            missing: state.missing.into(),
            numbers: (state.has_counts != 0).then_some([state.first_count, state.next_count]),
            ttl_expired: state.ttl_expired,
            rate_capped: state.capped,
            last_capped: Time(state.last_capped),
            spared: state.spared,
            over_budget: state.over_budget,
            last_over_budget: Time(state.last_over_budget),
            shed: state.shed,
            last_shed: Time(state.last_shed),
            too_big: tracked.too_big.and(TooBig::in_kernel(&state)),
            held: tracked.queue.len(),
            ttl: state.ttl,
            packets_per_second: tracked.rate.0,
            bits_per_second: tracked.rate.1 * 8.0,
            rp_filtered: tracked.rp_filtered,
        }
    }
}
