//! The router of one address family: turns datagrams into messages for its engine, and back.

use std::net::IpAddr;

use rand_chacha::ChaCha8Rng;

use crate::protocol::engines::{ChosenEngine, Repair, Sharing, takes_unicasts};
use crate::protocol::node::auth::Authenticator;
use crate::protocol::node::engine::LinkChange;
use crate::protocol::node::hello::HelloSender;
use crate::protocol::node::{Interface, Node};
use crate::protocol::{
    Action, Event, Family, Flow, FlowCounters, InterfaceId, InterfaceSet, Link, LinkReading,
    Settings, Snapshot, Time,
};
use crate::wire::diagnostic::Diagnostic;
use crate::wire::rfc5444::{Envelope, Malformed, Packet};
use crate::wire::seal::Seal;
use crate::wire::{Message, Probe};

/// The IPv6 and UDP headers, and the packet's own first octet.
const HEADERS: usize = 49;
/// An IPv4 header is this much shorter.
const IPV4_SAVING: usize = 20;
/// An IP length. A link with jumbo frames is no radio.
const LONGEST_PROBE: usize = 2304;

pub struct Stack {
    pub node: Node,
    pub auth: Authenticator,
    engine: ChosenEngine,
    repair: Repair,
    pub sharing: Sharing,
    hellos: HelloSender,
}

impl Stack {
    pub fn new(family: Family, settings: Settings, rng: ChaCha8Rng) -> Self {
        let engine = ChosenEngine::new(&settings);
        Self {
            node: Node::new(family, settings, rng),
            auth: Authenticator::default(),
            engine,
            repair: Repair::default(),
            sharing: Sharing::default(),
            hellos: HelloSender::default(),
        }
    }

    pub fn handle(&mut self, now: Time, event: Event<'_>) {
        self.node.now = now;
        match event {
            Event::InterfaceUp {
                id,
                address,
                identity,
                mtu,
                is_wireless,
            } => self.set_interface(
                id,
                Some(Interface {
                    address,
                    identity,
                    mtu,
                    is_wireless,
                }),
            ),
            Event::InterfaceDown { id, .. } => self.set_interface(id, None),
            Event::Datagram { from, bytes } => self.receive(from, bytes),
            Event::Timer => self.on_timer(),
            Event::FlowStarted(flow) => {
                if self.node.carries_group(flow.group) {
                    self.engine.on_flow_started(&mut self.node, flow);
                }
            }
            Event::Counters(flow, counters) => self.on_counters(flow, counters),
            Event::Surprise(flow, surprise) => {
                (self.repair).on_surprise(&mut self.node, &*self.engine, flow, surprise)
            }
            Event::Resent {
                flow,
                to,
                packets,
                bytes,
            } => self
                .repair
                .on_resent(&mut self.node, flow, to, packets, bytes),
            Event::Membership { group, filter } => {
                match filter {
                    Some(filter) => self.node.members.insert(group, filter),
                    None => self.node.members.remove(&group),
                };
                self.engine.on_membership(&mut self.node, group);
                self.repair.on_membership(&self.node, group);
            }
            Event::Readings(readings) => {
                self.node.readings = readings;
                self.node.load.measure(readings.channel_busy);
            }
            Event::LinkReading(link, reading) => self.on_link_reading(link, reading),
            Event::Frames(link, frames) => {
                if let Some(neighbor) = self.node.neighbors.get_mut(link) {
                    neighbor.evidence.count_frames(now, frames);
                    (self.engine).on_link(&mut self.node, link, LinkChange::Counted);
                }
            }
            Event::Broadcasts(id, _, totals) => {
                if self.node.sent.update(now, id, totals) {
                    self.engine.on_new_traffic(&mut self.node);
                }
            }
        }
        self.flush();
    }

    pub fn reconfigure(&mut self, now: Time, settings: Settings) {
        self.node.now = now;
        let old = self.node.replace_settings(settings);
        if old.hello_interval != self.node.settings.hello_interval {
            self.hellos.restart(&mut self.node);
        }
        if old.variant.engine() == self.node.settings.variant.engine() {
            self.engine.reconfigure(&mut self.node);
        } else {
            self.engine = ChosenEngine::new(&self.node.settings);
            self.node.withdraw_rules();
            self.node.bandwidth_in_use = Default::default();
            for group in self.node.members.keys().copied().collect::<Vec<_>>() {
                self.engine.on_membership(&mut self.node, group);
            }
        }
        self.flush();
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let deadlines = [
            self.engine.next_deadline(),
            self.repair.next_deadline(),
            self.hellos.next_deadline(),
            self.node.next_deadline(),
            self.node.neighbors.next_deadline(),
            self.auth.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn routes(&self) -> usize {
        self.engine.routes()
    }

    pub fn describe(&self, now: Time, snapshot: &mut Snapshot) {
        snapshot.neighbors.extend(self.node.neighbors.views(now));
        snapshot.unauthenticated.extend(self.auth.strangers(now));
        self.engine.describe(&self.node, snapshot);
        self.repair.describe(snapshot);
        self.sharing.describe(now, snapshot);
    }

    fn set_interface(&mut self, id: InterfaceId, interface: Option<Interface>) {
        let old = match interface {
            Some(interface) => self.node.interfaces.insert(id, interface),
            None => self.node.interfaces.remove(&id),
        };
        if old != interface {
            self.hellos.restart(&mut self.node);
        }
        if interface.is_none() {
            let lost = self
                .node
                .neighbors
                .remove_where(|link| link.interface == id);
            self.lose(lost);
        }
    }

    fn lose(&mut self, links: Vec<Link>) {
        for link in links {
            self.engine.on_link(&mut self.node, link, LinkChange::Lost);
        }
    }

    fn on_timer(&mut self) {
        let lost = self.node.neighbors.expire(self.node.now);
        self.lose(lost);
        self.engine.on_timer(&mut self.node);
        self.repair.on_timer(&mut self.node, &*self.engine);
        self.node.send_due();
        while let Some((interface, seal)) = self.auth.pop_due(self.node.now) {
            let length = self.transmit(interface, seal, &[]);
            self.node.charge_control(length);
        }
    }

    fn on_counters(&mut self, flow: Flow, counters: &FlowCounters) {
        self.hellos.on_counters(&self.node, flow, counters);
        for hop in &counters.hops {
            if let Some(neighbor) = self.node.neighbors.get_mut(hop.link) {
                neighbor.last_heard = neighbor.last_heard.max(hop.last_copy.min(self.node.now));
            }
        }
        self.engine.on_counters(&mut self.node, flow, counters);
        (self.sharing).on_counters(&mut self.node, &*self.engine, flow, counters);
        (self.repair).on_counters(&mut self.node, &*self.engine, flow, counters);
        (self.repair).set_yielding(flow, self.sharing.yielding_part(&self.node, flow));
    }

    fn on_link_reading(&mut self, link: Link, reading: LinkReading) {
        let Some(neighbor) = self.node.neighbors.get_mut(link) else {
            return;
        };
        neighbor.reading = reading;
        if let Some(signal) = reading.signal {
            (neighbor.signal).record(self.node.now, signal, self.node.settings.prediction.window);
            self.node.neighbors.radio.note_signal(self.node.now, signal);
        }
        if reading != LinkReading::default() {
            self.node.has_readings.0 |= InterfaceSet::from_iter([link.interface]).0;
        }
        if let Some(rate) = reading.bit_rate {
            let margin = (self.node.estimate(link)).and_then(|link| self.node.rate_margin(link));
            self.node.neighbors.rates.note(rate.as_f64() / 1e6, margin);
        }
        if reading.signal.is_some() {
            self.engine
                .on_link(&mut self.node, link, LinkChange::Signal);
        }
    }

    fn receive(&mut self, from: Link, bytes: &[u8]) {
        let Some(ours) = self
            .node
            .interfaces
            .get(&from.interface)
            .map(|interface| interface.address)
        else {
            return;
        };
        if self.node.has_address(from.address) {
            return;
        }
        self.node.stats.packets_received += 1;
        let Ok(packet) = Packet::read(bytes) else {
            self.node.stats.malformed += 1;
            return;
        };
        if !self.auth.admit(&mut self.node, from, &packet) {
            return;
        }
        let address_length = if ours.is_ipv4() { 4 } else { 16 };
        let mut accepted = false;
        for envelope in packet.envelopes() {
            let outcome = match envelope {
                Ok(envelope) if envelope.address_length() != address_length => continue,
                envelope => envelope.and_then(|envelope| self.take_in(from, ours, &envelope)),
            };
            accepted |= outcome == Ok(true);
            self.node.stats.malformed += u64::from(outcome.is_err());
        }
        self.node.stats.packets_accepted += u64::from(accepted);
    }

    /// Gives whether the message is of a kind that we know.
    fn take_in(
        &mut self,
        from: Link,
        ours: IpAddr,
        envelope: &Envelope<'_>,
    ) -> Result<bool, Malformed> {
        if let Some(message) = Message::read(envelope)? {
            self.deliver(from, ours, message);
        } else if let Some(message) = Diagnostic::read(envelope)? {
            (self.node.actions).push_back(Action::Diagnostic(from, message));
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn deliver(&mut self, from: Link, ours: IpAddr, message: Message) {
        let node = &mut self.node;
        let hello = if let Message::Hello(hello) = &message {
            Some((hello, ours))
        } else {
            None
        };
        let settings = &node.settings;
        let outlasts_loss = node.has_lasting_neighbors && settings.neighbor_timeout.is_none();
        match node.neighbors.heard(
            from,
            node.now,
            hello,
            settings.limits.neighbors,
            outlasts_loss,
        ) {
            None => return node.over_limit("neighbors"),
            Some(true) => self.engine.on_link(node, from, LinkChange::Found),
            Some(false) => node.check_one_way(from),
        }
        match message {
            Message::Hello(hello)
                if hello.protocol != node.settings.variant.engine().protocol() =>
            {
                node.heard_other_protocol(from)
            }
            Message::Hello(hello) => {
                node.neighbors
                    .get_mut(from)
                    .into_iter()
                    .for_each(|neighbor| neighbor.other_protocol = false);
                if hello.broadcasts.is_some() {
                    node.actions.push_back(Action::CountFrames(from));
                }
                self.engine.on_hello(node, from, &hello);
                if hello.starting {
                    self.engine.on_link(node, from, LinkChange::Started);
                }
            }
            Message::Probe(_) => {
                if let Some(neighbor) = node.neighbors.get_mut(from) {
                    neighbor.evidence.hear_probe();
                }
            }
            Message::Echo(echo) => self.sharing.on_echo(node, from, &echo),
            Message::Strain(strain) => self.sharing.on_strain(node, from, &strain),
            Message::Nack(nack) => self.repair.on_nack(node, &*self.engine, from, &nack),
            Message::Inventory(inventory) => {
                (self.repair).on_inventory(node, &*self.engine, from, &inventory)
            }
            message => self.engine.on_message(node, from, message),
        }
    }

    /// Sends the messages that this event gave.
    fn flush(&mut self) {
        while let Some((flow, neighbors)) = self.repair.take_pushes() {
            self.engine.push_to(flow, neighbors);
        }
        self.engine.settle(&mut self.node);
        self.hellos.poll(&mut self.node, &mut *self.engine);
        self.repair.settle(&mut self.node, &*self.engine);
        for (link, is_unicast, nack) in self.repair.take_nacks() {
            self.send_alone(link, is_unicast, nack.into());
        }
        for (link, echo) in self.sharing.take_echoes() {
            // Broadcasts are the first to be lost on a full channel.
            let estimate = self.node.estimate(link);
            let is_unicast = estimate.is_some_and(|link| takes_unicasts(&self.node, link));
            self.send_alone(link, is_unicast, echo.into());
        }
        let mut messages = std::mem::take(&mut self.node.outbox);
        messages.sort_by_key(|(interface, _)| *interface);
        for batch in messages.chunk_by(|a, b| a.0 == b.0) {
            let id = batch[0].0;
            for body in self.pack(id, batch.iter().map(|(_, message)| message)) {
                let length = self.transmit(id, Seal::default(), &body);
                self.node.charge_control(length);
            }
        }
        if let Some(length) = self.node.sent.take_probe() {
            self.send_probe(length as usize);
        }
    }

    /// Repair has a budget of its own, and echoes are a fixed small part of the flows that cause them.
    fn send_alone(&mut self, link: Link, is_unicast: bool, message: Message) {
        let (id, body) = (link.interface, message.write());
        if !is_unicast {
            self.transmit(id, Seal::default(), &body);
        } else if let Some(bytes) = self.packet(id, Seal::default(), &body) {
            self.node.actions.push_back(Action::SendTo(link, bytes));
        }
    }

    /// It goes alone, so that nothing else is lost with it.
    fn send_probe(&mut self, ip_length: usize) {
        for (id, interface) in self.node.interfaces.clone() {
            let probe = |padding| {
                Message::from(Probe {
                    originator: interface.identity,
                    padding,
                })
                .write()
            };
            let headers = HEADERS
                - if interface.address.is_ipv4() {
                    IPV4_SAVING
                } else {
                    0
                };
            let taken = headers + self.auth.overhead() + probe(0).len() + 1;
            let padding = ip_length
                .min(interface.mtu)
                .min(LONGEST_PROBE)
                .saturating_sub(taken);
            let length = self.transmit(id, Seal::default(), &probe(padding as u16));
            self.node.charge_control(length);
        }
    }

    /// They have limits of their own, and must not use up the budget that routing needs.
    pub fn send_diagnostics(&mut self, id: InterfaceId, messages: &[Diagnostic]) {
        let Some(ours) = self.node.interfaces.get(&id).map(|one| one.address) else {
            return;
        };
        let messages = Vec::from_iter(messages.iter().map(|message| message.write(ours)));
        for body in self.pack(id, &messages) {
            self.transmit(id, Seal::default(), &body);
        }
    }

    /// Joins messages into the bodies of as few packets as the MTU allows.
    fn pack<'a>(
        &self,
        id: InterfaceId,
        messages: impl IntoIterator<Item = &'a Vec<u8>>,
    ) -> Vec<Vec<u8>> {
        let Some(interface) = self.node.interfaces.get(&id) else {
            return Vec::new();
        };
        let room = interface.mtu.saturating_sub(HEADERS + self.auth.overhead());
        let mut bodies: Vec<Vec<u8>> = Vec::new();
        for message in messages {
            match bodies.last_mut() {
                Some(body) if body.len() + message.len() <= room => body.extend(message),
                _ => bodies.push(message.clone()),
            }
        }
        bodies
    }

    /// Makes a packet, and counts it as sent. `None` if the interface is down.
    fn packet(&mut self, interface: InterfaceId, seal: Seal, body: &[u8]) -> Option<Vec<u8>> {
        let source = self.node.interfaces.get(&interface)?.address;
        let bytes = self.auth.packet(&mut self.node, source, seal, body);
        self.node.stats.packets_sent += 1;
        self.node.stats.bytes_sent += bytes.len() as u64;
        Some(bytes)
    }

    /// Gives the packet's length with its headers.
    fn transmit(&mut self, interface: InterfaceId, seal: Seal, body: &[u8]) -> usize {
        let Some(bytes) = self.packet(interface, seal, body) else {
            return 0;
        };
        let (length, family) = (HEADERS + bytes.len(), self.node.family);
        self.node.actions.push_back(Action::Send {
            interface,
            family,
            bytes,
        });
        length
    }
}
