//! The nodes that this one hears, and what is known of each link.

mod curve;
pub mod ecds;
mod estimate;
mod evidence;
mod listening;
mod mpr;
mod neighbor;
mod radio;
pub mod rates;
mod signal;
mod tally;
mod totals;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

pub use estimate::Estimate;
pub use listening::Listening;
pub use mpr::select_relays;
pub use neighbor::{Heard, Neighbor};

use crate::protocol::{BitRate, FrameSize, Link, NeighborView, Time};
use crate::wire::Hello;
use radio::Radio;

/// With more neighbours than this, one link matters less and Hellos cost most, so they slow down.
pub const CROWD: f64 = 14.0;
/// In a larger table, neighbours' own lists are not kept: it is too large to choose relays from.
const MAX_LISTS: usize = 256;
/// A floor under the time between sweeps, which bounds the work when a full table expires one by one.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub struct Neighbors {
    table: BTreeMap<Link, Neighbor>,
    /// No neighbour expires before this.
    sweep_at: Option<Time>,
    /// The table as it was one Hello interval ago.
    previous: BTreeSet<Link>,
    change_ratio: Option<f64>,
    pub radio: Radio,
    pub rates: rates::Rates,
}

impl Neighbors {
    pub fn get(&self, link: Link) -> Option<&Neighbor> {
        self.table.get(&link)
    }

    pub fn get_mut(&mut self, link: Link) -> Option<&mut Neighbor> {
        self.table.get_mut(&link)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Link, &Neighbor)> + Clone {
        self.table.iter().map(|(link, neighbor)| (*link, neighbor))
    }

    pub fn is_blacklisted(&self, link: Link, now: Time) -> bool {
        self.get(link)
            .is_some_and(|neighbor| neighbor.blacklisted_until > now)
    }

    /// Takes those off the blacklist whose last Hello said that they hear this node.
    pub fn pardon_symmetric(&mut self) {
        for neighbor in self.table.values_mut().filter(|one| one.is_symmetric()) {
            neighbor.blacklisted_until = Time::default();
        }
    }

    /// Whether this node is to pass on a flood that came from `link`, under multipoint relaying.
    pub fn chose_us(&self, link: Link) -> bool {
        !self
            .get(link)
            .and_then(|neighbor| neighbor.hello.as_ref())
            .is_some_and(|hello| hello.passes_us_over)
    }

    /// What the neighbours have promised to admitted flows.
    pub fn bandwidth_in_use(&self) -> BitRate {
        BitRate(
            self.table
                .values()
                .flat_map(|neighbor| &neighbor.hello)
                .map(|hello| hello.bandwidth_in_use.0)
                .sum(),
        )
    }

    /// Notes a packet from `link`, with its Hello if it had one. Gives whether the neighbour is new,
    /// or `None` if there is no room for it. See [`Neighbor::outlasts_loss`].
    pub fn heard(
        &mut self,
        link: Link,
        now: Time,
        hello: Option<(&Hello, IpAddr)>,
        limit: usize,
        outlasts_loss: bool,
    ) -> Option<bool> {
        let count = self.table.len();
        let neighbor = if count < limit {
            self.table.entry(link).or_default()
        } else {
            self.table.get_mut(&link)?
        };
        (neighbor.last_heard, neighbor.outlasts_loss) = (now, outlasts_loss);
        if let Some((hello, ours)) = hello {
            neighbor.hear(hello, ours);
        }
        if let Some(hello) = neighbor.hello.as_mut().filter(|_| count > MAX_LISTS) {
            hello.links = Vec::new();
        }
        let expires = neighbor.expires();
        self.sweep_at = Some(self.sweep_at.map_or(expires, |at| at.min(expires)));
        Some(self.table.len() > count)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.sweep_at
    }

    /// Forgets silent neighbours, and gives those whose silence means that the link is lost.
    pub fn expire(&mut self, now: Time) -> Vec<Link> {
        if self.sweep_at.is_none_or(|at| at > now) {
            return Vec::new();
        }
        let gone = self
            .table
            .extract_if(.., |_, neighbor| neighbor.expires() <= now);
        let lost = gone
            .filter(|(_, neighbor)| neighbor.hello.is_some())
            .map(|(link, _)| link)
            .collect();
        self.sweep_at = self
            .table
            .values()
            .map(Neighbor::expires)
            .min()
            .map(|at| at.max(now + SWEEP_INTERVAL));
        lost
    }

    pub fn remove_where(&mut self, gone: impl Fn(Link) -> bool) -> Vec<Link> {
        self.table
            .extract_if(.., |link, _| gone(*link))
            .map(|(link, _)| link)
            .collect()
    }

    /// NCR: |A ∩ B| / |A ∪ B| over the neighbour sets at the last two Hellos. 1 is no change.
    pub fn change_ratio(&self) -> f64 {
        self.change_ratio.unwrap_or(1.0)
    }

    pub fn update_change_ratio(&mut self) {
        let current: BTreeSet<Link> = self.table.keys().copied().collect();
        let all = current.union(&self.previous).count();
        self.change_ratio =
            (all > 0).then(|| current.intersection(&self.previous).count() as f64 / all as f64);
        self.previous = current;
    }

    pub fn estimate(&self, link: Link, now: Time) -> Option<Estimate<'_>> {
        Some(self.estimate_of(self.get(link)?, now))
    }

    pub fn estimate_of<'a>(&'a self, neighbor: &'a Neighbor, now: Time) -> Estimate<'a> {
        Estimate::new(neighbor, &self.radio, now)
    }

    /// Brings what is known of the radio up to date with the links.
    pub fn learn_radio(&mut self, now: Time) {
        // The silence of one that has gone out of range says nothing of links that are in it.
        let count = |one: &Neighbor| match self.radio.outlook(&one.signal, now) > 0.0 {
            true => one.frames(FrameSize::Small, now),
            false => one.evidence.broadcasts(FrameSize::Small),
        };
        let links = Vec::from_iter(self.table.values().map(|one| (&one.signal, count(one))));
        self.radio.learn(links.into_iter());
    }

    pub fn set_relays(&mut self, relays: &BTreeSet<Link>) {
        self.table
            .iter_mut()
            .for_each(|(link, neighbor)| neighbor.is_relay = relays.contains(link));
    }

    pub fn views(&self, now: Time) -> impl Iterator<Item = NeighborView> {
        let links = self
            .iter()
            .map(move |(link, one)| (link, one, self.estimate_of(one, now)));
        links.map(move |(link, neighbor, estimate)| NeighborView {
            link,
            last_heard: now - neighbor.last_heard,
            symmetric: neighbor
                .hello
                .as_ref()
                .map(|hello| hello.hears_us.is_some()),
            blacklisted: neighbor.blacklisted_until > now,
            one_way: neighbor.is_one_way(now),
            identity: neighbor.hello.as_ref().map(|hello| hello.identity),
            elects_relays: neighbor.standing().is_some(),
            loss: estimate.loss(),
            loss_to: estimate.loss_to(),
            is_sure: estimate.is_sure(),
            large_loss: estimate.large_loss(),
            unicast_loss: estimate.unicast_loss(),
            repairs: neighbor.repairs,
            battery: neighbor.hello.as_ref().and_then(|hello| hello.battery),
            groups: (neighbor.hello.as_ref()).map_or(Vec::new(), |hello| hello.listening.groups()),
            mpr: neighbor.is_relay,
            other_protocol: neighbor.other_protocol,
        })
    }
}
