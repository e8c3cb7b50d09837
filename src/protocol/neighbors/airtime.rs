//! What it costs to get a packet across a link, in microseconds on the air.

use std::time::Duration;

use super::{Channel, Neighbor};

use crate::protocol::node::Node;

const LEAST_DELIVERY: f64 = 0.05;
/// In Hellos.
const PRIOR_WEIGHT: f64 = 8.0;

/// The octets of 802.11's MAC header, LLC header and checksum, and of an acknowledgement.
const FRAME_OVERHEAD: f64 = 36.0;
const ACKNOWLEDGEMENT: f64 = 14.0;
/// The OFDM rates in Mb/s, by the dB over the edge of range that they need with 3 dB to spare
/// (IEEE 802.11-2020 table 17-18).
const RATES: [(f64, f64); 8] = [
    (3.0, 6.0),
    (4.0, 9.0),
    (6.0, 12.0),
    (8.0, 18.0),
    (11.0, 24.0),
    (15.0, 36.0),
    (19.0, 48.0),
    (20.0, 54.0),
];

fn frame(ip_length: u64, megabits: f64, is_dsss: bool) -> f64 {
    frame_of(ip_length as f64 + FRAME_OVERHEAD, megabits, is_dsss)
}

fn frame_of(octets: f64, megabits: f64, is_dsss: bool) -> f64 {
    let preamble = if is_dsss { 192.0 } else { 22.0 };
    preamble + 8.0 * octets / megabits
}

/// In Mb/s. A radio may read faster than it broadcasts, since its reading is of unicast frames.
fn broadcast_rate(node: &Node) -> f64 {
    node.channel_capacity()
        .min(node.settings.channel_capacity)
        .as_f64()
        / 1e6
}

pub fn broadcast_airtime(node: &Node, ip_length: u64) -> f64 {
    let megabits = broadcast_rate(node);
    frame(ip_length, megabits, megabits < RATES[0].1)
}

impl Neighbor {
    /// The dB by which its signal will be over the edge of range shortly.
    pub fn margin(&self, node: &Node) -> Option<f64> {
        let signal = match node.neighbors.channel() {
            Channel::Fading => self.signal.mean()?,
            _ => self.signal.expected(
                node.now + node.settings.adaptive.horizon,
                node.neighbors.usual_fall,
            )?,
        };
        Some(signal - f64::from(node.settings.prediction.threshold.0))
    }

    /// The share of broadcast frames that cross the link, as the mean of both ways.
    pub fn delivery(&self, node: &Node) -> f64 {
        // A short history says little, so what the signal would give under fading counts as more Hellos.
        let prior = self
            .margin(node)
            .map_or(1.0, |margin| (0.38 + 0.075 * margin).clamp(0.1, 0.99));
        let Some(hello) = &self.hello else {
            return prior / 2.0;
        };
        let Some(hears_us) = hello.hears_us else {
            return LEAST_DELIVERY;
        };
        let (arrived, sent) = hello.history.counts();
        // Hellos come about five to a validity time, and those that are overdue were lost.
        let overdue = (5.0
            * (node.now - hello.at).div_duration_f64(hello.validity.max(Duration::from_millis(1)))
            - 1.0)
            .floor();
        let sent = sent + overdue.max(0.0);
        let delivery =
            (arrived + hears_us * sent + PRIOR_WEIGHT * prior) / (2.0 * sent + PRIOR_WEIGHT);
        match node.neighbors.channel() {
            // Hellos are then lost to collisions, which say little of one link against another.
            Channel::Steady => 1.0 - (1.0 - delivery) / 10.0,
            _ => delivery.max(LEAST_DELIVERY),
        }
    }

    /// With retries. Rate control leaves too little margin to ride out fading, until it runs out of rates.
    pub fn unicast_cost(&self, node: &Node, ip_length: u64) -> f64 {
        let spare = self
            .margin(node)
            .map_or(0.0, |margin| (margin - RATES[RATES.len() - 1].0).max(0.0));
        let fades = if node.neighbors.channel() == Channel::Fading {
            2.0 * 10f64.powf(-spare / 10.0)
        } else {
            0.0
        };
        self.unicast_airtime(node, ip_length) * (1.0 + fades) / self.delivery(node)
    }

    /// One attempt.
    pub fn unicast_airtime(&self, node: &Node, ip_length: u64) -> f64 {
        let by_signal = self.margin(node).map(|margin| {
            let faster = RATES.partition_point(|(needs, _)| *needs <= margin);
            match (
                RATES[faster.saturating_sub(1)],
                RATES.get(faster).filter(|_| faster > 0),
            ) {
                ((from, slow), Some((to, fast))) => {
                    slow + (fast - slow) * (margin - from) / (to - from)
                }
                ((_, rate), None) => rate,
            }
        });
        let base = broadcast_rate(node);
        let read = self.reading.bit_rate.map(|rate| rate.as_f64() / 1e6);
        let megabits = match (by_signal.filter(|_| base >= RATES[0].1), read) {
            // Rate control may never have tried this link.
            (Some(hoped), Some(read)) if read <= base => (hoped * read).sqrt(),
            (Some(hoped), Some(read)) => hoped.min(read),
            (hoped, read) => hoped.or(read).unwrap_or(base),
        }
        .max(base);
        let is_dsss = base < RATES[0].1 && megabits <= 11.0;
        frame(ip_length, megabits, is_dsss)
            + frame_of(
                ACKNOWLEDGEMENT,
                megabits.min(if is_dsss { base } else { 24.0 }),
                is_dsss,
            )
    }
}
