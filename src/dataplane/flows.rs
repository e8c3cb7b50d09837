//! Keeps each flow's rule and forwarding entry current, reads its counters, and forgets it.

use std::net::IpAddr;
use std::time::Duration;

use super::abi::{self, FlowKey, FlowState, Rule};
use super::forwarder::Entry;
use super::hold::{Departing, HoldQueue};
use super::ports::Port;
use super::rivals::Rivals;
use super::view::TooBig;
use super::{DataPath, plan};
use crate::host::{self, route};
use crate::protocol::data_path::{LONGEST_HOLD, SIEVE_MEMORY};
use crate::protocol::{
    BROADCAST, BitRate, Family, Flow, FlowCounters, Forwarding, Gate, HopCounters, InterfaceId,
    InterfaceSet, Time,
};

/// A silent flow is forgotten after this long, which is longer than the sieve remembers it.
const IDLE: Duration = Duration::from_secs(10);
/// Once a gate opens, new packets queue behind held ones for at most this long. The longest hold
/// drains in a third of its length, with the packets that come meanwhile.
const DRAIN_LIMIT: Duration = Duration::from_secs(4);
/// Rates are averages over this long, and `rp_filter` is checked as often.
const RATE_WINDOW: Duration = Duration::from_secs(2);

const _: () = assert!(IDLE.as_nanos() > SIEVE_MEMORY.as_nanos());
const _: () =
    assert!(DRAIN_LIMIT.as_nanos() > LONGEST_HOLD.as_nanos() / (Gate::DRAIN_SPEEDUP as u128 - 1));

/// A flow that the program has seen, or the router has a `Forwarding` for.
#[derive(Default)]
pub struct Tracked {
    pub own: Option<Forwarding>,
    /// What overload allows it.
    limit: Option<BitRate>,
    /// As last read; `None` while the program has not seen the flow.
    pub state: Option<FlowState>,
    /// As last written.
    pub rule: Rule,
    entry: Option<Entry>,
    /// Whether the forwarder moves packets by `entry`.
    cached: bool,
    pub queue: HoldQueue,
    /// The ordinal of the last packet that has left the queue, and how many of those were sent.
    pub released: u32,
    pub released_packets: u64,
    pub departing: Option<Departing>,
    /// Those that the daemon had in hand. The program counts the others.
    pub too_big: TooBig,
    /// The interface on which `rp_filter` drops the flow.
    pub rp_filtered: Option<InterfaceId>,
    pub rivals: Rivals,
    /// When the count of packets that were sent to the mesh was last seen to have risen.
    pub last_forwarded: Time,
    /// Packets and bytes a second.
    pub rate: (f64, f64),
    /// The time, packets and bytes at the start of the rate's window.
    window: (Time, u64, u64),
    /// The `last_seen` of the counters that the router last got.
    reported: u64,
}

impl DataPath {
    pub fn forward(&mut self, flow: Flow, forwarding: Option<Forwarding>) {
        let tracked = self.flows.entry(flow).or_default();
        tracked.own = forwarding;
        self.write_flow(flow);
    }

    pub fn limit(&mut self, flow: Flow, rate: Option<BitRate>) {
        if let Some(tracked) = self.flows.get_mut(&flow) {
            tracked.limit = rate;
            self.write_flow(flow);
        }
    }

    /// Whether there are counters to `sample`.
    pub fn has_flows(&self) -> bool {
        self.flows.values().any(|tracked| tracked.state.is_some())
    }

    /// Whether the flow would be relayed but for the TTL of its last packet.
    pub fn is_at_last_hop(&self, flow: Flow) -> bool {
        let tracked = self.flows.get(&flow).filter(|one| one.rule.deny == 0);
        (tracked.and_then(|one| one.state.as_ref()))
            .is_some_and(|state| state.origin != abi::FROM_NOWHERE && state.ttl <= 1)
    }

    /// Has the program tell of the next packet, so that no `sample` is needed until then.
    pub fn doze(&mut self) {
        let result = self.program.dozing.set(0, 1, 0);
        self.check(result);
    }

    /// Reads every flow's counters, and returns those that have moved.
    pub fn sample(&mut self, now: Time) -> Vec<(Flow, FlowCounters)> {
        let live = self.flows.iter().filter(|(_, t)| t.state.is_some());
        let live: Vec<Flow> = live.map(|(&flow, _)| flow).collect();
        let moved = live.into_iter().filter_map(|flow| {
            let state = self.read_flow(now, flow)?;
            let tracked = self.flows.get_mut(&flow)?;
            let reported = std::mem::replace(&mut tracked.reported, state.last_seen());
            if now - Time(state.last_seen()) > IDLE && tracked.queue.len() == 0 {
                self.forget(flow);
            }
            (reported != state.last_seen()).then(|| (flow, self.counters_of(flow, &state)))
        });
        moved.collect()
    }

    /// Takes in the program's state of a flow, which may be a new one.
    pub(super) fn read_flow(&mut self, now: Time, flow: Flow) -> Option<FlowState> {
        let state = self.program.flows.get(&flow.into(), 0).ok()?;
        let mut addresses = self.ports.values().flat_map(|port| &port.device.addresses);
        let has_own_source = addresses.any(|own| own.addr() == flow.source);
        let is_own_echo = state.echoes > 0 && self.is_own_mac(abi::narrow(state.echo_mac));
        let tracked = self.flows.entry(flow).or_default();
        let old = tracked.state.replace(state);
        let before = old.unwrap_or_default();
        self.counters.add(&before, &state);
        tracked
            .rivals
            .update(now, flow, &before, &state, has_own_source, is_own_echo);
        if state.forwarded > before.forwarded {
            tracked.last_forwarded = now;
        }
        if old.is_none() {
            tracked.window = (now, state.packets, state.bytes);
        }
        let moved =
            old.is_none_or(|old| (old.origin, old.interface) != (state.origin, state.interface));
        if tracked.update_rate(now, &state) || moved {
            self.write_flow(flow);
            self.check_reverse_path(flow, &state);
        }
        Some(state)
    }

    pub(super) fn counters_of(&self, flow: Flow, state: &FlowState) -> FlowCounters {
        let hops = state.hops.iter().filter(|hop| hop.link.used != 0);
        let hops = hops.filter_map(|hop| {
            let (interface, family) = (InterfaceId(hop.link.interface), Family::of(flow.group));
            Some(HopCounters {
                link: self.plan.neighbors.link(interface, hop.link.mac, family)?,
                copies: hop.copies,
                last_copy: Time(hop.last_copy),
            })
        });
        let is_repaired = (self.flows.get(&flow)).is_some_and(|one| one.rule.repair_us != 0);
        FlowCounters {
            packets: state.packets,
            bytes: state.bytes,
            last_packet: Time(state.last_packet),
            enters_here: state.enters_here(),
            next: abi::known_place(state.next).filter(|_| is_repaired),
            next_count: state.next_count(),
            dropped: state.shed + state.capped + state.over_budget,
            dscp: state.dscp as u8,
            hops: hops.collect(),
        }
    }

    fn forget(&mut self, flow: Flow) {
        let result = self.program.flows.remove(&flow.into());
        self.check(result);
        if let Some(tracked) = self.flows.get_mut(&flow) {
            *tracked = Tracked {
                own: tracked.own.take(),
                rule: tracked.rule,
                entry: tracked.entry,
                ..Tracked::default()
            };
        }
        self.write_flow(flow);
    }

    /// The kernel applies the filter where the flow comes in, and where it is handed to a listener.
    fn check_reverse_path(&mut self, flow: Flow, state: &FlowState) {
        let (IpAddr::V4(source), Some(tracked)) = (flow.source, self.flows.get_mut(&flow)) else {
            return;
        };
        let (input, joined) = (
            InterfaceId(state.interface),
            InterfaceSet(tracked.rule.local),
        );
        let handed_to =
            (!joined.contains(input)).then(|| InterfaceId(joined.0.trailing_zeros() as u8));
        let received = [abi::FROM_MESH, abi::FROM_LAN].contains(&state.origin);
        let mut checked = handed_to.into_iter().chain([input]).filter(|_| received);
        let filtered = checked.find(|id| {
            let fails =
                |port: &Port| route::reverse_path_fails(&self.netlink, &port.device, source);
            // It is asked again soon.
            (self.ports.get(id))
                .is_some_and(|port| fails(port).unwrap_or(tracked.rp_filtered == Some(*id)))
        });
        if std::mem::replace(&mut tracked.rp_filtered, filtered) != filtered {
            self.write_flow(flow);
        }
    }

    /// Brings the flow's rule and forwarding entry up to date, or removes them.
    pub(super) fn write_flow(&mut self, flow: Flow) {
        let Some(mut tracked) = self.flows.remove(&flow) else {
            return;
        };
        let mut rule = self.plan.flow_rule(flow, tracked.own.as_ref());
        rule.share_cost = tracked.limit.map_or(0, plan::byte_cost);
        let opened =
            |origin| rule.gate(origin) == Gate::Open && tracked.rule.gate(origin) != Gate::Open;
        rule.drain_until = match opened(abi::FROM_MESH) || opened(abi::FROM_LOCAL) {
            true => (host::now() + DRAIN_LIMIT).0,
            false => tracked.rule.drain_until,
        };
        // The program queues new packets for as long as it takes one to be held.
        rule.released = (tracked.released).wrapping_sub(tracked.departing.is_some().into());
        let entry = tracked.entry_for(&rule, self.node.mroute != 0);
        let entry =
            entry.filter(|entry| flow.group != BROADCAST && self.ports.contains_key(&entry.input));
        let cached = if entry == tracked.entry {
            tracked.cached
        } else {
            // The program clones while the entry changes, so that no packet is lost.
            self.write_rule(flow, &mut tracked, rule);
            if entry.is_none() {
                self.forwarder.remove(flow);
            }
            entry.is_some_and(|entry| self.forwarder.set(flow, entry))
        };
        (tracked.entry, tracked.cached) = (entry, cached);
        if let Some(entry) = entry.filter(|_| cached) {
            (rule.cached_input, rule.cached_outputs) = (entry.input.0 + 1, entry.outputs.0);
        }
        if tracked.own.is_some() || tracked.state.is_some() || tracked.queue.len() > 0 {
            self.write_rule(flow, &mut tracked, rule);
            self.flows.insert(flow, tracked);
        } else {
            // It may never have had a rule.
            let _ = self.program.rules.remove(&FlowKey::from(flow));
        }
    }

    fn write_rule(&mut self, flow: Flow, tracked: &mut Tracked, rule: Rule) {
        if tracked.rule != rule {
            let result = self.program.rules.insert(FlowKey::from(flow), rule, 0);
            tracked.rule = if result.is_ok() { rule } else { tracked.rule };
            self.check(result);
        }
    }
}

impl Tracked {
    /// Even a flow that goes nowhere has an entry, or the kernel would queue its packets.
    fn entry_for(&self, rule: &Rule, uses_cache: bool) -> Option<Entry> {
        let state = self
            .state
            .as_ref()
            .filter(|state| state.origin != abi::FROM_NOWHERE)?;
        let mesh = match rule.gate_when_clear(state.origin) {
            // The cache would not wait for the second look.
            _ if state.origin == abi::FROM_MESH && rule.second_look != 0 => 0,
            Gate::Open => rule.mesh_outputs(state.origin),
            _ => 0,
        };
        let outputs = match state.origin {
            _ if !uses_cache || rule.link_local != 0 => 0,
            // The cache would see a local packet before it is stamped, and a filtered one never.
            _ if self.rp_filtered.is_some() => 0,
            abi::FROM_LOCAL => 0,
            // If the LAN is masqueraded, applications here would see the source rewritten too.
            abi::FROM_LAN if rule.local != 0 => 0,
            abi::FROM_LAN => mesh | rule.lans & !(1 << state.interface),
            _ => mesh | rule.lans,
        };
        Some(Entry {
            input: InterfaceId(state.interface),
            outputs: InterfaceSet(outputs),
        })
    }

    /// Returns whether a window has ended.
    fn update_rate(&mut self, now: Time, state: &FlowState) -> bool {
        let (start, packets, bytes) = self.window;
        let ended = now - start >= RATE_WINDOW;
        if ended {
            let rate = |new: u64, old| new.saturating_sub(old) as f64 / (now - start).as_secs_f64();
            self.rate = (rate(state.packets, packets), rate(state.bytes, bytes));
            self.window = (now, state.packets, state.bytes);
        }
        ended
    }
}
