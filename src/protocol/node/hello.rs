//! Sends Hellos, and chooses multipoint relays for them.

use std::time::Duration;

use rand::RngExt;

use super::engine::{Engine, HelloExtras};
use super::spare_hellos::SpareHellos;
use super::{Node, kilobits, percent};
use crate::protocol::link::{CROWD, Neighbor, select_relays};
use crate::protocol::{Flow, FlowCounters, InterfaceId, Link, Need, Settings, Time};
use crate::wire::{Grade, Hello, LinkState, Message, Sequence};

/// So many Hellos go in quick succession at the start, which is as many as links, two-hop neighbours
/// and relay choices take to be known.
const QUICK_START: u32 = 4;
/// Those Hellos are one in so many parts of the interval apart, and the first waits up to half that.
const QUICK_PARTS: u32 = 8;
/// A Hello is early by up to one in so many parts of the interval: at random, so that neighbours do
/// not send in step, or to share a packet (RFC 5148 section 5.4).
const JITTER_PARTS: u32 = 4;
/// Octets of a packet that are not the list of neighbours: headers, fields and the largest seal.
const RESERVED: usize = 340;
/// Hellos take at most this part of a node's budget for control packets.
const BUDGET_PART: f64 = 0.5;
/// The budget spaces them no further than this, so that their validity still fits its field.
const LONGEST_PERIOD: Duration = Duration::from_secs(100);
/// Octets of IPv4 and UDP header round a Hello.
const USUAL_HEADERS: usize = 29;
/// Hellos give the counted share of each link when one has moved by this many 255ths, and every so many
/// Hellos besides.
const COUNT_MOVED: u8 = 6;
const COUNT_EVERY: u16 = 8;
/// An early Hello waits up to this many query jitters, since the neighbours are likely to send theirs too.
const HASTE_JITTERS: u32 = 2;

#[derive(Debug, Default)]
pub struct HelloSender {
    due: Option<Time>,
    sent: u32,
    sent_at: Time,
    /// The length of the last Hello.
    length: usize,
    sequence: Sequence,
    selects_relays: bool,
    spare: SpareHellos,
}

impl HelloSender {
    /// Call when an interface has come or gone, or the settings have changed.
    pub fn restart(&mut self, node: &mut Node) {
        let interval = node.settings.hello_interval;
        if self.due.is_none() {
            self.sequence = Sequence(node.rng.random());
        }
        (self.sent, self.spare) = (0, SpareHellos::default());
        self.due = (!interval.is_zero() && !node.interfaces.is_empty())
            .then(|| node.now + node.jitter(interval / (2 * QUICK_PARTS)));
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.due
    }

    pub fn on_counters(&mut self, node: &Node, flow: Flow, counters: &FlowCounters) {
        if node.settings.needs(Need::SpareHellos) {
            self.spare.on_counters(node, flow, counters);
        }
    }

    /// Sends a Hello if it is due, or if it nearly is and can share a packet that is leaving anyway.
    pub fn poll(&mut self, node: &mut Node, engine: &mut dyn Engine) {
        let interval = node.settings.hello_interval;
        if let Some(spacing) = node.hello_wanted.take()
            && node.control.has_plenty(node.now)
            && let Some(due) = self.due
        {
            let jitter = node.jitter(HASTE_JITTERS * node.settings.query_jitter);
            self.due = Some(due.min(node.now.max(self.sent_at + spacing) + jitter));
        }
        let may_share = !node.outbox.is_empty() && self.sent >= QUICK_START;
        let early = if may_share {
            interval / JITTER_PARTS
        } else {
            Duration::ZERO
        };
        if may_share {
            self.spare.on_packet();
        }
        let Some(due) = self.due.filter(|&due| due <= node.now + early) else {
            if may_share && self.spare.is_owed() {
                let extras = engine.prepare_hello(node);
                self.send(node, &extras);
            }
            return;
        };

        self.sent = self.sent.saturating_add(1);
        node.neighbors.update_change_ratio();
        node.neighbors.learn_radio(node.now);
        let extras = engine.prepare_hello(node);
        let period = if self.sent < QUICK_START {
            interval / QUICK_PARTS
        } else {
            interval.mul_f64(self.pace(node, extras.stretch).0)
        };
        self.due = Some(due.max(node.now) + (period - node.jitter(period / JITTER_PARTS)));
        self.selects_relays = self.sent >= QUICK_START && choose_relays(node);
        let spares = self.sent > QUICK_START && node.settings.needs(Need::SpareHellos);
        if !spares || self.spare.end_cycle(node) || may_share && self.spare.is_owed() {
            self.send(node, &extras);
        }
    }

    fn send(&mut self, node: &mut Node, extras: &HelloExtras) {
        let (_, validity) = self.pace(node, extras.stretch);
        (self.sequence, self.sent_at) = (self.sequence.next(), node.now);
        if extras.stretch.is_none() {
            node.rate_links(None);
        }
        let tells_counts = extras.stretch.is_some()
            && note_counts(node, self.sequence.0.is_multiple_of(COUNT_EVERY));
        for id in node.interfaces.keys().copied().collect::<Vec<_>>() {
            let bytes = Message::from(self.hello(node, id, extras, validity, tells_counts)).write();
            self.length = bytes.len();
            node.outbox.push((id, bytes));
            node.stats.hellos_sent += 1;
        }
        if node.settings.needs(Need::SpareHellos) {
            self.spare.on_hello_sent(node);
        }
    }

    /// The Hello intervals until the next Hello, and for how long this one holds.
    fn pace(&self, node: &Node, wanted: Option<f64>) -> (f64, Duration) {
        let settings = &node.settings;
        let (interval, timeout) = (settings.hello_interval, settings.neighbor_timeout());
        let fits_timeout = timeout.div_duration_f64(Settings::HELLOS_TO_TIME_OUT * interval);
        let Some(wanted) = wanted else {
            return (crowding(node).min(fits_timeout).max(1.0), timeout);
        };
        let cost = node.control_cost(self.length + USUAL_HEADERS);
        let affordable = cost.div_f64(BUDGET_PART).min(LONGEST_PERIOD);
        let stretch = wanted.max(affordable.div_duration_f64(interval));
        match settings.neighbor_timeout {
            Some(_) => (stretch.min(fits_timeout).max(1.0), timeout),
            None => (stretch, timeout.mul_f64(stretch)),
        }
    }

    fn hello(
        &self,
        node: &Node,
        id: InterfaceId,
        extras: &HelloExtras,
        validity: Duration,
        tells_counts: bool,
    ) -> Hello {
        let interface = node.interfaces[&id];
        let address_size = if interface.address.is_ipv4() { 4 } else { 16 };
        let counts_frames = node.settings.needs(Need::CountedFrames);
        let sends_unicasts = |(link, one): &(Link, &Neighbor)| {
            link.interface == id && one.evidence.unicasts_received > 0
        };
        let mut unicasts = Vec::from_iter(
            node.neighbors
                .iter()
                .filter(sends_unicasts)
                .map(|(link, one)| (link.address, one.evidence.unicasts_received)),
        );
        // An address has one to three octets of link state. A count of
        // unicast frames is a row of its own, which is left out together with its neighbour.
        let entry_size =
            address_size + 1 + usize::from(extras.standing.is_some()) + usize::from(tells_counts);
        let entry_size = entry_size
            + ((address_size + 2) * unicasts.len()).div_ceil(node.neighbors.iter().len().max(1));
        let taken = RESERVED + extras.interests.length(address_size);
        let room =
            (interface.mtu.saturating_sub(taken) / entry_size).clamp(1, Hello::MAX_NEIGHBORS);
        // One that has sent no Hello stays long in the table, and would take its link to work both ways.
        let lists_silent = !node.settings.needs(Need::HellosFromAll);
        let is_heard = |neighbor: &Neighbor| {
            neighbor.hello.is_some() || node.now - neighbor.last_heard < validity
        };
        let listed = node
            .neighbors
            .iter()
            .filter(|(_, neighbor)| lists_silent || is_heard(neighbor))
            // A neighbour on another interface is a two-hop neighbour of those on this one.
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
                let (reception, counted) = neighbor.told;
                (
                    link.address,
                    LinkState {
                        symmetric: neighbor.is_symmetric(),
                        relay: neighbor.is_relay,
                        reception,
                        grade: extras
                            .stretch
                            .map(|_| Grade::of(reception))
                            .unwrap_or_default(),
                        counted: tells_counts.then_some(counted),
                        standing: extras
                            .standing
                            .map(|_| neighbor.standing().unwrap_or_default()),
                    },
                )
            });
        let neighbors = Vec::from_iter(neighbors);
        unicasts.retain(|(address, _)| neighbors.iter().any(|(listed, _)| listed == address));
        Hello {
            originator: node.identity().unwrap_or(interface.identity),
            sequence: self.sequence,
            validity,
            protocol: node.settings.variant.engine().protocol(),
            selects_relays: self.selects_relays,
            partial: count > room,
            starting: self.sent < QUICK_START,
            battery: node.readings.battery.map(percent),
            bandwidth_in_use: Some(kilobits(node.bandwidth_in_use)).filter(|&in_use| in_use > 0),
            standing: extras.standing,
            broadcasts: counts_frames.then(|| node.sent.totals(id)),
            neighbors,
            unicasts,
            interests: extras.interests.clone(),
        }
    }
}

/// Sets the counts that the next Hello gives, if it gives any. Gives whether it does.
fn note_counts(node: &mut Node, are_due: bool) -> bool {
    let count = |(link, neighbor)| {
        let share = node
            .neighbors
            .estimate_of(neighbor, node.now)
            .inward_so_far();
        (
            link,
            (share * f64::from(u8::MAX)).round() as u8,
            neighbor.told.1,
        )
    };
    let counts = Vec::from_iter(node.neighbors.iter().map(count));
    let tells = are_due || (counts.iter()).any(|(_, new, old)| new.abs_diff(*old) >= COUNT_MOVED);
    for (link, new, _) in counts.into_iter().filter(|_| tells) {
        if let Some(neighbor) = node.neighbors.get_mut(link) {
            neighbor.told.1 = new;
        }
    }
    tells
}

/// In a crowd, links that are priced are many and one matters less, while Hellos cost most.
fn crowding(node: &Node) -> f64 {
    if node.settings.needs(Need::LastingNeighbors) {
        node.neighbors.iter().len() as f64 / CROWD
    } else {
        1.0
    }
}

/// Whether relays were chosen.
fn choose_relays(node: &mut Node) -> bool {
    let is_us = |address| node.has_address(address);
    let relays = node
        .settings
        .needs(Need::MultipointRelays)
        .then(|| select_relays(&node.neighbors, is_us, node.settings.mpr.coverage))
        .flatten();
    let chosen = relays.is_some();
    node.neighbors.set_relays(&relays.unwrap_or_default());
    chosen
}
