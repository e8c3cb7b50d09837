//! What it costs to get a packet across a link, in microseconds on the air.

use std::time::Duration;

use super::Node;
use super::load::Load;
use crate::protocol::link::rates::{FASTEST_DSSS, FULL_MARGIN, SLOWEST_OFDM};
use crate::protocol::link::{Channel, Neighbor};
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
/// In microseconds: 802.11b's long preamble, then 802.11a's and 802.11n's with their service bits
/// and tails. Later standards, and further streams, add a few more.
const DSSS_PREAMBLE: f64 = 192.0;
const OFDM_PREAMBLE: f64 = 22.0;
const HT_PREAMBLE: f64 = 38.0;
/// The fastest rate at which OFDM acknowledgements are sent, in Mb/s.
const FASTEST_ACKNOWLEDGEMENT: f64 = 24.0;

/// The octets of 802.11's MAC header, LLC header and checksum, and of an acknowledgement.
const FRAME_OVERHEAD: f64 = 36.0;
const ACKNOWLEDGEMENT: f64 = 14.0;

fn frame(preamble: f64, octets: f64, megabits: f64) -> f64 {
    preamble + 8.0 * octets / megabits
}

/// In Mb/s.
fn broadcast_rate(node: &Node) -> f64 {
    node.channel_capacity().as_f64() / 1e6
}

pub fn broadcast_airtime(node: &Node, ip_length: u64) -> f64 {
    let megabits = broadcast_rate(node);
    let preamble = match megabits < SLOWEST_OFDM {
        true => DSSS_PREAMBLE,
        false => OFDM_PREAMBLE,
    };
    frame(preamble, ip_length as f64 + FRAME_OVERHEAD, megabits)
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
            .map_or(0.0, |margin| (margin - FULL_MARGIN).max(0.0));
        let fades = if node.is_fading() {
            FADING_RETRIES * 10f64.powf(-spare / 10.0)
        } else {
            0.0
        };
        self.unicast_airtime(node, ip_length) * (1.0 + fades) / self.delivery(node)
    }

    /// One attempt, with its acknowledgement. Frames that queue up may be aggregated, and take less.
    pub fn unicast_airtime(&self, node: &Node, ip_length: u64) -> f64 {
        let (rates, base) = (&node.neighbors.rates, broadcast_rate(node));
        let read = self.reading.bit_rate.map(|rate| rate.as_f64() / 1e6);
        let megabits = rates.expected(self.margin(node), read, base);
        let octets = ip_length as f64 + FRAME_OVERHEAD;
        if base < SLOWEST_OFDM && megabits <= FASTEST_DSSS {
            return frame(DSSS_PREAMBLE, octets, megabits)
                + frame(DSSS_PREAMBLE, ACKNOWLEDGEMENT, base);
        }
        let preamble = if rates.is_modern {
            HT_PREAMBLE
        } else {
            OFDM_PREAMBLE
        };
        frame(preamble, octets, megabits)
            + frame(
                OFDM_PREAMBLE,
                ACKNOWLEDGEMENT,
                megabits.min(FASTEST_ACKNOWLEDGEMENT),
            )
    }
}
