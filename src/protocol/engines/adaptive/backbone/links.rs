//! Grades this node's links for its Hellos, and sets the pace of those Hellos.

use std::time::Duration;

use crate::protocol::link::{CROWD, LEAST_FALL, Neighbor};
use crate::protocol::node::Node;
use crate::protocol::{Link, Settings};
use crate::wire::Grade;

/// A Hello is due when the usual signal has moved by this many dB, which is about one step of a reading.
const DB_PER_HELLO: f64 = 0.9;
/// In Hello intervals: the time between Hellos while nothing moves, and under fading, which hides motion.
const STILL_STRETCH: f64 = 4.0;
const FADING_STRETCH: f64 = 2.5;
/// The time between Hellos grows by at most this factor from one to the next.
const STRETCH_GROWTH: f64 = 2.0;
/// In a crowd, the time between Hellos grows with the number of neighbours, up to this many intervals.
const CROWD_STRETCH: f64 = 1.7;
/// A neighbour is taken for gone after this many of its times between Hellos, so one may be lost.
/// Under fading several in a row often are, and it lasts as long as its Hello says.
const SILENT_HELLOS: f64 = 2.2;
/// In dB. A signal that will be under the edge of range by less than this may only have been rounded down.
const ROUNDING: f64 = 0.5;
/// The most loss of a good, a fair and a poor link, where only lost Hellos tell of it. One in
/// sixteen may be chance.
const LOSS_BORDERS: [f64; 3] = [0.1, 0.25, 0.5];
/// The same under fading. These are far laxer, because a node then also catches many copies from
/// senders that nobody counts on.
const FADING_LOSS_BORDERS: [f64; 3] = [0.52, 0.6, 0.7];
/// A node is exposed to collisions once the channel is in use for the first of these parts of
/// `busy-share`, and until that falls under the second.
const EXPOSURE_BEGINS: f64 = 0.75;
const EXPOSURE_ENDS: f64 = 0.55;
/// The same for the time that a tree's unicast frames take, as far as a bystander can tell it.
const TREE_EXPOSURE_BEGINS: f64 = 1.0 / 6.0;
const TREE_EXPOSURE_ENDS: f64 = 0.1;

/// How fast the signal of the median neighbour moves, in dB a second. `None` without readings.
pub fn drift(node: &Node) -> Option<f64> {
    let trends = node
        .neighbors
        .iter()
        .filter_map(|(_, one)| one.signal.trend());
    let mut speeds: Vec<f64> = trends.map(f64::abs).collect();
    speeds.sort_by(f64::total_cmp);
    speeds.get(speeds.len() / 2).copied()
}

/// The Hello intervals until the next Hello. `last` is what it was for the one before.
pub fn stretch(node: &Node, last: f64) -> f64 {
    let by_motion = match drift(node) {
        _ if node.is_fading() => FADING_STRETCH,
        Some(drift) => DB_PER_HELLO / (drift * node.settings.hello_interval.as_secs_f64()),
        None => STILL_STRETCH,
    };
    let alive = node.neighbors.iter().filter(|(_, one)| is_alive(node, one));
    let by_crowd = (alive.count() as f64 / CROWD).min(CROWD_STRETCH);
    (by_motion.max(by_crowd).min(last * STRETCH_GROWTH)).clamp(1.0, STILL_STRETCH)
}

/// Whether hidden senders spoil so many frames here that one copy of a packet is not enough.
///
/// A tree's unicast frames spoil them too, though the node never counts those. Other networks' frames
/// look the same, so they matter only while `is_mixed`: slow flows share the mesh with a tree.
pub fn is_exposed(node: &Node, was_exposed: bool, is_mixed: bool) -> bool {
    let (part, tree_part) = if was_exposed {
        (EXPOSURE_ENDS, TREE_EXPOSURE_ENDS)
    } else {
        (EXPOSURE_BEGINS, TREE_EXPOSURE_BEGINS)
    };
    let busy_share = node.settings.adaptive.busy_share;
    node.load.busy(node.now) > part * busy_share
        || is_mixed && node.load.uncounted(node.now) > tree_part * busy_share
}

/// Whether a neighbour has been heard lately enough to be relied on, or relayed for.
pub fn is_alive(node: &Node, neighbor: &Neighbor) -> bool {
    neighbor.hello.as_ref().is_some_and(|hello| {
        let between_hellos = hello.validity / Settings::HELLOS_TO_OUTLAST;
        node.is_fading() || node.now - neighbor.last_heard < between_hellos.mul_f64(SILENT_HELLOS)
    })
}

/// Whether the link loses frames that its radio does not retry. A tree repeats its packets there.
pub fn is_lossy(node: &Node, link: Option<Link>) -> bool {
    (link.and_then(|link| node.neighbors.get(link))).is_some_and(|neighbor| {
        !neighbor.has_retries() && by_loss(neighbor.worst_loss(), LOSS_BORDERS) < Grade::Good
    })
}

fn by_loss(loss: f64, borders: [f64; 3]) -> Grade {
    let mut grades = [Grade::Good, Grade::Fair, Grade::Poor]
        .into_iter()
        .zip(borders);
    let within = grades.find(|(_, border)| loss < *border);
    within.map_or(Grade::Unsafe, |(grade, _)| grade)
}

fn grade(node: &Node, neighbor: &Neighbor, drift: f64, lasts: Duration) -> Grade {
    if !is_alive(node, neighbor) || neighbor.is_suspect() {
        return Grade::Unsafe;
    }
    if node.is_fading() {
        return by_loss(1.0 - neighbor.delivery(node), FADING_LOSS_BORDERS);
    }
    let Some((at, signal)) = neighbor.signal.last() else {
        return by_loss(neighbor.loss().unwrap_or(0.0), LOSS_BORDERS);
    };
    let fall = (neighbor.signal.trend()).map_or(drift, |trend| (-trend).max(LEAST_FALL * drift));
    let expected = f64::from(signal.0) - fall * (node.now + lasts - at).as_secs_f64();
    match expected - f64::from(node.settings.prediction.threshold.0) {
        0.0.. => Grade::Good,
        margin if margin >= -ROUNDING => Grade::Poor,
        _ => Grade::Unsafe,
    }
}

/// Grades every link by how it will be for the time that this Hello `lasts`.
pub fn grade_all(node: &mut Node, lasts: Duration, is_exposed: bool) {
    let best = if is_exposed { Grade::Fair } else { Grade::Good };
    let drift = drift(node).unwrap_or(0.0);
    let grades: Vec<(Link, Grade)> = (node.neighbors.iter())
        .map(|(link, neighbor)| (link, grade(node, neighbor, drift, lasts)))
        .collect();
    for (link, grade) in grades {
        if let Some(neighbor) = node.neighbors.get_mut(link) {
            neighbor.grade = Some(grade.min(best));
        }
    }
}
