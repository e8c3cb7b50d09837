//! Sends Hellos, and chooses multipoint relays for them.

use std::time::Duration;

use rand::RngExt;

use super::mesh::Need;
use super::neighbors::select_relays;
use super::node::{Node, kilobits, percent};
use super::{InterfaceId, Settings, Time};
use crate::wire::{Hello, LinkState, Sequence};

/// So many Hellos go in quick succession at the start, which is as many as links, two-hop neighbours
/// and relay choices take to be known.
const QUICK_START: u32 = 4;
/// Those Hellos are one in so many parts of the interval apart, and the first waits up to half that.
const QUICK_PARTS: u32 = 8;
/// A Hello is early by up to one in so many parts of the interval: at random, so that neighbours do
/// not send in step, or to share a packet (RFC 5148 section 5.4).
const JITTER_PARTS: u32 = 4;
/// With more neighbours than this, a node that rates links sends its Hellos less often.
const CROWD: f64 = 14.0;
/// Octets of a packet that are not the list of neighbours: headers, fields and the largest seal.
const RESERVED: usize = 340;

#[derive(Debug, Default)]
pub struct HelloSender {
    due: Option<Time>,
    sent: u32,
    sequence: Sequence,
}

impl HelloSender {
    /// Call when an interface has come or gone, or the settings have changed.
    pub fn restart(&mut self, node: &mut Node) {
        let interval = node.settings.hello_interval;
        if self.due.is_none() {
            self.sequence = Sequence(node.rng.random());
        }
        self.sent = 0;
        self.due = (!interval.is_zero() && !node.interfaces.is_empty())
            .then(|| node.now + node.jitter(interval / (2 * QUICK_PARTS)));
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.due
    }

    /// Sends a Hello if it is due, or if it nearly is and can share a packet that is leaving anyway.
    pub fn poll(&mut self, node: &mut Node) {
        let interval = node.settings.hello_interval;
        let may_share = !node.outbox.is_empty() && self.sent >= QUICK_START;
        let early = if may_share {
            interval / JITTER_PARTS
        } else {
            Duration::ZERO
        };
        let Some(due) = self.due.filter(|&due| due <= node.now + early) else {
            return;
        };

        self.sent = self.sent.saturating_add(1);
        self.sequence = self.sequence.next();
        let period = if self.sent < QUICK_START {
            interval / QUICK_PARTS
        } else {
            interval.mul_f64(stretch(node))
        };
        self.due = Some(due.max(node.now) + (period - node.jitter(period / JITTER_PARTS)));

        node.neighbors.update_change_ratio();
        node.neighbors.update_channel();
        let selects_relays = self.sent >= QUICK_START && choose_relays(node);
        for id in node.interfaces.keys().copied().collect::<Vec<_>>() {
            let hello = self.hello(node, id, selects_relays);
            node.send(id, hello);
            node.stats.hellos_sent += 1;
        }
    }

    fn hello(&self, node: &Node, id: InterfaceId, selects_relays: bool) -> Hello {
        let interface = node.interfaces[&id];
        // An address and its octet of link state.
        let entry_size = if interface.address.is_ipv4() { 5 } else { 17 };
        let room =
            (interface.mtu.saturating_sub(RESERVED) / entry_size).clamp(1, Hello::MAX_NEIGHBORS);
        // A neighbour on another interface is a two-hop neighbour of those on this one.
        let listed = node
            .neighbors
            .iter()
            .filter(|(link, neighbor)| link.interface == id || neighbor.is_symmetric());
        let count = listed.clone().count();
        let skip = if count > room {
            self.sent as usize * room % count
        } else {
            0
        };
        let neighbors = listed
            .cycle()
            .skip(skip)
            .take(count.min(room))
            .map(|(link, neighbor)| {
                let reception = LinkState::reception_of(1.0 - neighbor.loss().unwrap_or(0.0));
                (
                    link.address,
                    LinkState {
                        symmetric: neighbor.is_symmetric(),
                        relay: neighbor.is_relay,
                        reception,
                    },
                )
            });
        Hello {
            originator: node.identity().unwrap_or(interface.identity),
            sequence: self.sequence,
            validity: node.settings.neighbor_timeout(),
            protocol: node.settings.variant.engine().protocol(),
            selects_relays,
            partial: count > room,
            starting: self.sent < QUICK_START,
            battery: node.readings.battery.map(percent),
            bandwidth_in_use: Some(kilobits(node.bandwidth_in_use)).filter(|&in_use| in_use > 0),
            neighbors: neighbors.collect(),
        }
    }
}

/// In a crowd, links that are priced are many and one matters less, while Hellos cost most.
fn stretch(node: &Node) -> f64 {
    let settings = &node.settings;
    let crowding = if settings.needs(Need::LastingNeighbors) {
        node.neighbors.iter().len() as f64 / CROWD
    } else {
        1.0
    };
    crowding
        .min(
            settings
                .neighbor_timeout()
                .div_duration_f64(Settings::HELLOS_TO_TIME_OUT * settings.hello_interval),
        )
        .max(1.0)
}

/// Whether relays were chosen.
fn choose_relays(node: &mut Node) -> bool {
    let is_us = |address| {
        node.interfaces
            .values()
            .any(|interface| interface.address == address)
    };
    let relays = node
        .settings
        .needs(Need::MultipointRelays)
        .then(|| select_relays(&node.neighbors, is_us, node.settings.mpr.coverage))
        .flatten();
    let chosen = relays.is_some();
    node.neighbors.set_relays(&relays.unwrap_or_default());
    chosen
}
