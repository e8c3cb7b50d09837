//! Keeps a group within its `rate-limit`, a flow within its share of an overloaded channel, and a node within the backbone's budgets.
//!
//! A datagram is of no use without all its fragments, so the first fragment decides for the rest.

use std::time::Duration;

use super::{Outside, Packet, Passage};
use crate::protocol::data_path::{
    BACKBONE_ENTRY_BURST, BACKBONE_RELAY_BURST, ENTRY_BURST, OVERDRAFT, RELAY_BURST, SHARE_BURST,
};
use crate::protocol::{BitRate, Time};

/// A token bucket, kept as the time until which its rate is spent.
#[derive(Default, Clone, Copy)]
pub struct Allowance(Time);

impl Allowance {
    /// `cost` gives the time that so many bytes take.
    fn admits(self, packet: Packet, limit: Time, cost: impl Fn(u64) -> Duration) -> bool {
        self.0 <= limit + cost(OVERDRAFT * u64::from(packet.is_later_fragment()))
    }

    fn charge(&mut self, now: Time, cost: Duration) {
        self.0 = self.0.max(now) + cost;
    }
}

fn time_of(bytes: u64, rate: BitRate) -> Duration {
    Duration::from_secs_f64(8.0 * bytes as f64 / rate.as_f64().max(1.0))
}

impl<O: Outside> Passage<'_, O> {
    fn is_spoilt(&self, packet: Packet) -> bool {
        packet.is_later_fragment() && self.state.refused == packet.datagram()
    }

    /// The rest of the packet's datagram is dropped too.
    pub fn refuse(&mut self, packet: Packet) {
        self.state.dropped += 1;
        self.state.refused = packet.datagram().or(self.state.refused);
        if self.state.enters_here {
            self.take_back_number(packet);
        }
    }

    /// How far ahead of a limit the flow may run.
    fn limit(&self, on_entry: Duration, on_relay: Duration) -> Time {
        self.outside.now()
            + if self.state.enters_here {
                on_entry
            } else {
                on_relay
            }
    }

    /// If so, the packet is charged.
    pub fn is_within_share(&mut self, packet: Packet) -> bool {
        let Some(rate) = self.state.limit.filter(|_| self.state.enters_here) else {
            return true;
        };
        let (now, cost) = (self.outside.now(), |bytes| time_of(bytes, rate));
        let is_within =
            !self.is_spoilt(packet) && self.state.share.admits(packet, now + SHARE_BURST, cost);
        if is_within {
            self.state.share.charge(now, cost(packet.length.into()));
        }
        is_within
    }

    /// If so, the packet is charged.
    pub fn is_within_cap(&mut self, packet: Packet) -> bool {
        let Some(rate) = self.state.policy.rate_limit else {
            return true;
        };
        let cost = |bytes| time_of(bytes, rate);
        let (limit, is_spoilt) = (self.limit(ENTRY_BURST, RELAY_BURST), self.is_spoilt(packet));
        let cap = self.caps.entry(self.flow.group).or_default();
        let is_within = !is_spoilt && cap.admits(packet, limit, cost);
        if is_within {
            cap.charge(self.outside.now(), cost(packet.length.into()));
        }
        is_within
    }

    /// If so, the packet is charged.
    pub fn is_within_budget(&mut self, packet: Packet) -> bool {
        let Some(budget) = self.backbone().map(|backbone| backbone.budget) else {
            return true;
        };
        let cost =
            |of_byte: u32| move |bytes: u64| Duration::from_nanos(bytes * u64::from(of_byte));
        let (flow_cost, total_cost) = (cost(budget.flow_cost), cost(budget.total_cost));
        let limit = self.limit(BACKBONE_ENTRY_BURST, BACKBONE_RELAY_BURST);
        let is_within = !self.is_spoilt(packet)
            && self.budget.admits(packet, limit, total_cost)
            && self.state.budget.admits(packet, limit, flow_cost);
        if is_within {
            let bytes = u64::from(packet.length) + u64::from(budget.overhead);
            self.budget.charge(self.outside.now(), total_cost(bytes));
            (self.state.budget).charge(self.outside.now(), flow_cost(bytes));
        }
        is_within
    }
}
