//! A frame on the air, from its first bit to its last, at the sender and at every node it reaches.

use super::Frame;
use crate::sim::radio::{ACK_BYTES, Rate, Reception, Signal};
use crate::sim::world::frame::Hearing;
use crate::sim::world::{Step, World};
use crate::sim::{Nanos, NodeId};

impl World<'_> {
    /// Follows every change in what a node's receiver senses.
    #[inline]
    fn sense(&mut self, node: NodeId) {
        let station = &mut self.stations[node];
        let is_busy = station.receiver.is_busy();
        if is_busy == station.dcf.is_busy() {
            return;
        }
        station.meter.set_busy(is_busy, self.now);
        if is_busy {
            station.dcf.medium_busy(&self.phy, self.now);
        } else {
            station.dcf.medium_idle(&self.phy, self.now);
            self.contend(node);
        }
    }

    pub(in crate::sim::world) fn send_ack(&mut self, node: NodeId) {
        if let Some((_, rate)) = self.stations[node].ack {
            let airtime = self.phy.airtime(ACK_BYTES, rate);
            self.tally.acks.add(ACK_BYTES, airtime);
            self.radiate(node, rate, airtime);
            if self.setup.scenario.radio.link_ack_loss {
                self.draw_losses(node, 0);
            }
        }
    }

    /// Where nothing collides, the node may be sending, or have another frame to acknowledge. So its
    /// acknowledgement takes airtime, but does not go on the air.
    fn acknowledge_at_once(&mut self, node: NodeId, sender: NodeId, rate: Rate) {
        (self.tally.acks).add(ACK_BYTES, self.phy.airtime(ACK_BYTES, rate));
        let can_be_lost = self.setup.scenario.radio.link_ack_loss;
        self.stations[sender].is_acknowledged = match &mut self.channel.measured {
            Some(links) if can_be_lost => !links.loses(node, sender, 0, self.now),
            Some(links) => links.receivers(node).any(|receiver| receiver == sender),
            None => true,
        };
    }

    /// Marks where a table's links lose the frame that `sender` has just begun.
    pub(super) fn draw_losses(&mut self, sender: NodeId, length: usize) {
        if let Some(links) = &mut self.channel.measured {
            for signal in &mut self.stations[sender].signals {
                signal.is_lost = links.loses(sender, signal.node, length, self.now);
            }
        }
    }

    /// Adds the signal of a frame that begins now, at each node that it reaches and that is on.
    pub(in crate::sim::world) fn spread(&mut self, sender: NodeId, signals: &mut Vec<Signal>) {
        self.channel.spread(sender, self.now, signals);
        signals.retain(|signal| self.stations[signal.node].is_on);
    }

    pub(super) fn radiate(&mut self, sender: NodeId, rate: Rate, airtime: Nanos) {
        let station = &mut self.stations[sender];
        station.rate = rate;
        station.receiver.set_sending(true);
        station.meter.send(airtime, self.now);
        self.sense(sender);

        let mut signals = self.spare_signals.pop().unwrap_or_default();
        signals.clear();
        self.spread(sender, &mut signals);
        for signal in &signals {
            let receiver = &mut self.stations[signal.node].receiver;
            receiver.begin(sender, signal, rate, &self.phy, self.now);
            self.sense(signal.node);
        }
        self.stations[sender].signals = signals;
        self.agenda.add(self.now + airtime, sender, Step::FrameEnd);
    }

    pub(in crate::sim::world) fn end_frame(&mut self, sender: NodeId) {
        let station = &mut self.stations[sender];
        station.receiver.set_sending(false);
        let signals = std::mem::take(&mut station.signals);
        if let Some((to, _)) = station.ack.take() {
            for signal in &signals {
                if self.finish_hearing(sender, signal, None) && signal.node == to {
                    self.stations[to].is_acknowledged = true;
                }
            }
        } else if let Some(frame) = station.current.take() {
            match frame.to {
                None => self.end_broadcast(sender, &frame, &signals),
                Some(_) => self.end_unicast(sender, frame, &signals),
            }
        }
        self.spare_signals.push(signals);
        self.sense(sender);
    }

    fn end_broadcast(&mut self, sender: NodeId, frame: &Frame, signals: &[Signal]) {
        for signal in signals {
            if self.finish_hearing(sender, signal, None) {
                self.hand_to_host(sender, signal, frame);
            }
        }
        self.end_exchange(sender, 0);
    }

    fn end_unicast(&mut self, sender: NodeId, mut frame: Frame, signals: &[Signal]) {
        let ack_rate = self.phy.ack_rate(self.stations[sender].rate);
        let ack_end = self.now + self.phy.sifs + self.phy.airtime(ACK_BYTES, ack_rate);
        for signal in signals {
            if self.finish_hearing(sender, signal, Some(ack_end)) && Some(signal.node) == frame.to {
                if self.setup.scenario.radio.collisions {
                    self.stations[signal.node].ack = Some((sender, ack_rate));
                    (self.agenda).add(self.now + self.phy.sifs, signal.node, Step::SendAck);
                } else {
                    self.acknowledge_at_once(signal.node, sender, ack_rate);
                }
                if !std::mem::replace(&mut frame.is_received, true) {
                    self.hand_to_host(sender, signal, &frame);
                }
            }
        }
        self.stations[sender].current = Some(frame);
        self.agenda.add(ack_end + 1, sender, Step::AckDeadline);
    }

    /// Whether the node decoded the frame. If so, it leaves the medium free until `reserved`.
    fn finish_hearing(&mut self, sender: NodeId, signal: &Signal, reserved: Option<Nanos>) -> bool {
        let needs = self.stations[sender].rate.needs;
        let station = &mut self.stations[signal.node];
        let reception = station.receiver.end(sender, signal);
        let is_clear = reception == Reception::Decoded
            || !self.setup.scenario.radio.collisions && signal.power >= needs;
        let is_decoded = is_clear && !signal.is_lost;
        if reception != Reception::Missed {
            station.dcf.frame_ended(!is_decoded);
        }
        if let Some(until) = reserved.filter(|_| is_decoded) {
            station.dcf.reserve(until);
        }
        self.tally.collisions += u64::from(!is_clear && !signal.is_lost && signal.power >= needs);
        self.sense(signal.node);
        is_decoded && self.stations[signal.node].is_on
    }

    fn hand_to_host(&mut self, sender: NodeId, signal: &Signal, frame: &Frame) {
        let is_unicast = frame.to.is_some();
        let hearing = Hearing { sender, is_unicast };
        self.pass_up(signal.node, &frame.body, hearing, signal.level);
    }
}
