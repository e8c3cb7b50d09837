//! Sets the pace of Hellos, by how fast the links change and how much they lose.

use crate::protocol::link::CROWD;
use crate::protocol::node::Node;

/// A Hello is due when the usual signal has moved by this many dB, which is about one step of a reading.
const DB_PER_HELLO: f64 = 0.9;
/// In Hello intervals: the time between the Hellos that arrive, while nothing moves.
const STILL_STRETCH: f64 = 4.0;
/// However many are lost, Hellos are this many intervals apart while nothing moves.
const LOSSY_STRETCH: f64 = 2.5;
/// The time between Hellos grows by at most this factor from one to the next.
const STRETCH_GROWTH: f64 = 2.0;
/// In a crowd, the time between Hellos grows with the number of neighbours, up to this many intervals.
const CROWD_STRETCH: f64 = 1.7;

/// The Hello intervals until the next Hello. `last` is what it was for the one before.
pub fn stretch(node: &Node, last: f64) -> f64 {
    let drift = node.neighbors.radio.drift.unwrap_or(0.0);
    let by_motion = DB_PER_HELLO / (drift * node.settings.hello_interval.as_secs_f64());
    let alive = node
        .neighbors
        .iter()
        .filter(|(_, one)| one.is_alive(node.now));
    let by_crowd = (alive.count() as f64 / CROWD).min(CROWD_STRETCH);
    let longest = (STILL_STRETCH * node.usual_delivery()).max(LOSSY_STRETCH);
    (by_motion.max(by_crowd).min(last * STRETCH_GROWTH)).clamp(1.0, longest)
}
