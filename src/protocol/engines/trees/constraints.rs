//! Equations 1 to 5 of the EMCR paper: whether a node can relay a flow, and the delay it adds.
//!
//! An MAODV tree states no needs, so every node meets them.

use std::time::Duration;

use crate::protocol::node::Node;
use crate::protocol::{BitRate, Link, Time};
use crate::wire::tree::{Constraint, Micros, Needs, Position};

/// A request or reply with its IP and UDP headers, in octets.
const CONTROL_SIZE: u16 = 100;

/// What a node would do for a flow.
#[derive(Debug, Clone, Copy, Default)]
pub struct Duty {
    /// The application sends whatever the battery holds.
    pub is_source: bool,
    /// The flow's own load is then part of what is measured.
    pub is_relaying: bool,
    pub link: Option<Link>,
}

/// Equation 1: the bandwidth available, as a running mean of the channel's idle share.
#[derive(Default)]
pub struct Gauge(Option<(Time, f64)>);

impl Gauge {
    /// In bits a second. Periods that were not looked at count as having had the present reading.
    fn available(&mut self, node: &Node) -> f64 {
        let (settings, capacity) = (&node.settings.emcr, node.channel_capacity().as_f64());
        let idle = capacity * (1.0 - node.readings.channel_busy.unwrap_or(0.0).clamp(0.0, 1.0));
        let mean = self.0.map_or(idle, |(then, mean)| {
            let periods = (node.now - then).div_duration_f64(settings.bandwidth_period);
            idle + (mean - idle) * settings.alpha.powf(periods)
        });
        self.0 = Some((node.now, mean));
        // What has been promised may not be on the air yet, and some radios tell no idle time.
        let promised = node.bandwidth_in_use.as_f64() + node.neighbors.bandwidth_in_use().as_f64();
        mean.min(capacity - promised)
    }

    /// The constraint that this node would break. Delay is the path's affair, not one node's.
    pub fn lacks(&mut self, node: &Node, needs: Needs, duty: Duty) -> Option<Constraint> {
        let lacks_bandwidth = needs.bandwidth.is_some_and(|kilobits| {
            let (need, available) = (BitRate::kbps(kilobits.into()), self.available(node));
            need > node.channel_capacity() || !duty.is_relaying && need.as_f64() > available
        });
        let lacks_power = (needs.power.zip(power(node, duty.link)))
            .is_some_and(|(percent, power)| percent > 0 && power < f64::from(percent) / 100.0);
        if lacks_bandwidth {
            Some(Constraint::Bandwidth)
        } else {
            (lacks_power && !duty.is_source).then_some(Constraint::Power)
        }
    }
}

/// Equations 2 and 3, as a share of a full battery. dⁿ/K is the path loss, which the signal shows.
fn power(node: &Node, link: Option<Link>) -> Option<f64> {
    let settings = &node.settings.emcr;
    let signal = link.and_then(|link| node.neighbors.get(link)?.reading.signal);
    let consumed = signal.map_or(0.0, |signal| {
        let margin = f64::from(signal.0) - f64::from(settings.receive_threshold.0);
        settings.link_power * 10f64.powf(-margin.max(0.0) / 10.0)
    });
    Some(node.readings.battery? - consumed)
}

/// Equations 4 and 5, for one link.
fn transit(node: &Node, octets: u16) -> Duration {
    let settings = &node.settings.emcr;
    let on_air = 8_000_000 * u64::from(octets) / node.channel_capacity().0.max(1);
    Duration::from_micros(on_air) + settings.processing_delay + settings.propagation_delay
}

pub fn control_delay(node: &Node) -> Micros {
    transit(node, CONTROL_SIZE).into()
}

/// What this node adds to the delay of data. A relay paces its packets, and a source does not.
pub fn data_delay(node: &Node, needs: Needs, is_source: bool) -> Micros {
    let pacing = node.settings.data_jitter / 2 * u32::from(!is_source);
    (needs.delay).map_or(Micros(0), |_| {
        (transit(node, node.settings.emcr.packet_size) + pacing).into()
    })
}

/// This node's position, if it were the child of a node at `parent`.
pub fn below(node: &Node, parent: &Position) -> Position {
    let kept = parent.path.len().saturating_sub(Position::MAX_PATH - 1);
    Position {
        hops: parent.hops.saturating_add(1),
        delay: parent.delay + data_delay(node, parent.needs, false),
        path: (parent.path[kept..].iter().copied())
            .chain(node.identity())
            .collect(),
        ..*parent
    }
}

/// Whether a node at `parent` could be this node's parent without closing a loop.
pub fn is_safe(node: &Node, parent: &Position) -> bool {
    parent.hops < node.settings.hop_limit
        && node.identity().is_some_and(|us| !parent.path.contains(&us))
}
