//! Gives the relays of a flow their turns, so that those hidden from each other do not collide.
//!
//! A turn is the time that a relay waits before it passes a packet on. Each relay tells its upstream
//! how long its branch takes to pass a packet on, and the upstream has each child wait for the
//! branches before it.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use super::USUAL_PACKET;
use super::branches::{Child, Children};
use crate::protocol::engines::odmrp::Context;
use crate::protocol::node::airtime::{broadcast_airtime, unicast_airtime};
use crate::protocol::{Link, Wait};
use crate::wire::{Branch, Service, Ticks};

/// DIFS and the mean backoff, in microseconds.
const CONTENTION: f64 = 100.0;
/// In microseconds. Only a rate that is misread gives a longer frame.
const LONGEST_FRAME: f64 = 1e6;
/// A branch that has run for this many broadcasts has moved out of its siblings' way.
const LONGEST_TURN: u32 = 2;
/// Turns are cut to this share of their length: a packet that takes long to spread meets the next flow's.
const TURN_SHARE: f64 = 0.7;
/// A change in a turn of no more than this is not worth a message.
const TOLERANCE: Ticks = Ticks(5);
/// Frames that are longer than this outlast the turns, and the relays that they hold up would then
/// start together. Those relays draw a random wait from the rest of the frame's time.
const SHORT_FRAME: Duration = Duration::from_millis(1);
/// A turn's random part is at least one in so many parts of `data-jitter`, to part equal turns.
const LEAST_JITTER_PARTS: u32 = 50;
/// A relay waits for at most this many more packets of a burst.
const LONGEST_BURST: f64 = 16.0;

/// Of a broadcast, or of a unicast frame `to` a neighbour.
fn frame_time(cx: &Context<'_>, to: Option<Link>) -> Duration {
    let size = cx.route().traffic.packet_size.unwrap_or(USUAL_PACKET);
    let airtime = match to.and_then(|link| cx.node.estimate(link)) {
        Some(link) => unicast_airtime(cx.node, link, size),
        None => broadcast_airtime(cx.node, size),
    };
    Duration::from_micros((airtime + CONTENTION).min(LONGEST_FRAME) as u64)
}

/// The children to name, in the order of their turns. Short branches go first, and so hold the
/// others up least.
fn in_order(children: &Children) -> Vec<(&Link, &Child)> {
    let mut named: Vec<_> = children.iter().filter(|(_, one)| !one.has_left).collect();
    if named.len() > Branch::MAX_SERVED {
        // The latest to ask are the ones that wait to be named.
        named.sort_by_key(|(_, child)| Reverse(child.asked_at));
        named.truncate(Branch::MAX_SERVED);
    }
    named.sort_by_key(|(_, child)| child.branch_time);
    named
}

/// This node's branch with its children's turns, if it sends each packet in frames to `unicast`.
pub fn assign(cx: &Context<'_>, children: &Children, unicast: &[Link]) -> Branch {
    let broadcast = frame_time(cx, None);
    let sending_time = |frames: &[Link]| frames.iter().map(|to| frame_time(cx, Some(*to))).sum();
    let own = match cx.route().downstream.len() {
        0 => Duration::ZERO,
        _ if unicast.is_empty() => broadcast,
        _ => sending_time(unicast),
    };
    let mut time = own;
    let mut served = Vec::new();
    for (link, child) in in_order(children) {
        let position = unicast.iter().position(|target| target == link);
        let arrival = position.map_or(own, |position| sending_time(&unicast[..=position]));
        let service = Service {
            unicast: position.is_some(),
            wait: (time - arrival).mul_f64(TURN_SHARE).into(),
        };
        served.push((link.address, service));
        if !child.is_helped {
            time += child.branch_time.min(LONGEST_TURN * broadcast);
        }
    }
    Branch {
        time: time.into(),
        served,
    }
}

/// The wait of the packets that this node relays, if its upstream gives it `service`.
pub fn wait(cx: &Context<'_>, service: Option<Service>) -> Wait {
    let (jitter, traffic) = (cx.node.settings.data_jitter, &cx.route().traffic);
    // Over a lossy link a packet comes from any neighbour at any time, so a turn would mean nothing.
    let is_sound = cx.route().asked.is_none_or(|link| cx.node.is_sound(link));
    let Some(service) = service.filter(|service| is_sound || service.unicast) else {
        return Wait::up_to(jitter);
    };
    let frame = frame_time(cx, None);
    // A relay that sent a burst's first packet at once would contend with the upstream's next, and miss it.
    let rest_of_burst = if service.unicast {
        Duration::ZERO
    } else {
        frame.mul_f64((traffic.burst.round() - 1.0).clamp(0.0, LONGEST_BURST))
    };
    Wait {
        least: (Duration::from(service.wait) + rest_of_burst).min(jitter),
        jitter: (frame.saturating_sub(SHORT_FRAME)).clamp(jitter / LEAST_JITTER_PARTS, jitter),
    }
}

/// On a busy channel, the neighbours are told as soon as turns have moved from `old` to `new`.
/// Otherwise the next query tells them.
pub fn are_worth_telling(
    cx: &Context<'_>,
    children: &Children,
    old: &Branch,
    new: &Branch,
) -> bool {
    if cx.node.overload() == 0.0 {
        return false;
    }
    let differ = |a: Ticks, b: Ticks| a.0.abs_diff(b.0) > TOLERANCE.0;
    let relays = |address: IpAddr| {
        (children.iter()).any(|(link, one)| link.address == address && !one.branch_time.is_zero())
    };
    let has_moved = |(address, now): &(IpAddr, Service)| {
        let before = old.served.iter().find(|(other, _)| other == address);
        before.is_some_and(|(_, before)| {
            before.unicast != now.unicast || relays(*address) && differ(before.wait, now.wait)
        })
    };
    !cx.route().is_source() && differ(new.time, old.time) || new.served.iter().any(has_moved)
}
