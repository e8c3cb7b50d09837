//! ns-3's Wi-Fi cards in place of ours. `docs/ns-3.md` says which part is whose.
//!
//! The two simulators take turns. ns-3 runs until our next step is due or a node receives a packet,
//! so neither clock is ever ahead of something that the other has yet to do.

mod affinity;
mod program;

use super::World;
use super::frame::Body;
use super::frame::Hearing;
use crate::sim::radio::{Channel, Signal};
use crate::sim::scenario::{Model, Setup};
use crate::sim::{Nanos, NodeId, nanos};
pub use program::Error;
use program::{Program, Reception, Report, Transmission};

pub struct Cards {
    program: Program,
    control_first: bool,
}

impl Cards {
    pub fn start(setup: &Setup, channel: &Channel<'_>, seed: u64) -> Result<Self, Error> {
        let keys = &setup.scenario.radio;
        let options = [
            format!("--nodes={}", setup.layout.nodes()),
            format!("--seed={seed}"),
            format!("--phy={}", keys.phy),
            format!("--sensitivity={}", keys.sensitivity),
            format!("--capture={}", keys.capture()),
            format!("--sensed={}", channel.sensed_dbm()),
            format!("--disk={}", keys.model == Model::Disk),
            format!("--classes={}", keys.control_first),
            format!("--queue={}", keys.queue),
            format!("--lifetime={}", nanos(keys.queue_lifetime)),
        ];
        Ok(Self {
            program: Program::start(&options)?,
            control_first: keys.control_first,
        })
    }

    pub fn queue(&mut self, node: NodeId, body: &Body, to: Option<NodeId>) {
        let is_urgent = self.control_first && body.is_control();
        (self.program).send(node, to, is_urgent, body.length(), &body.to_bytes());
    }
}

impl World<'_> {
    pub(super) fn advance_with_ns3(&mut self, end: Nanos) -> Result<(), Error> {
        while self.now < end {
            while let Some((_, node, step)) = self.agenda.next_before(self.now + 1) {
                self.take(node, step);
            }
            self.run_ns3(self.agenda.next_time().min(end))?;
        }
        Ok(())
    }

    fn cards(&mut self) -> &mut Cards {
        self.ns3.as_mut().expect("the engine is ns-3")
    }

    fn run_ns3(&mut self, until: Nanos) -> Result<(), Error> {
        self.cards().program.run(until);
        // Hosts answer with packets, which ns-3 takes only while it is paused.
        let mut receptions = Vec::new();
        loop {
            match self.cards().program.next_report()? {
                Report::Transmission(frame) => self.spread_ns3_frame(frame),
                Report::Received(reception) => receptions.push(reception),
                Report::Acknowledged { node, to, rate } => {
                    self.hosts[node].note_acknowledged(to, rate)
                }
                Report::Sensed { node, span } => self.stations[node].meter.add_busy(span),
                Report::Collided => self.tally.collisions += 1,
                Report::Dropped { after_retries } => match after_retries {
                    true => self.tally.unicast_failures += 1,
                    false => self.tally.queue_drops += 1,
                },
                Report::Paused(time) => {
                    self.now = time;
                    break;
                }
            }
        }
        receptions.into_iter().for_each(|one| self.take_in(one));
        Ok(())
    }

    /// What a dead node had left in its queue reaches nobody, and counts for nothing.
    fn spread_ns3_frame(&mut self, frame: Transmission) {
        self.now = frame.time;
        let mut signals = Vec::new();
        if self.stations[frame.node].is_on {
            self.count_ns3_frame(&frame);
            self.spread(frame.node, &mut signals);
        }
        let in_dbm = |signal: Signal| (signal.node, self.channel.exact_dbm(signal.level));
        let signals: Vec<_> = signals.into_iter().map(in_dbm).collect();
        self.cards().program.answer(signals.into_iter());
    }

    fn count_ns3_frame(&mut self, frame: &Transmission) {
        let meter = &mut self.stations[frame.node].meter;
        meter.send(frame.airtime, self.now);
        meter.add_busy(frame.airtime);
        if frame.packets.is_empty() {
            self.tally.acks.add(0, frame.airtime);
        }
        let mut airtime = frame.airtime;
        for body in frame.packets.iter().filter_map(|one| Body::from_bytes(one)) {
            let airtime = std::mem::take(&mut airtime);
            self.count_frame(frame.node, &body, frame.is_unicast, airtime);
        }
    }

    fn take_in(&mut self, reception: Reception) {
        let hearing = Hearing {
            sender: reception.sender,
            is_unicast: reception.is_unicast,
        };
        if self.stations[reception.node].is_on
            && let Some(body) = Body::from_bytes(&reception.packet)
        {
            let level = self.channel.level_of(reception.dbm);
            self.pass_up(reception.node, &body, hearing, level);
        }
    }
}
