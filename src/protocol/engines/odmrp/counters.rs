//! What a route makes of the data path's counters.

use super::context::Context;
use super::events::Odmrp;
use super::source::first_session;
use crate::protocol::{FlowCounters, HopCounters, Link};

/// Packets over which the upstream's loss is measured.
const LOSS_BATCH: u64 = 20;

/// The counts at the start of a batch of packets.
#[derive(Debug, Clone, Copy)]
pub struct Batch {
    upstream: Link,
    copies: u64,
    packets: u64,
}

impl Odmrp<'_> {
    pub(super) fn on_counters(&mut self, counters: &FlowCounters) {
        let cx = &mut self.cx;
        if cx.route.is_source() && !counters.enters_here {
            // Another gateway has taken the flow over.
            cx.route.expires = cx.node.now;
            return;
        }
        let Some(new) = cx.route.traffic.update(cx.node, counters) else {
            return;
        };
        cx.node.load.count(cx.node.now, new.airtime);
        if cx.route.is_source() {
            let silent_at = counters.last_packet + cx.node.settings.source_timeout;
            cx.route.expires = cx.route.expires.max(silent_at);
        } else if counters.enters_here && counters.last_packet > cx.route.heard_at {
            // It came through another gateway until now, and that one's route is in the way.
            let session = first_session(cx.node, cx.route.flow);
            self.become_source(session);
        } else if cx.is_active() {
            cx.measure_loss(counters);
            for repair in &mut self.strategies.repairs {
                repair.on_packets(cx);
            }
        }
    }
}

impl Context<'_> {
    pub fn is_flowing(&self) -> bool {
        self.route
            .traffic
            .silent_at(self.node)
            .is_some_and(|at| at > self.node.now)
    }

    /// Tells the neighbour table what share of the packets the upstream's copies made up.
    fn measure_loss(&mut self, counters: &FlowCounters) {
        let from_asked = |hop: &&HopCounters| Some(hop.link) == self.route.asked;
        let Some(hop) = counters.hops.iter().find(from_asked) else {
            return;
        };
        let batch = &mut self.route.loss_batch;
        if let Some(start) = batch.filter(|start| start.upstream == hop.link)
            && let Some(copies) = hop.copies.checked_sub(start.copies)
            && let Some(packets) = counters.packets.checked_sub(start.packets)
        {
            if packets < LOSS_BATCH {
                return;
            }
            if let Some(neighbor) = self.node.neighbors.get_mut(hop.link) {
                neighbor.count_data(copies, packets);
            }
        }
        *batch = Some(Batch {
            upstream: hop.link,
            copies: hop.copies,
            packets: counters.packets,
        });
    }
}
