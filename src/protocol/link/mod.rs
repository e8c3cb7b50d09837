//! The nodes that this one hears, and what is known of each link.

pub mod ecds;
mod history;
mod mpr;
pub mod rates;
mod signal;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

pub use mpr::select_relays;
pub use signal::{LEAST_FALL, SignalHistory};

use crate::protocol::{BitRate, Bucket, Link, LinkReading, NeighborView, Time};
use crate::wire::{Grade, Hello, LinkState, Standing};
use ecds::Name;
use history::History;

/// With more neighbours than this, one link matters less and Hellos cost most, so they slow down.
pub const CROWD: f64 = 14.0;
/// How long a neighbour that sends no Hellos is remembered. Its silence says nothing of the link.
const QUIET_TIMEOUT: Duration = Duration::from_secs(60);
/// In a larger table, neighbours' own lists are not kept: it is too large to choose relays from.
const MAX_LISTS: usize = 256;
/// The weight of one batch of data packets in a link's loss.
const DATA_LOSS_GAIN: f64 = 0.25;
/// A floor under the time between sweeps, which bounds the work when a full table expires one by one.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);
/// The channel counts as fading once most signals stray by this many dB from reading to reading,
/// and until they stray by less than the second. Whole-dBm rounding and motion stay under both.
const FADING_BEGINS: f64 = 1.6;
const FADING_ENDS: f64 = 1.2;

#[derive(Debug, Default)]
pub struct Neighbor {
    pub last_heard: Time,
    pub hello: Option<Heard>,
    pub blacklisted_until: Time,
    pub is_unheard_since_blacklisting: bool,
    pub reading: LinkReading,
    pub signal: SignalHistory,
    /// We chose it as a multipoint relay.
    pub is_relay: bool,
    pub other_protocol: bool,
    pub queries: Bucket,
    /// It takes no part in the backbone, and so relays and joins only after a query.
    pub needs_queries: bool,
    /// What this node's last Hello said of the link, if it grades links.
    pub grade: Option<Grade>,
    /// When its copies of a flow were found to have stopped.
    pub suspected_at: Option<Time>,
    data_loss: Option<f64>,
}

/// What a neighbour's Hellos have told.
#[derive(Debug)]
pub struct Heard {
    pub identity: IpAddr,
    pub at: Time,
    pub validity: Duration,
    pub history: History,
    /// The share of our packets that reach it. `None` if it does not hear us.
    pub hears_us: Option<f64>,
    /// It has chosen multipoint relays, knows us, and did not choose us.
    pub passes_us_over: bool,
    /// Its symmetric neighbours, sorted.
    pub links: Vec<(IpAddr, LinkState)>,
    pub standing: Option<Standing>,
    /// Those that it listens to.
    pub groups: Vec<IpAddr>,
    pub battery: Option<f64>,
    pub bandwidth_in_use: BitRate,
}

impl Heard {
    pub fn link_to(&self, address: IpAddr) -> Option<LinkState> {
        let place =
            (self.links).binary_search_by_key(&Name::from(address), |(other, _)| (*other).into());
        Some(self.links[place.ok()?].1)
    }
}

impl Neighbor {
    pub fn standing(&self) -> Option<Standing> {
        self.hello.as_ref()?.standing
    }

    /// Whether its copies of a flow have stopped, and nothing has been heard of it since.
    pub fn is_suspect(&self) -> bool {
        self.suspected_at >= Some(self.last_heard)
    }

    /// Whether it is in range and does not hear us. One that only fails to answer may have moved away.
    fn is_one_way(&self, now: Time) -> bool {
        match self.hello {
            Some(_) => !self.is_symmetric(),
            None => self.blacklisted_until > now && !self.is_unheard_since_blacklisting,
        }
    }

    pub fn is_symmetric(&self) -> bool {
        self.hello
            .as_ref()
            .is_some_and(|hello| hello.hears_us.is_some())
    }

    /// The share of its packets that we miss.
    pub fn loss(&self) -> Option<f64> {
        match (
            self.hello.as_ref().map(|hello| hello.history.loss()),
            self.data_loss,
        ) {
            (Some(hellos), Some(data)) => Some(f64::midpoint(hellos, data)),
            (hellos, data) => hellos.or(data),
        }
    }

    /// A link that no 802.11 driver reports on is taken not to retry unicast frames.
    pub fn has_retries(&self) -> bool {
        self.reading != LinkReading::default()
    }

    /// The loss in the worse direction.
    pub fn worst_loss(&self) -> f64 {
        let to_it = self
            .hello
            .as_ref()
            .and_then(|hello| hello.hears_us)
            .map_or(0.0, |share| 1.0 - share);
        self.loss().unwrap_or(0.0).max(to_it)
    }

    /// It sent `copies` to us of the last `packets` of a flow that it relays.
    pub fn count_data(&mut self, copies: u64, packets: u64) {
        let loss = 1.0 - (copies as f64 / packets as f64).min(1.0);
        self.data_loss = Some(
            self.data_loss
                .map_or(loss, |old| old + DATA_LOSS_GAIN * (loss - old)),
        );
    }

    /// `ours` is our address on the link.
    pub fn hear(&mut self, hello: &Hello, ours: IpAddr) {
        let us = hello
            .neighbors
            .iter()
            .find(|(address, _)| *address == ours)
            .map(|(_, state)| state);
        let old = self.hello.take();
        let (old_hears_us, old_passes_us_over) = match &old {
            Some(old) if hello.partial => (old.hears_us, old.passes_us_over),
            _ => (None, false),
        };
        let mut links = hello.neighbors.clone();
        links.retain(|(_, state)| state.symmetric);
        links.sort_unstable_by_key(|(address, _)| Name::from(*address));
        let listened = (hello.groups.iter()).filter(|(_, interest)| interest.sender_listens);
        if us.is_some() {
            self.blacklisted_until = Time::default();
        }
        self.hello = Some(Heard {
            identity: hello.originator,
            at: self.last_heard,
            validity: hello.validity,
            history: old.map_or(History::new(hello.sequence), |old| {
                old.history.after(hello.sequence)
            }),
            hears_us: us.map(|state| state.share_received()).or(old_hears_us),
            passes_us_over: us.map_or(old_passes_us_over, |state| {
                hello.selects_relays && state.symmetric && !state.relay
            }),
            links,
            standing: hello.standing,
            groups: listened.map(|(group, _)| *group).collect(),
            battery: hello
                .battery
                .map(|percent| f64::from(percent.min(100)) / 100.0),
            bandwidth_in_use: BitRate::kbps(hello.bandwidth_in_use.unwrap_or(0).into()),
        });
    }

    fn expires(&self) -> Time {
        self.last_heard
            + self
                .hello
                .as_ref()
                .map_or(QUIET_TIMEOUT, |hello| hello.validity)
    }
}

/// How the signals of the neighbours behave.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Channel {
    #[default]
    Unknown,
    Steady,
    /// Any frame may be lost on any link.
    Fading,
}

#[derive(Debug, Default)]
pub struct Neighbors {
    table: BTreeMap<Link, Neighbor>,
    /// No neighbour expires before this.
    sweep_at: Option<Time>,
    /// The table as it was one Hello interval ago.
    previous: BTreeSet<Link>,
    change_ratio: Option<f64>,
    channel: Channel,
    /// The dB a second by which the signals of most neighbours move.
    pub usual_fall: f64,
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
    /// or `None` if there is no room for it.
    pub fn heard(
        &mut self,
        link: Link,
        now: Time,
        hello: Option<(&Hello, IpAddr)>,
        limit: usize,
    ) -> Option<bool> {
        let count = self.table.len();
        let neighbor = if count < limit {
            self.table.entry(link).or_default()
        } else {
            self.table.get_mut(&link)?
        };
        neighbor.last_heard = now;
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

    pub fn channel(&self) -> Channel {
        self.channel
    }

    pub fn update_channel(&mut self) {
        let mut noises: Vec<f64> = self
            .table
            .values()
            .filter_map(|neighbor| neighbor.signal.noise())
            .collect();
        noises.sort_by(f64::total_cmp);
        let mut slopes: Vec<f64> = self
            .table
            .values()
            .filter_map(|neighbor| neighbor.signal.slope())
            .map(f64::abs)
            .collect();
        slopes.sort_by(f64::total_cmp);
        self.usual_fall = slopes.get(slopes.len() / 2).copied().unwrap_or(0.0);
        let border = if self.channel == Channel::Fading {
            FADING_ENDS
        } else {
            FADING_BEGINS
        };
        self.channel = match noises.get(noises.len() / 2) {
            None => Channel::Unknown,
            Some(&noise) if noise > border => Channel::Fading,
            Some(_) => Channel::Steady,
        };
    }

    pub fn set_relays(&mut self, relays: &BTreeSet<Link>) {
        self.table
            .iter_mut()
            .for_each(|(link, neighbor)| neighbor.is_relay = relays.contains(link));
    }

    pub fn views(&self, now: Time) -> impl Iterator<Item = NeighborView> {
        self.iter().map(move |(link, neighbor)| NeighborView {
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
            loss: neighbor.loss(),
            battery: neighbor.hello.as_ref().and_then(|hello| hello.battery),
            groups: (neighbor.hello.as_ref()).map_or(Vec::new(), |hello| hello.groups.clone()),
            mpr: neighbor.is_relay,
            other_protocol: neighbor.other_protocol,
        })
    }
}
