//! What the kernel path does with a packet on the backbone: counts its copies, waits, and looks again.

use rand::RngExt;

use super::World;
use super::agenda::Step;
use super::packet::{Packet, link};
use crate::protocol::data_path::{BACKBONE_ENTRY_BURST, BACKBONE_RELAY_BURST};
use crate::protocol::{Backbone, Coverage, Family, NeighborSet, Wait};
use crate::sim::{Nanos, NodeId, nanos};

/// A packet that waits for its second look.
pub struct Waiting {
    stamp: u128,
    needy: NeighborSet,
    coverage: Coverage,
}

/// How a copy came.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub sender: NodeId,
    pub is_unicast: bool,
}

impl World<'_> {
    pub(super) fn family_of(&self, flow: usize) -> Family {
        Family::of(self.traffic.flows[flow].flow.group)
    }

    fn backbone(&self, node: NodeId, flow: usize) -> Option<&Backbone> {
        self.paths[node].backbones[self.family_of(flow) as usize].as_ref()
    }

    /// Whom a copy covers, and the wait if it is the first.
    fn judge(&self, node: NodeId, flow: usize, arrival: Arrival) -> Option<(Coverage, Wait)> {
        let backbone = self.backbone(node, flow)?;
        let from = link(arrival.sender, self.family_of(flow));
        let place = (backbone.senders).binary_search_by_key(&from, |sender| sender.link);
        Some(match place.map(|place| &backbone.senders[place]) {
            Ok(one) if arrival.is_unicast => (Coverage::of(one.own, Coverage::WHOLE), one.wait),
            Ok(one) => (one.reach, one.wait),
            Err(_) => (Coverage::default(), backbone.stranger_wait),
        })
    }

    /// A first copy, of a packet that the neighbours in `needy` are to get.
    pub(super) fn await_second_look(
        &mut self,
        node: NodeId,
        packet: Packet,
        arrival: Arrival,
        needy: NeighborSet,
    ) {
        let flow = self.traffic.flow_of(packet);
        let (Some(backbone), Some((coverage, wait))) =
            (self.backbone(node, flow), self.judge(node, flow, arrival))
        else {
            return;
        };
        let needy = needy & backbone.slots;
        if coverage.lacking(needy).is_empty() {
            return;
        }
        let wait = nanos(wait.least) + self.random.random_range(0..=nanos(wait.jitter));
        let state = self.paths[node].flow(flow);
        let departure = state.depart_after(self.now, wait);
        let stamp = packet.stamp();
        (state.waiting).push_back(Waiting {
            stamp,
            needy,
            coverage,
        });
        (self.agenda).add(departure, node, Step::SecondLook { packet });
    }

    pub(super) fn count_later_copy(&mut self, node: NodeId, packet: Packet, arrival: Arrival) {
        let flow = self.traffic.flow_of(packet);
        let waiting = &self.paths[node].flow(flow).waiting;
        if let Some(place) = waiting.iter().position(|one| one.stamp == packet.stamp())
            && let Some((reach, _)) = self.judge(node, flow, arrival)
        {
            let waiting = &mut self.paths[node].flow(flow).waiting[place];
            waiting.coverage = waiting.coverage + reach;
        }
    }

    pub(super) fn take_second_look(&mut self, node: NodeId, packet: Packet) {
        let flow = self.traffic.flow_of(packet);
        let waiting = self.paths[node].flow(flow).waiting.pop_front();
        let is_needed = waiting.is_some_and(|one| !one.coverage.lacking(one.needy).is_empty());
        if is_needed && self.is_within_budget(node, packet) {
            self.paths[node].has_relayed = true;
            self.queue_data(node, packet, None);
        }
    }

    /// If so, the packet is charged to the budget.
    pub(super) fn is_within_budget(&mut self, node: NodeId, packet: Packet) -> bool {
        let flow = self.traffic.flow_of(packet);
        let Some(budget) = self.backbone(node, flow).map(|backbone| backbone.budget) else {
            return true;
        };
        let burst = if self.traffic.flows[flow].source == node {
            BACKBONE_ENTRY_BURST
        } else {
            BACKBONE_RELAY_BURST
        };
        let (now, path) = (self.now, &mut self.paths[node]);
        if path.budget_spent.max(path.flow(flow).budget_spent) > now + nanos(burst) {
            return false;
        }
        let bytes = Nanos::from(packet.length) + Nanos::from(budget.overhead);
        let charge =
            |spent: &mut Nanos, cost: u32| *spent = now.max(*spent) + bytes * Nanos::from(cost);
        charge(&mut path.budget_spent, budget.total_cost);
        charge(&mut path.flow(flow).budget_spent, budget.flow_cost);
        true
    }
}
