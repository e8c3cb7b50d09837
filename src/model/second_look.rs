//! Relays a packet on the backbone only if, after a wait, a neighbour may still lack it.

use super::{Arrival, Frame, Outside, Packet, Passage, Task};
use crate::protocol::{Backbone, Coverage, Family, NeighborSet, Wait};

pub struct Waiting {
    packet: Packet,
    needy: NeighborSet,
    coverage: Coverage,
}

/// Whom a copy covers, and the wait if it is the first.
fn judge(backbone: &Backbone, arrival: Arrival) -> (Coverage, Wait) {
    let place = (backbone.senders).binary_search_by_key(&arrival.from, |sender| sender.link);
    match place.map(|place| &backbone.senders[place]) {
        Ok(one) if arrival.is_unicast => (Coverage::of(one.own, Coverage::WHOLE), one.wait),
        Ok(one) => (one.reach, one.wait),
        Err(_) => (Coverage::default(), backbone.stranger_wait),
    }
}

impl<'a, O: Outside> Passage<'a, O> {
    pub fn backbone(&self) -> Option<&'a Backbone> {
        self.rules.backbones[Family::of(self.flow.group) as usize].as_ref()
    }

    /// A first copy, of a packet that the neighbours in `needy` are to get.
    pub fn await_second_look(&mut self, packet: Packet, arrival: Arrival, needy: NeighborSet) {
        let Some(backbone) = self.backbone() else {
            return;
        };
        let ((coverage, wait), needy) = (judge(backbone, arrival), needy & backbone.slots);
        if coverage.lacking(needy).is_empty() {
            return;
        }
        let wait = wait.least + self.outside.jitter(wait.jitter);
        let departure = self.state.depart_after(self.outside.now(), wait);
        (self.state.waiting).push_back(Waiting {
            packet,
            needy,
            coverage,
        });
        self.outside.schedule(departure, Task::SecondLook);
    }

    pub fn count_later_copy(&mut self, packet: Packet, arrival: Arrival) {
        let backbone = self.backbone();
        let mut waiting = self.state.waiting.iter_mut();
        if let Some(waiting) = waiting.find(|one| one.packet.stamp() == packet.stamp())
            && let Some(backbone) = backbone
        {
            waiting.coverage = waiting.coverage + judge(backbone, arrival).0;
        }
    }

    pub fn take_second_look(&mut self) -> Option<Frame> {
        let waiting = self.state.waiting.pop_front();
        let packet = waiting
            .filter(|one| !one.coverage.lacking(one.needy).is_empty())?
            .packet;
        if !self.is_within_budget(packet) {
            self.refuse(packet);
            return None;
        }
        Some(Frame { packet, to: None })
    }
}
