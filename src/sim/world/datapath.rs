//! Joins each node's model of the data path to its applications, its router and its card.

use std::time::Duration;

use rand::RngExt;

use super::World;
use super::agenda::{Agenda, Step};
use super::frame::{Body, Hearing};
use super::host::Host;
use super::packet::{link, node_of};
use crate::model::{Arrival, Frame, Model, Outside, Packet, Task};
use crate::protocol::{Event, Family, Flow, Forwarding, Gate, Link, Resend, Settings, Time};
use crate::sim::random::Random;
use crate::sim::{Nanos, NodeId, nanos};

/// The world as one node's model sees it.
struct Surroundings<'a> {
    node: NodeId,
    flow: u32,
    now: Nanos,
    host: &'a Host,
    settings: &'a Settings,
    random: &'a mut Random,
    agenda: &'a mut Agenda,
}

impl Outside for Surroundings<'_> {
    fn now(&self) -> Time {
        self.host.clock(self.now)
    }

    fn settings(&self) -> &Settings {
        self.settings
    }

    fn jitter(&mut self, most: Duration) -> Duration {
        Duration::from_nanos(self.random.random_range(0..=nanos(most)))
    }

    fn knows(&self, link: Link) -> bool {
        self.host.knows(node_of(link))
    }

    /// A step is smaller than a task with its flow, which keeps the agenda fast.
    fn schedule(&mut self, at: Time, task: Task) {
        let step = match task {
            Task::Drain => Step::Drain { flow: self.flow },
            Task::SecondLook => Step::SecondLook { flow: self.flow },
            Task::Send(Frame { packet, to }) => {
                let to = to.map(|link| node_of(link) as u32);
                Step::Release { packet, to }
            }
        };
        (self.agenda).add(self.now + nanos(at - self.now()), self.node, step);
    }
}

impl World<'_> {
    fn with_model<T>(
        &mut self,
        node: NodeId,
        flow: usize,
        work: impl FnOnce(&mut Model, Flow, &mut Surroundings<'_>) -> T,
    ) -> T {
        let mut surroundings = Surroundings {
            node,
            flow: flow as u32,
            now: self.now,
            host: &self.hosts[node],
            settings: &self.setup.settings,
            random: &mut self.random,
            agenda: &mut self.agenda,
        };
        let model = &mut self.paths[node];
        let outcome = work(model, self.traffic.flows[flow].flow, &mut surroundings);
        self.tally.held_drops += std::mem::take(&mut model.held_drops);
        outcome
    }

    fn link_for(&self, node: NodeId, flow: usize) -> Link {
        link(node, Family::of(self.traffic.flows[flow].flow.group))
    }

    pub(super) fn forward_flow(&mut self, node: NodeId, flow: usize, how: Option<Forwarding>) {
        self.with_model(node, flow, |model, flow, outside| {
            model.forward(flow, how, outside)
        });
    }

    /// Whether the node would now relay some other node's packets.
    pub(super) fn is_forwarder(&self, node: NodeId) -> bool {
        let others = self.traffic.flows.iter().filter(|ends| ends.source != node);
        let mut rules = others.filter_map(|ends| {
            let policy = &self.traffic.groups[ends.group].policy;
            (self.paths[node].rules).for_relay(ends.flow, policy, &self.setup.settings)
        });
        rules.any(|how| how.gate == Gate::Open && !how.interfaces.is_empty())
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
        let sender = &self.traffic.streams[stream];
        let (flow, ttl, fragments) = (sender.flow, sender.ttl, sender.fragments.len());
        for place in 0..fragments {
            let packet = Packet {
                stream: stream as u32,
                sequence,
                fragment: place as u8 + u8::from(fragments > 1),
                ttl,
                length: self.traffic.streams[stream].fragments[place],
                parts: fragments as u16,
                number: 0,
            };
            self.counters_moved(node, flow);
            if self.with_model(node, flow, |model, flow, outside| {
                model.originate(flow, packet, outside)
            }) {
                self.tell(node, Event::FlowStarted(self.traffic.flows[flow].flow));
            }
        }
    }

    pub(super) fn receive_data(&mut self, node: NodeId, packet: Packet, hearing: Hearing) {
        let flow = self.traffic.flow_of(packet);
        let arrival = Arrival {
            from: self.link_for(hearing.sender, flow),
            is_unicast: hearing.is_unicast,
        };
        self.counters_moved(node, flow);
        let (is_delivered, surprise) = self.with_model(node, flow, |model, flow, outside| {
            model.receive(flow, packet, arrival, outside)
        });
        if is_delivered {
            self.traffic.deliver(node, packet, self.now);
        }
        if let Some(mut surprise) = surprise {
            (surprise.from).take_if(|_| !self.hosts[node].knows(hearing.sender));
            self.tell(
                node,
                Event::Surprise(self.traffic.flows[flow].flow, surprise),
            );
        }
    }

    pub(super) fn resend(&mut self, node: NodeId, wish: &Resend) {
        if let Some(&index) = self.traffic.flow_index.get(&wish.flow) {
            let sent =
                self.with_model(node, index, |model, _, outside| model.resend(wish, outside));
            self.tell(node, wish.done(sent));
        }
    }

    pub(super) fn release(&mut self, node: NodeId, packet: Packet, to: Option<u32>) {
        let flow = self.traffic.flow_of(packet);
        let to = to.map(|to| self.link_for(to as NodeId, flow));
        self.take_task(node, flow, Task::Send(Frame { packet, to }));
    }

    pub(super) fn take_task(&mut self, node: NodeId, flow: usize, task: Task) {
        if let Some(frame) = self.with_model(node, flow, |model, flow, outside| {
            model.take(flow, task, outside)
        }) {
            self.queue(node, Body::Data(frame.packet), frame.to.map(node_of));
        }
    }
}
