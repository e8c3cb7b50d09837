//! What the data path's counters say of one flow.

use std::time::Duration;

use super::context::Context;
use super::events::Odmrp;
use crate::protocol::neighbors::broadcast_airtime;
use crate::protocol::{FlowCounters, HopCounters, Link, Time};

/// Packets over which the upstream's loss is measured.
const LOSS_BATCH: u64 = 20;
/// A neighbour counts as sending the flow if it sent a copy within this many of the usual gaps.
const RECENT_GAPS: u32 = 4;
/// A flow is silent after this many of its usual gaps: two packets in a row are seldom lost by chance.
const SILENT_GAPS: f64 = 2.5;
/// Under fading they often are.
const SILENT_GAPS_UNDER_FADING: f64 = 5.0;
/// The usual gap moves by one part in so many toward a longer or a shorter one. It rises faster
/// than it falls, so that a bursty flow's pauses are not taken for faults.
const GAP_RISE: u32 = 4;
const GAP_FALL: u32 = 8;
/// One long pause counts as at most twice the usual gap and this much more.
const GAP_SLACK: Duration = Duration::from_millis(10);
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
    in_this_round: u64,
    pub in_last_round: u64,
    batch: Option<Batch>,
}

/// The counts at the start of a batch of packets.
#[derive(Debug, Clone, Copy)]
struct Batch {
    upstream: Link,
    copies: u64,
    packets: u64,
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

    pub(super) fn start_round(&mut self) {
        self.in_last_round = std::mem::take(&mut self.in_this_round);
    }

    /// Gives how many packets are new.
    fn update(&mut self, counters: &FlowCounters, sample_interval: Duration) -> u64 {
        let new = (counters.packets.checked_sub(self.packets)).unwrap_or(counters.packets);
        if new > 0 && self.packets > 0 {
            let gap = counters.last_packet - self.last_packet;
            // Packets are known to have come together only if a whole sample before them was empty.
            let burst = if gap > 2 * sample_interval { new } else { 1 };
            self.burst += (burst as f64 - self.burst) * BURST_GAIN;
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
        new
    }
}

impl Odmrp<'_> {
    pub(super) fn on_counters(&mut self, counters: &FlowCounters) {
        let cx = &mut self.cx;
        let new = (cx.route.traffic).update(counters, cx.node.sample_interval);
        if new == 0 {
            return;
        }
        let each = broadcast_airtime(cx.node, cx.route.traffic.packet_size.unwrap_or(0));
        let airtime = Duration::try_from_secs_f64(new as f64 * each / 1e6).unwrap_or_default();
        cx.node.load.count(cx.node.now, airtime);
        if cx.route.is_source() {
            let silent_at = counters.last_packet + cx.node.settings.source_timeout;
            cx.route.expires = cx.route.expires.max(silent_at);
        } else if cx.is_active() {
            cx.measure_loss(counters);
            for repair in &mut self.strategies.repairs {
                repair.on_packets(cx);
            }
        }
    }
}

impl Context<'_> {
    /// When the flow counts as silent, if no packet has been counted by then.
    pub fn silent_at(&self) -> Option<Time> {
        let gaps = if self.node.is_fading() {
            SILENT_GAPS_UNDER_FADING
        } else {
            SILENT_GAPS
        };
        let traffic = &self.route.traffic;
        Some(traffic.last_packet + traffic.gap?.mul_f64(gaps) + self.node.sample_interval)
    }

    pub fn is_flowing(&self) -> bool {
        self.silent_at().is_some_and(|at| at > self.node.now)
    }

    /// Tells the neighbour table what share of the packets the upstream's copies made up.
    fn measure_loss(&mut self, counters: &FlowCounters) {
        let from_asked = |hop: &&HopCounters| Some(hop.link) == self.route.asked;
        let Some(hop) = counters.hops.iter().find(from_asked) else {
            return;
        };
        let batch = &mut self.route.traffic.batch;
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
