//! What it costs to get a packet across a link, in microseconds on the air.

use super::Node;
use crate::protocol::link::Estimate;
use crate::protocol::link::rates::{FASTEST_DSSS, SLOWEST_OFDM};

/// An IP length, for what a node has to judge without seeing the flow.
pub const USUAL_PACKET: u64 = 540;
/// The default waits suit a channel on which a usual packet takes up to this many µs.
const USUAL_AIRTIME: f64 = 800.0;
/// Any longer, and a packet's waits would add up to more than the sieve remembers.
const MOST_SLOWNESS: f64 = 8.0;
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

/// How many times as long a usual packet takes to broadcast as on the channel that the default waits
/// suit, or 1 if it takes less.
pub fn slowness(node: &Node) -> f64 {
    (broadcast_airtime(node, USUAL_PACKET) / USUAL_AIRTIME).clamp(1.0, MOST_SLOWNESS)
}

/// One attempt, with its acknowledgement. Frames that queue up may be aggregated, and take less.
pub fn unicast_airtime(node: &Node, link: Estimate<'_>, ip_length: u64) -> f64 {
    let (rates, base) = (&node.neighbors.rates, broadcast_rate(node));
    let read = link
        .neighbor
        .reading
        .bit_rate
        .map(|rate| rate.as_f64() / 1e6);
    let megabits = rates.expected(node.rate_margin(link), read, base);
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
