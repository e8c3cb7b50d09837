//! What the data path's counters say of one flow.

use std::time::Duration;

use super::Context;
use crate::protocol::{FlowCounters, Link, Time};

/// Packets over which the upstream's loss is measured.
const LOSS_BATCH: u64 = 20;

#[derive(Debug, Default)]
pub struct Traffic {
    /// The data path's total.
    pub packets: u64,
    pub last_packet: Time,
    /// The usual time between packets, or between bursts of them.
    pub gap: Option<Duration>,
    /// The mean IP length.
    pub packet_size: Option<u64>,
    in_this_round: u64,
    pub in_last_round: u64,
    /// The upstream, its copies and our packets when the current batch began.
    batch: Option<(Link, u64, u64)>,
}

impl Traffic {
    pub fn start_round(&mut self) {
        self.in_last_round = std::mem::take(&mut self.in_this_round);
    }

    /// Whether there were new packets.
    fn update(&mut self, counters: &FlowCounters) -> bool {
        let new = counters
            .packets
            .checked_sub(self.packets)
            .unwrap_or(counters.packets);
        if new > 0 && self.packets > 0 {
            // It rises faster than it falls, so that a bursty flow's pauses are not taken for faults.
            let gap = counters.last_packet - self.last_packet;
            let old = self.gap.unwrap_or(gap);
            self.gap = Some(if gap > old {
                old + (gap - old).min(old + Duration::from_millis(10)) / 4
            } else {
                old - (old - gap) / 8
            });
        }
        self.in_this_round += new;
        (self.packets, self.last_packet) = (counters.packets, counters.last_packet);
        self.packet_size = counters.bytes.checked_div(counters.packets);
        new > 0
    }
}

impl Context<'_> {
    pub(super) fn on_counters(&mut self, counters: &FlowCounters) {
        if !self.route.traffic.update(counters) {
            return;
        }
        if self.route.source.is_some() {
            self.route.expires = self
                .route
                .expires
                .max(counters.last_packet + self.node.settings.source_timeout);
        } else if self.is_active() {
            self.measure_loss(counters);
            self.watch_silence();
        }
    }

    fn measure_loss(&mut self, counters: &FlowCounters) {
        let Some(link) = self.route.asked else { return };
        let Some(copies) = counters
            .hops
            .iter()
            .find(|hop| hop.link == link)
            .map(|hop| hop.copies)
        else {
            return;
        };
        let batch = &mut self.route.traffic.batch;
        match *batch {
            Some((old, old_copies, old_packets))
                if old == link && copies >= old_copies && counters.packets >= old_packets =>
            {
                if counters.packets - old_packets < LOSS_BATCH {
                    return;
                }
                if let Some(neighbor) = self.node.neighbors.get_mut(link) {
                    neighbor.count_data(copies - old_copies, counters.packets - old_packets);
                }
            }
            _ => {}
        }
        *batch = Some((link, copies, counters.packets));
    }
}
