//! Reads the program's ring, sends diverted packets on at once, and held ones when their time comes.

use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use super::abi::{self, Record, Rule};
use super::flows::Tracked;
use super::hold::{Departing, Held};
use super::view::TooBig;
use super::{DataPath, fragments, offload};
use crate::host::Mac;
use crate::protocol::{Family, Flow, Gate, InterfaceId, InterfaceSet, Surprise, Time};

/// Records read in one go, so that timers and requests get their turn.
const BATCH: usize = 256;
/// Packets of one flow released in one go, for the same reason.
const RELEASE_BATCH: usize = 64;
/// For all flows together: five full queues of full-sized packets, at the default limit.
const MAX_HELD_BYTES: usize = 8 << 20;
/// Between looks at whether released packets have left: about the airtime of one frame.
const DEPARTURE_CHECK: Duration = Duration::from_millis(1);
/// The wait for that ends this long before the program stops queueing new packets, so that a flow
/// which never leaves the interface idle can still pass to the kernel between two of its packets.
const DEPARTURE_MARGIN: Duration = Duration::from_millis(500);

/// What the program has to tell the daemon.
pub enum News {
    /// A packet of a flow that it did not know. Answer with `adopt`.
    NewFlow(Flow),
    /// A packet of a known flow, after `doze`.
    Stir,
    /// A flow enters the mesh here, and the router has no `Forwarding` for it.
    FlowStarted(Flow),
    /// A packet has come out of turn.
    Surprise(Flow, Surprise),
    /// This host has sent an IGMP or MLD message, so its memberships may have changed.
    LocalReport,
    /// An IP packet with an IGMP or MLD message has come from a LAN.
    LanMessage(InterfaceId, Mac, Vec<u8>),
    /// An IP packet for the control port has come from a LAN, or on a bridge's port.
    Control(InterfaceId, Mac, Vec<u8>),
    /// A control packet has come from this node's own address, or from a neighbour's in a frame from
    /// another hardware address than the last.
    Claim(IpAddr, Mac),
    /// A frame has come on a LAN from a host that is new, or has long been silent.
    Newcomer(InterfaceId, Mac),
}

impl DataPath {
    /// Ready when `read_news` may have something.
    pub fn poll_news(&self, context: &mut Context<'_>) -> Poll<()> {
        self.ring.poll(context)
    }

    /// Appends a batch of news. Returns whether there may be more, which `poll_news` will not tell.
    pub fn read_news(&mut self, now: Time, news: &mut Vec<News>) -> bool {
        for _ in 0..BATCH {
            let Some((record, packet)) = self.ring.take() else {
                return false;
            };
            let (id, mac) = (InterfaceId(record.interface), abi::narrow(record.mac));
            news.extend(match record.kind {
                abi::RECORD_FLOW => Some(News::NewFlow(record.flow.into())),
                abi::RECORD_STIR => Some(News::Stir),
                abi::RECORD_HELD => self.hold(now, Held { record, packet }),
                abi::RECORD_DIVERTED => {
                    let marks = abi::MARK | abi::MARK_FITTED | u32::from(record.marks);
                    let outputs = InterfaceSet::from_iter([id]);
                    self.send_on(now, outputs, Held { record, packet }, marks);
                    None
                }
                abi::RECORD_LOCAL_REPORT => Some(News::LocalReport),
                abi::RECORD_LAN_MESSAGE => Some(News::LanMessage(id, mac, packet)),
                abi::RECORD_CONTROL => Some(News::Control(id, mac, packet)),
                abi::RECORD_CLAIM => Some(News::Claim(Flow::from(record.flow).source, mac)),
                abi::RECORD_NEWCOMER => Some(News::Newcomer(id, mac)),
                abi::RECORD_SURPRISE => self.surprise(&record, &packet),
                _ => None,
            });
        }
        true
    }

    /// Gives a new flow a rule of its own, and samples it from now on.
    pub fn adopt(&mut self, now: Time, flow: Flow) {
        self.read_flow(now, flow);
    }

    /// Finds the flows that a full ring kept from us, or their state would never be forgotten.
    pub(super) fn adopt_unannounced(&mut self, now: Time) {
        let lost = self.program.counter(abi::Counter::RingFull);
        if std::mem::replace(&mut self.counters.ring_full, lost) != lost {
            let flows = Vec::from_iter(self.program.flows.keys().flatten().map(Flow::from));
            flows.into_iter().for_each(|flow| self.adopt(now, flow));
        }
    }

    fn surprise(&self, record: &Record, bytes: &[u8]) -> Option<News> {
        let told: abi::Surprise = bytemuck::try_pod_read_unaligned(bytes).ok()?;
        let flow = Flow::from(record.flow);
        let (id, mac) = (InterfaceId(record.interface), abi::narrow(record.mac));
        let surprise = Surprise {
            packet: told.span.into(),
            expected: abi::known_place(told.expected),
            from: self.plan.neighbors.link(id, mac, Family::of(flow.group)),
            is_late: told.is_late != 0,
            is_relayed: told.is_relayed != 0,
        };
        Some(News::Surprise(flow, surprise))
    }

    fn hold(&mut self, now: Time, held: Held) -> Option<News> {
        let flow = held.record.flow.into();
        if self.flows.get(&flow).is_none_or(|t| t.state.is_none()) {
            self.read_flow(now, flow);
        }
        let tracked = self.flows.get_mut(&flow)?;
        let entering = held.record.origin != abi::FROM_MESH;
        let unrouted = tracked.own.is_none()
            && tracked.rule.gate(held.record.origin) != Gate::Open
            && self.plan.settings().policy(flow.group).is_routed();
        if self.held_bytes + weight(&held) <= MAX_HELD_BYTES {
            self.held_bytes += weight(&held);
            tracked.queue.push(held);
            self.holding.insert(flow);
        } else {
            self.counters.hold_overflow += 1;
            if tracked.queue.len() == 0 {
                tracked.released = held.record.ordinal;
                self.write_flow(flow);
            }
        }
        (entering && unrouted).then_some(News::FlowStarted(flow))
    }

    /// When to call `release`.
    pub fn next_release(&self) -> Option<Time> {
        let due = self.holding.iter().filter_map(|flow| {
            let tracked = self.flows.get(flow)?;
            match tracked.queue.first() {
                Some(first) => tracked.queue.due(tracked.rule.gate(first.origin)),
                None => tracked.departing.map(|departing| departing.check),
            }
        });
        due.min()
    }

    /// Sends, or drops, the held packets that are due.
    pub fn release(&mut self, now: Time) {
        for flow in Vec::from_iter(self.holding.iter().copied()) {
            self.stay_behind_waiters(now, flow);
            let released = (0..RELEASE_BATCH).map_while(|_| self.release_one(now, flow));
            let changed = (released.count() > 0) | self.finish_departure(now, flow);
            let is_done = |t: &Tracked| t.queue.len() == 0 && t.departing.is_none();
            if self.flows.get(&flow).is_none_or(is_done) {
                self.holding.remove(&flow);
            }
            // Only now that they are out may the program let later packets pass.
            if changed {
                self.write_flow(flow);
            }
        }
    }

    /// Packets that came before the gate closed may still be in the delay line when it opens again.
    fn stay_behind_waiters(&mut self, now: Time, flow: Flow) {
        let Some(tracked) = self.flows.get_mut(&flow) else {
            return;
        };
        let has_waiters = || {
            let state = self.program.flows.get(&flow.into(), 0);
            state.is_ok_and(|state| state.has_waiters(now))
        };
        let gate = (tracked.queue.first()).map(|first| tracked.rule.gate(first.origin));
        if gate.is_some_and(|gate| tracked.queue.is_about_to_drain(now, gate)) && has_waiters() {
            tracked.queue.postpone(now + DEPARTURE_CHECK);
        }
    }

    /// Returns whether the wait for the flow's `Departing` packets has just ended.
    fn finish_departure(&mut self, now: Time, flow: Flow) -> bool {
        let Some(tracked) = self.flows.get_mut(&flow) else {
            return false;
        };
        let Some(departing) = &mut tracked.departing else {
            return false;
        };
        let port = self.ports.get(&departing.interface);
        let has_time = now + DEPARTURE_MARGIN < Time(tracked.rule.drain_until);
        if has_time && port.is_some_and(|port| port.socket.has_unsent()) {
            departing.check = now + DEPARTURE_CHECK;
            return false;
        }
        tracked.departing = None;
        true
    }

    fn release_one(&mut self, now: Time, flow: Flow) -> Option<()> {
        let tracked = self.flows.get_mut(&flow)?;
        let gate = tracked.rule.gate(tracked.queue.first()?.origin);
        let held = tracked.queue.pop_due(now, gate)?;
        self.held_bytes -= weight(&held);
        tracked.released = held.record.ordinal;
        if gate != Gate::Open {
            self.counters.hold_dropped += 1;
            return Some(());
        }
        if held.record.origin == abi::FROM_LOCAL && held.record.connected != 0 {
            let (interface, check) = (InterfaceId(held.record.interface), now);
            tracked.departing = Some(Departing { interface, check });
        }
        let (outputs, marks) = route(&held.record, &tracked.rule, self.plan.mesh);
        let packets = self.send_on(now, outputs, held, marks);
        if !outputs.is_empty() {
            self.flows.get_mut(&flow)?.released_packets += packets;
            self.counters.forwarded += packets;
        }
        Some(())
    }

    /// Sends a packet from the ring, in fragments where it must. Returns how many segments it had.
    fn send_on(&mut self, now: Time, outputs: InterfaceSet, held: Held, marks: u32) -> u64 {
        let (flow, record) = (Flow::from(held.record.flow), held.record);
        let segments = offload::finish(flow, held.packet, record.segment_size.into());
        self.counters.hold_dropped += u64::from(segments.is_empty());
        for (&id, port) in self.ports.iter().filter(|&(&id, _)| outputs.contains(id)) {
            let mut frames = Vec::new();
            for segment in &segments {
                let Some(parts) = fragments::fit(segment.clone(), port.device.mtu) else {
                    self.counters.too_big += 1;
                    if let Some(tracked) = self.flows.get_mut(&flow) {
                        tracked.too_big = tracked.too_big.and(TooBig::one(now, id));
                    }
                    continue;
                };
                let fitted = if parts.len() > 1 { abi::MARK_FITTED } else { 0 };
                frames.extend(parts.into_iter().map(|part| (part, marks | fitted)));
            }
            if let Some((_, marks)) = frames
                .last_mut()
                .filter(|_| record.kind == abi::RECORD_DIVERTED)
            {
                *marks |= abi::MARK_REJOINS;
            }
            for (frame, marks) in frames {
                let sent = port.socket.send(flow.group, &frame, marks);
                self.counters.hold_dropped += u64::from(sent.is_err());
            }
        }
        segments.len() as u64
    }
}

fn weight(held: &Held) -> usize {
    size_of::<Held>() + held.packet.len()
}

/// The outputs and marks that the program would have given the packet.
fn route(record: &Record, rule: &Rule, mesh: InterfaceSet) -> (InterfaceSet, u32) {
    let (own, marks) = match record.origin {
        abi::FROM_LOCAL => (mesh.0 & 1 << record.interface, 0),
        abi::FROM_LAN => (0, abi::MARK_DECREMENT),
        _ => (0, abi::MARK_DECREMENT | abi::MARK_PACE),
    };
    let unicast = u32::from(rule.unicast[0].used != 0 && rule.second_look == 0) * abi::MARK_UNICAST;
    (
        InterfaceSet(rule.mesh_outputs(record.origin) | own),
        abi::MARK | marks | unicast,
    )
}
