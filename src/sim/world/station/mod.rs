//! A node's Wi-Fi card: its queue, and its access to the medium.
//!
//! A broadcast frame is sent once. A unicast frame is acknowledged after SIFS, or sent again.

mod air;

use std::collections::{BTreeMap, VecDeque};

use super::World;
use super::agenda::Step;
use super::frame::Body;
use crate::protocol::BitRate;
use crate::sim::radio::{
    Chain, Dcf, FRAME_OVERHEAD, MAX_ATTEMPTS, Meter, Phy, Rate, RateControl, Receiver, Signal,
};
use crate::sim::random::{Purpose, stream};
use crate::sim::scenario::Setup;
use crate::sim::{Nanos, NodeId, nanos};

/// Laid out as written: every frame in range touches the first fields, and few the rest.
#[repr(C, align(64))]
pub struct Station {
    /// False before the node boots, and once its battery is flat.
    pub is_on: bool,
    receiver: Receiver,
    dcf: Dcf,
    pub meter: Meter,
    /// A rate that the scenario sets for all of this node's frames.
    pub fixed_rate: Option<Rate>,
    queue: VecDeque<Frame>,
    /// Out of the queue, from its first attempt to its last.
    current: Option<Frame>,
    /// The current frame is on the air, or waits for its acknowledgement.
    is_in_exchange: bool,
    is_acknowledged: bool,
    /// The acknowledgement that is due or on the air.
    ack: Option<(NodeId, Rate)>,
    /// The rate of the frame on the air, and where it reaches.
    rate: Rate,
    signals: Vec<Signal>,
    rate_controls: BTreeMap<NodeId, RateControl>,
    /// That of the current frame.
    chain: Chain,
}

struct Frame {
    body: Body,
    to: Option<NodeId>,
    queued: Nanos,
    retries: u8,
    /// The receiver has it, and discards retries by their MAC sequence number.
    is_received: bool,
}

impl Station {
    pub fn new(setup: &Setup, phy: &Phy, seed: u64, node: NodeId) -> Self {
        let fixed_rate = setup.scenario.radio.bit_rate.as_ref().map(|rates| {
            let mut random = stream(seed, Purpose::BitRate, node);
            phy.fixed_rate(BitRate(rates.of(node, &mut random, BitRate::as_f64) as u64))
        });
        Self {
            is_on: false,
            meter: Meter::default(),
            receiver: Receiver::default(),
            dcf: Dcf::default(),
            fixed_rate,
            queue: VecDeque::new(),
            current: None,
            is_in_exchange: false,
            is_acknowledged: false,
            ack: None,
            rate: phy.broadcast_rate(),
            signals: Vec::new(),
            rate_controls: BTreeMap::new(),
            chain: Chain::default(),
        }
    }

    pub fn broadcast_rate(&self, phy: &Phy) -> Rate {
        self.fixed_rate.unwrap_or(phy.broadcast_rate())
    }

    fn has_frame(&self) -> bool {
        self.current.is_some() || !self.queue.is_empty()
    }
}

impl World<'_> {
    pub(super) fn queue_at_station(&mut self, node: NodeId, body: Body, to: Option<NodeId>) {
        let station = &mut self.stations[node];
        let keys = &self.setup.scenario.radio;
        if !station.has_frame() {
            (station.dcf).frame_ready(&self.phy, self.now, &mut self.random);
        }
        let place = if keys.control_first && body.is_control() {
            (station.queue).partition_point(|frame| frame.body.is_control())
        } else {
            station.queue.len()
        };
        let frame = Frame {
            body,
            to,
            queued: self.now,
            retries: 0,
            is_received: false,
        };
        station.queue.insert(place, frame);
        if station.queue.len() > keys.queue {
            station.queue.pop_back();
            self.tally.queue_drops += 1;
        }
        self.contend(node);
    }

    fn contend(&mut self, node: NodeId) {
        let station = &mut self.stations[node];
        if station.has_frame()
            && !station.is_in_exchange
            && let Some(due) = station.dcf.contend(&self.phy, self.now)
        {
            self.agenda.add(due, node, Step::Transmit);
        }
    }

    fn choose_rate(&mut self, node: NodeId, frame: &Frame) -> Rate {
        let (station, phy) = (&mut self.stations[node], &self.phy);
        let (None, Some(to)) = (station.fixed_rate, frame.to) else {
            return station.broadcast_rate(phy);
        };
        // A table tells nothing of what a link delivers at a faster rate.
        if self.channel.measured.is_some() {
            return phy.broadcast_rate();
        }
        if frame.retries == 0 {
            let control =
                (station.rate_controls.entry(to)).or_insert_with(|| RateControl::new(phy));
            station.chain = control.next_chain(phy, self.now, &mut self.random);
        }
        phy.rates[usize::from(station.chain[usize::from(frame.retries)])]
    }

    /// The frame to retry, or else the first in the queue that has not outlived its time.
    fn next_frame(&mut self, node: NodeId) -> Option<Frame> {
        let station = &mut self.stations[node];
        let lifetime = nanos(self.setup.scenario.radio.queue_lifetime);
        while (station.queue.front()).is_some_and(|frame| frame.queued + lifetime < self.now) {
            station.queue.pop_front();
            self.tally.queue_drops += 1;
        }
        station.current.take().or_else(|| station.queue.pop_front())
    }

    pub(super) fn transmit(&mut self, node: NodeId) {
        if !self.stations[node].dcf.take_medium(self.now) {
            return;
        }
        let Some(frame) = self.next_frame(node) else {
            return;
        };
        let rate = self.choose_rate(node, &frame);
        let length = frame.body.length();
        let airtime = self.phy.airtime(length + FRAME_OVERHEAD, rate);
        self.count_frame(node, &frame.body, frame.to.is_some(), airtime);
        let station = &mut self.stations[node];
        station.current = Some(frame);
        station.is_in_exchange = true;
        self.radiate(node, rate, airtime);
        self.draw_losses(node, length);
    }

    pub(super) fn settle_unicast(&mut self, node: NodeId) {
        let station = &mut self.stations[node];
        let is_acknowledged = std::mem::take(&mut station.is_acknowledged);
        let mut retries = 0;
        if let Some(frame) = station.current.take()
            && let Some(to) = frame.to
        {
            if let Some(control) = station.rate_controls.get_mut(&to) {
                control.note_attempt(station.chain[usize::from(frame.retries)], is_acknowledged);
            }
            if is_acknowledged {
                self.hosts[node].note_acknowledged(to, station.rate.bits);
            } else if usize::from(frame.retries) + 1 < MAX_ATTEMPTS {
                retries = frame.retries + 1;
                station.current = Some(Frame { retries, ..frame });
            } else {
                self.tally.unicast_failures += 1;
            }
        }
        self.end_exchange(node, retries);
    }

    fn end_exchange(&mut self, node: NodeId, retries: u8) {
        let station = &mut self.stations[node];
        station.is_in_exchange = false;
        (station.dcf).back_off(&self.phy, retries, self.now, &mut self.random);
        self.contend(node);
    }
}
