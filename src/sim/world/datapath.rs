//! What the kernel path does with data: stamp, sieve, hold, forward and pace.

use rand::RngExt;

use super::World;
use super::agenda::Step;
use super::flow_state::{FlowState, RateCap};
use super::frame_counts::FrameCounts;
use super::packet::{Packet, RADIO, link, node_of};
use super::second_look::Arrival;
use super::traffic::Traffic;
use crate::protocol::{Backbone, Event, Family, Forwarding, Gate, InterfaceSet};
use crate::sim::{Nanos, NodeId, nanos};

pub struct DataPath {
    flows: Vec<Option<Box<FlowState>>>,
    groups: Vec<GroupState>,
    /// This and the next are indexed by [`Family`].
    pub others: [Option<Forwarding>; 2],
    pub backbones: [Option<Backbone>; 2],
    /// The budget of all flows on the backbone is spent until then.
    pub budget_spent: Nanos,
    pub has_relayed: bool,
    pub frames: FrameCounts,
}

#[derive(Default, Clone)]
struct GroupState {
    forwarding: Option<Forwarding>,
    cap: RateCap,
}

impl DataPath {
    pub fn new(traffic: &Traffic) -> Self {
        Self {
            flows: traffic.flows.iter().map(|_| None).collect(),
            groups: vec![GroupState::default(); traffic.groups.len()],
            others: Default::default(),
            backbones: Default::default(),
            budget_spent: 0,
            has_relayed: false,
            frames: FrameCounts::default(),
        }
    }

    pub fn flow(&mut self, flow: usize) -> &mut FlowState {
        self.flows[flow].get_or_insert_default()
    }

    fn own_forwarding(&self, flow: usize) -> Option<&Forwarding> {
        self.flows[flow].as_ref()?.forwarding.as_ref()
    }
}

impl World<'_> {
    /// Groups that the settings flood are the driver's business, not the router's.
    pub(super) fn install_floods(&mut self, node: NodeId) {
        let jitter = self.setup.settings.data_jitter;
        for (state, group) in self.paths[node].groups.iter_mut().zip(&self.traffic.groups) {
            if group.policy.flood {
                state.forwarding =
                    Some(Forwarding::broadcast(Gate::Open, InterfaceSet::ALL, jitter));
            }
        }
    }

    pub(super) fn forward_group(&mut self, node: NodeId, group: usize, how: Option<Forwarding>) {
        self.paths[node].groups[group].forwarding = how;
    }

    pub(super) fn forward_flow(&mut self, node: NodeId, flow: usize, how: Option<Forwarding>) {
        self.paths[node].flow(flow).forwarding = how;
        let gate = self.treatment(node, flow).map(|how| how.gate);
        let state = self.paths[node].flow(flow);
        self.tally.held_drops += state.drop_stale(self.now);
        match gate {
            Some(Gate::Open) if !state.held.is_empty() && !state.is_draining => {
                state.is_draining = true;
                (self.agenda).add(self.now, node, Step::Drain { flow: flow as u32 });
            }
            Some(Gate::Open | Gate::Hold) => {}
            Some(Gate::Shut) | None => self.tally.held_drops += state.held.drain(..).count() as u64,
        }
    }

    /// As [`Action`](crate::protocol::Action) describes it. `None` at the source means held.
    fn treatment(&self, node: NodeId, flow: usize) -> Option<&Forwarding> {
        let (path, ends) = (&self.paths[node], &self.traffic.flows[flow]);
        let others = path.others[Family::of(ends.flow.group) as usize].as_ref();
        let policy = &self.traffic.groups[ends.group].policy;
        let is_held = (path.flows[flow].as_ref()).is_some_and(|state| !state.held.is_empty());
        let needs_own = ends.source == node && !policy.flood && (others.is_none() || is_held);
        let shared = path.groups[ends.group].forwarding.as_ref().or(others);
        (path.own_forwarding(flow)).or(shared.filter(|_| !needs_own && !policy.deny))
    }

    /// Whether the node would now relay some other node's packets.
    pub(super) fn is_forwarder(&self, node: NodeId) -> bool {
        (0..self.traffic.flows.len())
            .filter(|&flow| self.traffic.flows[flow].source != node)
            .filter_map(|flow| self.treatment(node, flow))
            .any(|how| how.gate == Gate::Open && how.interfaces.contains(RADIO))
    }

    pub(super) fn schedule_datagram(&mut self, stream: usize) {
        let sender = &self.traffic.streams[stream];
        if let Some(time) = sender.next_time() {
            let (node, stream) = (self.traffic.flows[sender.flow].source, stream as u32);
            self.agenda.add(time, node, Step::Originate { stream });
        }
    }

    pub(super) fn originate(&mut self, node: NodeId, stream: usize) {
        let sequence = self.traffic.send(stream);
        self.schedule_datagram(stream);
        let flow = self.traffic.streams[stream].flow;
        let ends = self.traffic.flows[flow];
        let policy = self.traffic.groups[ends.group].policy;
        if policy.deny {
            return;
        }
        for fragment in 0..self.traffic.streams[stream].fragments.len() {
            let sender = &self.traffic.streams[stream];
            let packet = Packet {
                stream: stream as u32,
                sequence,
                fragment: fragment as u8,
                ttl: sender.ttl.max(policy.ttl.unwrap_or(0)),
                length: sender.fragments[fragment],
            };
            self.paths[node].flow(flow).sieve(packet, self.now);
            self.counters_moved(node, flow);
            if packet.ttl == 1 {
                self.queue_data(node, packet, None);
                continue;
            }
            self.pass_gate(node, flow, packet, None);
            if self.treatment(node, flow).is_none() {
                self.tell(node, Event::FlowStarted(ends.flow));
            }
        }
    }

    pub(super) fn receive_data(&mut self, node: NodeId, packet: Packet, arrival: Arrival) {
        let flow = self.traffic.flow_of(packet);
        let from = link(arrival.sender, self.family_of(flow));
        (self.paths[node].frames).note_received(from, packet, arrival.is_unicast);
        let is_echo = self.traffic.flows[flow].source == node;
        let state = self.paths[node].flow(flow);
        state.hops.count_copy(arrival.sender, self.now);
        let is_new = !is_echo && state.sieve(packet, self.now);
        self.counters_moved(node, flow);
        if is_new {
            self.traffic.deliver(node, packet, self.now);
            if packet.ttl > 1 {
                let ttl = packet.ttl - 1;
                self.pass_gate(node, flow, Packet { ttl, ..packet }, Some(arrival));
            }
        } else {
            self.count_later_copy(node, packet, arrival);
        }
    }

    fn pass_gate(&mut self, node: NodeId, flow: usize, packet: Packet, arrival: Option<Arrival>) {
        let ends = self.traffic.flows[flow];
        let is_relayed = ends.source != node;
        let unrouted = if is_relayed { Gate::Shut } else { Gate::Hold };
        let how = self.treatment(node, flow);
        let mut gate = how.map_or(unrouted, |how| how.gate);
        let second_look = how.and_then(|how| how.second_look);
        let path = &mut self.paths[node];
        let cap = &mut path.groups[ends.group].cap;
        let limit = self.traffic.groups[ends.group].policy.rate_limit;
        if gate == Gate::Shut || limit.is_some_and(|l| !cap.admits(packet, l, is_relayed, self.now))
        {
            return;
        }
        if let (Gate::Open, Some(needy)) = (gate, second_look) {
            if let Some(arrival) = arrival {
                return self.await_second_look(node, packet, arrival, needy);
            }
            if !self.is_within_budget(node, packet) {
                if self.paths[node].own_forwarding(flow).is_some() {
                    return;
                }
                gate = Gate::Hold;
            }
        }
        let state = self.paths[node].flow(flow);
        self.tally.held_drops += state.drop_stale(self.now);
        let held = &mut state.held;
        let has_room = held.len() < self.setup.settings.limits.held_packets;
        // With no room to wait behind the others, a packet is better out of order than lost.
        if gate == Gate::Open && (held.is_empty() || !has_room) {
            self.emit(node, flow, packet);
        } else if has_room {
            held.push_back((packet, self.now));
        } else {
            self.tally.held_drops += 1;
        }
    }

    pub(super) fn drain(&mut self, node: NodeId, flow: usize) {
        let is_open = (self.treatment(node, flow)).is_some_and(|how| how.gate == Gate::Open);
        let state = self.paths[node].flow(flow);
        state.is_draining = false;
        let Some((packet, came)) = state.held.pop_front_if(|_| is_open) else {
            return;
        };
        if let Some((_, next_came)) = state.held.front() {
            state.is_draining = true;
            let gap = (next_came - came) / Nanos::from(Gate::DRAIN_SPEEDUP);
            (self.agenda).add(self.now + gap, node, Step::Drain { flow: flow as u32 });
        }
        self.emit(node, flow, packet);
    }

    /// Sends a packet that is through the gate: as one broadcast, or to each listed neighbour.
    fn emit(&mut self, node: NodeId, flow: usize, packet: Packet) {
        let is_relayed = self.traffic.flows[flow].source != node;
        // What an application sends goes out on its own interface, whether or not anyone wants it.
        let sends = |how: &&Forwarding| !is_relayed || how.interfaces.contains(RADIO);
        let Some(how) = self.treatment(node, flow).filter(sends) else {
            return;
        };
        let (wait, is_on_backbone) = (how.wait, how.second_look.is_some());
        let mut receivers = [None; Forwarding::MAX_UNICAST];
        let listed = (how.unicast.iter())
            .map(|&link| node_of(link))
            .filter(|&neighbor| self.hosts[node].knows(neighbor));
        for (place, neighbor) in receivers.iter_mut().zip(listed) {
            *place = Some(neighbor as u32);
        }
        let frames = receivers.iter().flatten().count().max(1);

        let path = &mut self.paths[node];
        let departure = if is_relayed {
            path.has_relayed = true;
            let jitter = self.random.random_range(0..=nanos(wait.jitter));
            (path.flow(flow)).depart_after(self.now, nanos(wait.least) + jitter)
        } else if is_on_backbone {
            let jitter = self.random.random_range(0..=nanos(wait.jitter));
            (path.flow(flow)).depart_after(self.now, jitter)
        } else {
            path.flow(flow).last_departure.max(self.now)
        };
        for &to in &receivers[..frames] {
            (self.agenda).add(departure, node, Step::Release { packet, to });
        }
    }
}
