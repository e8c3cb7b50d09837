//! What it costs to get a packet across a link, in microseconds on the air.

use std::time::Duration;

use super::{Channel, Neighbor};
use crate::protocol::load::Load;
use crate::protocol::node::Node;
use crate::protocol::{Link, Settings};

/// What a link that seems not to work at all is taken to deliver. It keeps prices finite.
const LEAST_DELIVERY: f64 = 0.05;
/// What a link's signal says of its delivery counts as much as this many Hellos.
const PRIOR_WEIGHT: f64 = 8.0;
/// Under Rayleigh fading, about this share of frames arrives when the mean signal is at the edge of
/// range, and this much more for each dB above it, within these bounds.
const DELIVERY_AT_EDGE: f64 = 0.38;
const DELIVERY_PER_DB: f64 = 0.075;
const PRIOR_BOUNDS: (f64, f64) = (0.1, 0.99);
/// On a steady channel Hellos are lost to collisions, which say little of one link against another,
/// so only one in so many counts.
const STEADY_DISCOUNT: f64 = 10.0;
/// A link is about to fail if it will have fewer dB than this over the edge of range.
const FAILING_MARGIN: f64 = 1.0;
/// Under fading, the extra attempts of a unicast frame on a link with no margin beyond its rate's.
const FADING_RETRIES: f64 = 2.0;
/// In microseconds: 802.11b's long preamble, and 802.11a's with its service bits and tail.
const DSSS_PREAMBLE: f64 = 192.0;
const OFDM_PREAMBLE: f64 = 22.0;
/// In Mb/s: 802.11b's fastest rate, and the fastest at which OFDM acknowledgements are sent.
const FASTEST_DSSS: f64 = 11.0;
const FASTEST_ACKNOWLEDGEMENT: f64 = 24.0;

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
    let preamble = if is_dsss {
        DSSS_PREAMBLE
    } else {
        OFDM_PREAMBLE
    };
    preamble + 8.0 * octets / megabits
}

/// In Mb/s.
fn broadcast_rate(node: &Node) -> f64 {
    node.channel_capacity().as_f64() / 1e6
}

pub fn broadcast_airtime(node: &Node, ip_length: u64) -> f64 {
    let megabits = broadcast_rate(node);
    frame(ip_length, megabits, megabits < RATES[0].1)
}

impl Node {
    /// Whether the channel would be busy even without the flow whose load is `own`.
    pub fn is_busy_besides(&self, own: &Load) -> bool {
        self.load.busy_besides(own, self.now) > self.settings.adaptive.busy_share
    }

    pub fn is_fading(&self) -> bool {
        self.neighbors.channel() == Channel::Fading
    }

    /// Whether the link's signal is about to fall out of range. Under fading that cannot be told.
    pub fn is_failing(&self, link: Link) -> bool {
        let margin = self.neighbors.get(link).and_then(|one| one.margin(self));
        !self.is_fading() && margin.is_some_and(|margin| margin < FAILING_MARGIN)
    }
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
        let prior = self.margin(node).map_or(1.0, |margin| {
            (DELIVERY_AT_EDGE + DELIVERY_PER_DB * margin).clamp(PRIOR_BOUNDS.0, PRIOR_BOUNDS.1)
        });
        let Some(hello) = &self.hello else {
            // It may well not hear us.
            return prior / 2.0;
        };
        let Some(hears_us) = hello.hears_us else {
            return LEAST_DELIVERY;
        };
        let (arrived, sent) = hello.history.counts();
        // Hellos that are overdue were lost.
        let overdue = (f64::from(Settings::HELLOS_TO_OUTLAST)
            * (node.now - hello.at).div_duration_f64(hello.validity.max(Duration::from_millis(1)))
            - 1.0)
            .floor();
        let sent = sent + overdue.max(0.0);
        let delivery =
            (arrived + hears_us * sent + PRIOR_WEIGHT * prior) / (2.0 * sent + PRIOR_WEIGHT);
        match node.neighbors.channel() {
            Channel::Steady => 1.0 - (1.0 - delivery) / STEADY_DISCOUNT,
            _ => delivery.max(LEAST_DELIVERY),
        }
    }

    /// With retries. Rate control leaves too little margin to ride out fading, until it runs out of rates.
    pub fn unicast_cost(&self, node: &Node, ip_length: u64) -> f64 {
        let spare = self
            .margin(node)
            .map_or(0.0, |margin| (margin - RATES[RATES.len() - 1].0).max(0.0));
        let fades = if node.is_fading() {
            FADING_RETRIES * 10f64.powf(-spare / 10.0)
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
        let is_dsss = base < RATES[0].1 && megabits <= FASTEST_DSSS;
        frame(ip_length, megabits, is_dsss)
            + frame_of(
                ACKNOWLEDGEMENT,
                megabits.min(if is_dsss {
                    base
                } else {
                    FASTEST_ACKNOWLEDGEMENT
                }),
                is_dsss,
            )
    }
}
