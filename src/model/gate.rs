//! Decides whether a packet goes out, is held or is dropped, and sends those that go.

use super::{Arrival, Frame, Outside, Packet, Passage, Task};
use crate::protocol::data_path::LONGEST_HOLD;
use crate::protocol::{Family, Forwarding, Gate, Time};

impl<O: Outside> Passage<'_, O> {
    fn has_own_rule(&self) -> bool {
        self.state.policy.flood || self.rules.flows.contains_key(&self.flow)
    }

    /// `None` holds the packets that enter here, and drops the others.
    fn rule(&self) -> Option<Forwarding> {
        let has_others = self.rules.others[Family::of(self.flow.group) as usize].is_some();
        let rule =
            (self.rules).for_relay(self.flow, &self.state.policy, self.outside.settings())?;
        let must_wait = !has_others || rule.second_look.is_some() && !self.state.held.is_empty();
        (!self.state.enters_here || self.has_own_rule() || !must_wait).then_some(rule)
    }

    fn gate(&self, rule: Option<&Forwarding>) -> Gate {
        match rule {
            Some(rule) => rule.gate,
            None if self.state.enters_here => Gate::Hold,
            None => Gate::Shut,
        }
    }

    /// `arrival` is `None` for a packet that enters here. True if that is held for want of a rule.
    pub fn pass_gate(&mut self, packet: Packet, arrival: Option<Arrival>) -> bool {
        let rule = self.rule();
        let mut gate = self.gate(rule.as_ref());
        if gate == Gate::Shut && arrival.is_none() {
            self.take_back_number(packet);
        }
        if gate != Gate::Shut && !(self.is_within_share(packet) && self.is_within_cap(packet)) {
            self.refuse(packet);
            return false;
        }
        if arrival.is_some() {
            self.keep(packet);
        }
        if gate == Gate::Shut {
            return false;
        }
        self.drop_stale();
        let looking = rule.as_ref().filter(|_| gate == Gate::Open);
        if let Some((rule, needy)) = looking.and_then(|rule| Some((rule, rule.second_look?))) {
            // Behind held packets it takes no second look.
            if let Some(arrival) = arrival.filter(|_| self.state.held.is_empty()) {
                if !rule.interfaces.is_empty() {
                    self.push(packet, rule);
                    self.await_second_look(packet, arrival, needy);
                }
                return false;
            }
            if !self.is_within_budget(packet) {
                if arrival.is_some() || self.has_own_rule() {
                    self.refuse(packet);
                    return false;
                }
                gate = Gate::Hold;
            }
        }
        if arrival.is_none() {
            self.keep(packet);
            self.state.progress.next = self.state.policy.repair.map(|_| packet.span().to);
        }
        if let Some(rule) = looking.filter(|_| gate == Gate::Open && self.state.held.is_empty()) {
            self.push(packet, rule);
        }
        let held = &mut self.state.held;
        let has_room = held.len() < self.outside.settings().limits.held_packets;
        match rule.filter(|_| gate == Gate::Open) {
            // With no room to wait behind the others, a packet is better out of order than lost.
            Some(rule) if held.is_empty() || !has_room => self.emit(packet, &rule),
            _ if has_room => held.push_back((packet, self.outside.now())),
            _ => *self.held_drops += 1,
        }
        gate == Gate::Hold && arrival.is_none() && !self.has_own_rule()
    }

    fn drop_stale(&mut self) {
        if !self.state.is_draining {
            let (held, now) = (&mut self.state.held, self.outside.now());
            let stale = held.partition_point(|&(_, came)| came + LONGEST_HOLD <= now);
            *self.held_drops += held.drain(..stale).count() as u64;
        }
    }

    /// The flow's rule has changed.
    pub fn follow_gate(&mut self) {
        self.drop_stale();
        match self.gate(self.rule().as_ref()) {
            Gate::Open if !self.state.held.is_empty() && !self.state.is_draining => {
                self.drain_at(self.outside.now())
            }
            Gate::Open | Gate::Hold => {}
            Gate::Shut => *self.held_drops += self.state.held.drain(..).count() as u64,
        }
    }

    fn drain_at(&mut self, at: Time) {
        self.state.is_draining = true;
        self.outside.schedule(at, Task::Drain);
    }

    pub fn drain(&mut self) {
        self.state.is_draining = false;
        let Some(rule) = self.rule().filter(|rule| rule.gate == Gate::Open) else {
            return;
        };
        let Some((packet, came)) = self.state.held.pop_front() else {
            return;
        };
        if let Some(&(_, next_came)) = self.state.held.front() {
            self.drain_at(self.outside.now() + (next_came - came) / Gate::DRAIN_SPEEDUP);
        }
        self.emit(packet, &rule);
    }

    /// Sends the unicast frames of a packet on the backbone.
    fn push(&mut self, packet: Packet, rule: &Forwarding) {
        if rule.second_look.is_some()
            && !rule.interfaces.is_empty()
            && rule.unicast.iter().all(|link| self.outside.knows(*link))
        {
            for to in rule.unicast.iter().copied().map(Some) {
                (self.outside).schedule(self.outside.now(), Task::Send(Frame { packet, to }));
            }
        }
    }

    /// Sends a packet that is through the gate: as one broadcast, or to each listed neighbour.
    fn emit(&mut self, packet: Packet, rule: &Forwarding) {
        let (now, is_on_backbone) = (self.outside.now(), rule.second_look.is_some());
        // What an application sends goes out on its own interface, whether or not anyone wants it.
        let departure = match self.state.enters_here {
            false if rule.interfaces.is_empty() => return,
            false => {
                let wait = rule.wait.least + self.outside.jitter(rule.wait.jitter);
                self.state.depart_after(now, wait)
            }
            true if is_on_backbone => {
                (self.state).depart_after(now, self.outside.jitter(rule.wait.jitter))
            }
            true => self.state.last_departure.max(now),
        };
        let is_known = rule.unicast.iter().all(|link| self.outside.knows(*link));
        let receivers = if is_known && !is_on_backbone {
            &rule.unicast[..]
        } else {
            &[]
        };
        let broadcast = receivers.is_empty().then_some(None);
        for to in receivers.iter().copied().map(Some).chain(broadcast) {
            (self.outside).schedule(departure, Task::Send(Frame { packet, to }));
        }
    }
}
