//! What the data path's counters say of one flow.

use std::time::Duration;

use super::Node;
use super::airtime::{broadcast_airtime, slowness};
use super::load::{Load, SHORT_MEMORY};
use crate::protocol::{FlowCounters, FrameSize, HopCounters, Link, Time};

/// A neighbour counts as sending the flow if it sent a copy within this many of the usual gaps.
const RECENT_GAPS: u32 = 4;
/// A flow is silent after as many of its usual gaps as its links would lose in a row with only this
/// chance, within these bounds.
const IMPROBABLE: f64 = 0.005;
const SILENT_GAPS: (f64, f64) = (2.5, 6.0);
/// In `data-jitter`s: by how much one packet's waits along its way may exceed the last one's.
const UNEVEN_WAITS: f64 = 4.0;
/// The usual gap moves by one part in so many toward a longer or a shorter one. It rises faster
/// than it falls, so that a bursty flow's pauses are not taken for faults.
const GAP_RISE: u32 = 4;
const GAP_FALL: u32 = 8;
/// One long pause counts as at most twice the usual gap and this much more.
const GAP_SLACK: Duration = Duration::from_millis(10);
/// In sample intervals. Counters show no gap shorter than a sample, so where several packets have come
/// within this, their gap is taken to be half of it.
const DENSE_GAP: f64 = 1.25;
/// The weight of one sample in the size of a flow's bursts.
const BURST_GAIN: f64 = 0.25;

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
    pub load: Load,
    in_this_round: u64,
    pub in_last_round: u64,
}

pub struct NewPackets {
    pub packets: u64,
    /// What broadcasting each of them once takes.
    pub airtime: Duration,
}

impl Traffic {
    /// The neighbours that were heard to send any of the last few packets.
    pub fn recent_hops(&self) -> impl Iterator<Item = Link> {
        let lately = RECENT_GAPS * self.gap.unwrap_or_default();
        self.hops
            .iter()
            .filter(move |hop| self.last_packet - hop.last_copy <= lately)
            .map(|hop| hop.link)
    }

    /// A flow of which nothing has come may be one whose frames are too large for its link.
    pub fn frame_size(&self) -> FrameSize {
        self.packet_size.map_or(FrameSize::Large, FrameSize::of)
    }

    /// When the flow counts as silent, if no packet has been counted by then.
    pub fn silent_at(&self, node: &Node) -> Option<Time> {
        let loss = node
            .chance_of_loss(self.recent_hops())
            .clamp(IMPROBABLE, 1.0 - IMPROBABLE);
        let gaps = IMPROBABLE.log(loss).clamp(SILENT_GAPS.0, SILENT_GAPS.1);
        // On a slow channel, the relays' longer waits make the gaps uneven.
        let waits = node
            .settings
            .data_jitter
            .mul_f64(UNEVEN_WAITS * (slowness(node) - 1.0));
        Some(self.last_packet + self.gap?.mul_f64(gaps) + waits + node.sample_interval)
    }

    fn airtime(&self, node: &Node, packets: u64) -> Duration {
        let each = broadcast_airtime(node, self.packet_size.unwrap_or(0));
        Duration::try_from_secs_f64(packets as f64 * each / 1e6).unwrap_or_default()
    }

    /// So many packets since the last have turned out to be missing. Only the recent ones tell of the load.
    pub fn miss(&mut self, node: &mut Node, packets: u64) {
        let silence = (node.now - self.last_packet).max(SHORT_MEMORY);
        let airtime = self
            .airtime(node, packets)
            .mul_f64(SHORT_MEMORY.div_duration_f64(silence));
        self.load.count_offered(node.now, airtime);
        node.load.count_offered(node.now, airtime);
    }

    /// One of them has come. It was counted as offered when it was missed.
    pub fn recover(&mut self, node: &mut Node) {
        let airtime = self.airtime(node, 1);
        self.load.discount_repaired(airtime);
        node.load.discount_repaired(airtime);
    }

    pub fn start_round(&mut self) {
        self.in_last_round = std::mem::take(&mut self.in_this_round);
    }

    /// Gives the packets that are new, if any are.
    pub fn update(&mut self, node: &Node, counters: &FlowCounters) -> Option<NewPackets> {
        let new = (counters.packets.checked_sub(self.packets)).unwrap_or(counters.packets);
        if new > 0 && self.packets > 0 {
            let gap = counters.last_packet - self.last_packet;
            // Packets are known to have come together only if a whole sample before them was empty.
            let burst = if gap > 2 * node.sample_interval {
                new
            } else {
                1
            };
            self.burst += (burst as f64 - self.burst) * BURST_GAIN;
            let is_dense = new > 1 && gap <= node.sample_interval.mul_f64(DENSE_GAP);
            let gap = if is_dense { gap / 2 } else { gap };
            let old = self.gap.unwrap_or(gap);
            self.gap = Some(if gap > old {
                old + (gap - old).min(old + GAP_SLACK) / GAP_RISE
            } else {
                old - (old - gap) / GAP_FALL
            });
        }
        self.in_this_round += new;
        (self.packets, self.last_packet) = (counters.packets, counters.last_packet);
        self.hops.clone_from(&counters.hops);
        self.packet_size = counters.bytes.checked_div(counters.packets);
        let airtime = self.airtime(node, new);
        self.load.count(node.now, airtime);
        (new > 0).then_some(NewPackets {
            packets: new,
            airtime,
        })
    }
}
