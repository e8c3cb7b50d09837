//! What the data path's counters say of one flow.

use std::time::Duration;

use super::Context;
use crate::protocol::neighbors::broadcast_airtime;
use crate::protocol::{FlowCounters, HopCounters, Link, Time};

/// Packets over which the upstream's loss is measured.
const LOSS_BATCH: u64 = 20;

#[derive(Debug, Default)]
pub struct Traffic {
    /// The data path's total.
    pub packets: u64,
    pub last_packet: Time,
    /// The usual time between packets, or between bursts of them.
    pub gap: Option<Duration>,
    /// How many packets come together, as the fragments of a datagram do. Known only of slow flows.
    pub burst: f64,
    /// The mean IP length.
    pub packet_size: Option<u64>,
    pub hops: Vec<HopCounters>,
    in_this_round: u64,
    pub in_last_round: u64,
    /// The upstream, its copies and our packets when the current batch began.
    batch: Option<(Link, u64, u64)>,
}

impl Traffic {
    /// The neighbours that were heard to send any of the last few packets.
    pub fn recent_hops(&self) -> impl Iterator<Item = Link> {
        let lately = 4 * self.gap.unwrap_or_default();
        self.hops
            .iter()
            .filter(move |hop| self.last_packet - hop.last_copy <= lately)
            .map(|hop| hop.link)
    }

    pub fn start_round(&mut self) {
        self.in_last_round = std::mem::take(&mut self.in_this_round);
    }

    /// Gives how many packets are new.
    fn update(&mut self, counters: &FlowCounters, sample_interval: Duration) -> u64 {
        let new = counters
            .packets
            .checked_sub(self.packets)
            .unwrap_or(counters.packets);
        if new > 0 && self.packets > 0 {
            // It rises faster than it falls, so that a bursty flow's pauses are not taken for faults.
            let gap = counters.last_packet - self.last_packet;
            self.burst += (if gap > 2 * sample_interval {
                new as f64
            } else {
                1.0
            } - self.burst)
                / 4.0;
            let old = self.gap.unwrap_or(gap);
            self.gap = Some(if gap > old {
                old + (gap - old).min(old + Duration::from_millis(10)) / 4
            } else {
                old - (old - gap) / 8
            });
        }
        self.in_this_round += new;
        (self.packets, self.last_packet) = (counters.packets, counters.last_packet);
        self.hops.clone_from(&counters.hops);
        self.packet_size = counters.bytes.checked_div(counters.packets);
        new
    }
}

impl Context<'_> {
    pub(super) fn on_counters(&mut self, counters: &FlowCounters) {
        let new = self
            .route
            .traffic
            .update(counters, self.node.settings.sample_interval());
        if new == 0 {
            return;
        }
        let each = broadcast_airtime(self.node, self.route.traffic.packet_size.unwrap_or(0));
        self.node.load.count(
            self.node.now,
            Duration::try_from_secs_f64(new as f64 * each / 1e6).unwrap_or_default(),
        );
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

    /// When the flow counts as silent, if no packet has been counted by then.
    pub(super) fn silent_at(&self, gap: Duration) -> Time {
        self.route.traffic.last_packet
            + gap.mul_f64(self.tactics().patience)
            + self.node.settings.sample_interval()
    }

    pub(super) fn is_flowing(&self) -> bool {
        self.route
            .traffic
            .gap
            .is_some_and(|gap| self.silent_at(gap) > self.node.now)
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
