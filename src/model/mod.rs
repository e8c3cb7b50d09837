//! A model of what the kernel's data path does on a node with one radio: sieve, hold, limit, wait, keep and send.
//!
//! The simulator and the router's tests both run it. A test in `dataplane` holds it to the kernel's program.

mod flow;
mod frames;
mod gate;
mod limits;
mod packet;
mod repair;
mod second_look;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

pub use frames::FrameCounts;
pub use packet::Packet;

use crate::protocol::{
    Backbone, BitRate, Family, Flow, FlowCounters, Forwarding, Gate, GroupPolicy, InterfaceSet,
    Link, Resend, Settings, Surprise, Time,
};
use flow::FlowState;
use limits::Allowance;

/// The rest of the node, during one call that is about one flow.
pub trait Outside {
    fn now(&self) -> Time;
    fn settings(&self) -> &Settings;
    /// A uniform span from zero to `most`.
    fn jitter(&mut self, most: Duration) -> Duration;
    /// Whether the neighbour's hardware address is known.
    fn knows(&self, link: Link) -> bool;
    /// Has [`Model::take`] called then, for this flow. Tasks of one instant keep their order.
    fn schedule(&mut self, at: Time, task: Task);
}

#[derive(Debug, Clone, Copy)]
pub enum Task {
    /// The next held packet may go.
    Drain,
    /// The wait of the next packet on the backbone is over.
    SecondLook,
    Send(Frame),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Frame {
    pub packet: Packet,
    /// `None` for a broadcast.
    pub to: Option<Link>,
}

/// How a copy of a packet came.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub from: Link,
    pub is_unicast: bool,
}

/// What the router has asked for, as [`Action`](crate::protocol::Action) describes it.
#[derive(Default)]
pub struct Rules {
    /// Change these through [`Model::forward`].
    pub flows: BTreeMap<Flow, Forwarding>,
    pub groups: BTreeMap<IpAddr, Forwarding>,
    /// This and the next are indexed by [`Family`].
    pub others: [Option<Forwarding>; 2],
    pub backbones: [Option<Backbone>; 2],
}

#[derive(Default)]
pub struct Model {
    pub rules: Rules,
    pub frames: FrameCounts,
    pub has_relayed: bool,
    /// Held packets that were dropped.
    pub held_drops: u64,
    flows: BTreeMap<Flow, FlowState>,
    /// What each group has used of its `rate-limit`.
    caps: BTreeMap<IpAddr, Allowance>,
    /// What all flows have used of the backbone's budget.
    budget: Allowance,
}

/// One flow, with all that its packets touch.
struct Passage<'a, O> {
    flow: Flow,
    state: &'a mut FlowState,
    rules: &'a Rules,
    caps: &'a mut BTreeMap<IpAddr, Allowance>,
    budget: &'a mut Allowance,
    held_drops: &'a mut u64,
    outside: &'a mut O,
    /// The packet in hand is no older than this.
    sent_after: Time,
}

impl Rules {
    /// The rule that a relay goes by. Groups that the settings flood are not the router's business.
    pub fn for_relay(
        &self,
        flow: Flow,
        policy: &GroupPolicy,
        settings: &Settings,
    ) -> Option<Forwarding> {
        let others = self.others[Family::of(flow.group) as usize].as_ref();
        match policy {
            GroupPolicy { deny: true, .. } => None,
            GroupPolicy { flood: true, .. } => Some(Forwarding::broadcast(
                Gate::Open,
                InterfaceSet::ALL,
                settings.data_jitter,
            )),
            _ => (self.flows.get(&flow))
                .or_else(|| self.groups.get(&flow.group).or(others))
                .cloned(),
        }
    }
}

impl Model {
    fn passage<'a, O: Outside>(&'a mut self, flow: Flow, outside: &'a mut O) -> Passage<'a, O> {
        let new = || FlowState::new(outside.settings().policy(flow.group));
        Passage {
            flow,
            state: self.flows.entry(flow).or_insert_with(new),
            rules: &self.rules,
            caps: &mut self.caps,
            budget: &mut self.budget,
            held_drops: &mut self.held_drops,
            sent_after: outside.now(),
            outside,
        }
    }

    pub fn forward(&mut self, flow: Flow, how: Option<Forwarding>, outside: &mut impl Outside) {
        match how {
            Some(how) => self.rules.flows.insert(flow, how),
            None => self.rules.flows.remove(&flow),
        };
        if self.flows.contains_key(&flow) {
            self.passage(flow, outside).follow_gate();
        }
    }

    pub fn limit(&mut self, flow: Flow, rate: Option<BitRate>) {
        (self.flows.get_mut(&flow).into_iter()).for_each(|state| state.limit = rate);
    }

    pub fn forward_group(&mut self, group: IpAddr, how: Option<Forwarding>) {
        match how {
            Some(how) => self.rules.groups.insert(group, how),
            None => self.rules.groups.remove(&group),
        };
    }

    /// An application on this node sends it. True if the router is to hear that the flow has started.
    pub fn originate(&mut self, flow: Flow, packet: Packet, outside: &mut impl Outside) -> bool {
        let mut passage = self.passage(flow, outside);
        let (state, now) = (&mut *passage.state, passage.outside.now());
        let ttl = packet.ttl.max(state.policy.ttl.unwrap_or(0));
        state.datagrams = (state.datagrams).wrapping_add((!packet.is_later_fragment()).into());
        let number = state.datagrams.wrapping_sub(1);
        let packet = Packet {
            ttl,
            number,
            ..packet
        };
        state.enters_here = true;
        state.sieve(packet, now);
        if state.policy.deny {
            false
        } else if ttl <= 1 {
            (passage.outside).schedule(now, Task::Send(Frame { packet, to: None }));
            false
        } else {
            passage.pass_gate(packet, None)
        }
    }

    /// Gives whether listeners on this node get it, and what the router is to hear of it.
    pub fn receive(
        &mut self,
        flow: Flow,
        packet: Packet,
        arrival: Arrival,
        outside: &mut impl Outside,
    ) -> (bool, Option<Surprise>) {
        self.frames.note_received(arrival, packet);
        let mut passage = self.passage(flow, outside);
        let (state, now) = (&mut *passage.state, passage.outside.now());
        state.count_copy(arrival.from, now);
        if state.enters_here || !state.sieve(packet, now) {
            passage.count_later_copy(packet, arrival);
            return (false, None);
        }
        state.count(packet);
        let follow = |limit| (state.progress).follow(packet.span(), arrival.from, now, limit);
        let surprise;
        (surprise, passage.sent_after) = state.policy.repair.map_or((None, now), follow);
        let is_late = surprise.is_some_and(|one| one.is_late);
        if packet.ttl > 1 {
            let ttl = packet.ttl - 1;
            if surprise.is_none_or(|one| one.is_relayed) {
                passage.pass_gate(Packet { ttl, ..packet }, Some(arrival));
            } else {
                passage.keep(Packet { ttl, ..packet });
            }
        }
        (!passage.state.policy.deny && !is_late, surprise)
    }

    /// Gives how many packets go, and their lengths in all.
    pub fn resend(&mut self, wish: &Resend, outside: &mut impl Outside) -> (u64, u64) {
        self.passage(wish.flow, outside).resend(wish)
    }

    /// Gives the frame that goes to the radio now, if one does.
    pub fn take(&mut self, flow: Flow, task: Task, outside: &mut impl Outside) -> Option<Frame> {
        let mut passage = self.passage(flow, outside);
        let frame = match task {
            Task::Drain => {
                passage.drain();
                return None;
            }
            Task::SecondLook => passage.take_second_look()?,
            Task::Send(frame) => frame,
        };
        self.has_relayed |= !passage.state.enters_here;
        self.frames.note_sent(Family::of(flow.group), frame);
        Some(frame)
    }

    /// Fills in `counters`, which saves an allocation. They name only the neighbours that are known.
    pub fn read_counters(
        &self,
        flow: Flow,
        knows: impl Fn(Link) -> bool,
        counters: &mut FlowCounters,
    ) {
        if let Some(state) = self.flows.get(&flow) {
            state.read(counters);
            counters.hops.retain(|hop| knows(hop.link));
        }
    }
}
