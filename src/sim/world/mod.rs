//! One run: the nodes, the air between them, and the loop that steps them through time.
//!
//! Each node is a `host` (the router and what a daemon does for it), a `datapath` (the model of what the
//! kernel does) and a `station` (the Wi-Fi card). Each of those files adds its part to `World`.
//! With `ns3`, the cards are ns-3's, and a station only keeps the node's power and energy.

mod agenda;
mod datapath;
mod frame;
mod host;
mod ns3;
mod packet;
mod station;
mod summary;
#[cfg(test)]
mod tests;
mod traffic;

use std::collections::BTreeSet;

use agenda::{Agenda, Step};
use host::Host;
use ns3::Cards;
pub use ns3::Error as Ns3Error;
use station::Station;
use summary::Tally;
use traffic::Traffic;

use super::pcap::Capture;
use super::radio::{Channel, Phy, Signal};
use super::random::{Purpose, Random, stream};
use super::replay::Replay;
use super::results::Results;
use super::scenario::{Engine, Setup};
use super::{Nanos, NodeId, SECOND, nanos};
use crate::model::{Model, Task};
use crate::protocol::{Family, FlowCounters};

pub struct World<'a> {
    setup: &'a Setup,
    seed: u64,
    now: Nanos,
    agenda: Agenda,
    /// For backoffs and relay waits.
    random: Random,
    phy: Phy,
    channel: Channel<'a>,
    traffic: Traffic,
    /// Those that the flows use. Routers run no other.
    families: Vec<Family>,
    hosts: Vec<Host>,
    paths: Vec<Model>,
    stations: Vec<Station>,
    ns3: Option<Cards>,
    uses_readings: bool,
    /// Lists that frames have finished with. The latest is still in the processor's cache.
    spare_signals: Vec<Vec<Signal>>,
    /// Filled anew for each sample, to save an allocation.
    counters: FlowCounters,
    tally: Tally,
    capture: Option<&'a mut Capture>,
}

impl<'a> World<'a> {
    pub fn new(setup: &'a Setup, seed: u64) -> Result<Self, Ns3Error> {
        let mut agenda = Agenda::default();
        let traffic = Traffic::new(setup, seed, &mut agenda);
        let phy = Phy::new(&setup.scenario.radio);
        let nodes = 0..setup.layout.nodes();
        let hosts: Vec<_> = nodes.clone().map(|n| Host::new(setup, seed, n)).collect();
        let mut families: BTreeSet<_> = (traffic.groups.iter())
            .map(|group| Family::of(group.address))
            .collect();
        if families.is_empty() {
            families.insert(Family::V4);
        }
        let channel = Channel::new(setup, seed);
        let ns3 = match setup.scenario.radio.engine {
            Engine::BuiltIn => None,
            Engine::Ns3 => Some(Cards::start(setup, &channel, seed)?),
        };
        let mut world = Self {
            setup,
            seed,
            now: 0,
            agenda,
            random: stream(seed, Purpose::Contention, 0),
            channel,
            ns3,
            families: families.into_iter().collect(),
            uses_readings: hosts[0].router.uses_readings(),
            hosts,
            paths: nodes.clone().map(|_| Model::default()).collect(),
            stations: nodes.map(|n| Station::new(setup, &phy, seed, n)).collect(),
            phy,
            traffic,
            spare_signals: Vec::new(),
            counters: FlowCounters::default(),
            tally: Tally::default(),
            capture: None,
        };
        world.schedule_start();
        Ok(world)
    }

    /// Writes every control frame to `capture`.
    pub fn capture(&mut self, capture: &'a mut Capture) {
        self.capture = Some(capture);
    }

    pub fn run(mut self) -> Result<Results, Ns3Error> {
        self.advance(nanos(self.setup.scenario.duration))?;
        Ok(self.results())
    }

    /// The same run, with a record of where the nodes were and what they did.
    pub fn run_recorded(mut self) -> Result<(Results, Replay), Ns3Error> {
        let mut replay = Replay::new(self.setup);
        for time in replay.times() {
            self.advance(time)?;
            replay.add((0..self.hosts.len()).map(|node| self.glimpse(node)));
        }
        Ok((self.run()?, replay))
    }

    /// Nodes boot at random in the first second, and before any flow starts.
    fn schedule_start(&mut self) {
        let starts = self.traffic.streams.iter().map(|stream| stream.start);
        let window = starts.fold(SECOND, Nanos::min);
        for (node, host) in self.hosts.iter().enumerate() {
            self.agenda.add(host.boot_time(window), node, Step::Boot);
        }
        for stream in 0..self.traffic.streams.len() {
            self.schedule_datagram(stream);
        }
    }

    fn advance(&mut self, end: Nanos) -> Result<(), Ns3Error> {
        let warm_up = nanos(self.setup.scenario.warm_up);
        if self.now < warm_up && warm_up <= end {
            self.take_steps(warm_up)?;
            self.tally.forget_frames();
        }
        self.take_steps(end)
    }

    fn take_steps(&mut self, end: Nanos) -> Result<(), Ns3Error> {
        if self.ns3.is_some() {
            return self.advance_with_ns3(end);
        }
        while let Some((time, node, step)) = self.agenda.next_before(end) {
            self.now = time;
            self.take(node, step);
        }
        self.now = end;
        Ok(())
    }

    fn take(&mut self, node: NodeId, step: Step) {
        match step {
            Step::Boot => self.boot(node),
            Step::Join { group } => self.set_listening(node, group as usize, true),
            Step::Leave { group } => self.set_listening(node, group as usize, false),
            Step::FrameEnd => self.end_frame(node),
            _ if !self.stations[node].is_on => {}
            Step::RouterTimer => self.fire_timer(node),
            Step::SampleCounters => self.sample_counters(node),
            Step::TakeReadings => self.take_readings(node),
            Step::CheckBattery => self.check_battery(node),
            Step::Originate { stream } => self.originate(node, stream as usize),
            Step::Drain { flow } => self.take_task(node, flow as usize, Task::Drain),
            Step::Release { packet, to } => self.release(node, packet, to),
            Step::SecondLook { flow } => self.take_task(node, flow as usize, Task::SecondLook),
            Step::Transmit => self.transmit(node),
            Step::SendAck => self.send_ack(node),
            Step::AckDeadline => self.settle_unicast(node),
        }
    }
}
