//! Turns what the daemon observes each second into a period, and into news for the log.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use super::health::{Loss, NOTICEABLE};
use super::period::{Counts, Event, Happening, LinkPart, Mean, Period, Second};
use super::watch::{Shares, Watch};
use super::{Blame, Cause, GroupTotals};
use crate::protocol::{Flow, Way, percent};

/// The channel is overloaded once it is in use for this share of the time, and until it falls below the second.
const FULL: (f64, f64) = (0.75, 0.5);
/// The weight of one second in that share.
const BUSY_GAIN: f64 = 0.5;
/// Flows that are watched though they are silent.
const MAX_SILENT: usize = 1024;
/// Neighbours whose names are remembered after they have gone.
const MAX_FORMER: usize = 256;

pub struct Observation {
    pub now: Second,
    pub neighbors: Vec<NeighborSeen>,
    pub flows: BTreeMap<Flow, FlowSeen>,
    /// Running totals of the packets of no known flow.
    pub dropped: BTreeMap<Cause, u64>,
    /// The share of the time for which the radio finds the channel in use, if it tells.
    pub busy: Option<f64>,
    /// The router has found the node's queue too long.
    pub is_limiting: bool,
    /// The rate of broadcasts, in bits a second.
    pub capacity: f64,
}

/// One machine in range.
#[derive(Debug, Clone)]
pub struct NeighborSeen {
    /// It goes by the first.
    pub addresses: Vec<IpAddr>,
    pub heard_at: Second,
    pub loss_percent: Option<u8>,
    pub loss_to_percent: Option<u8>,
    pub is_one_way: bool,
}

#[derive(Debug, Clone, Default)]
pub struct FlowSeen {
    /// Running totals, which begin again if the data path forgets the flow. `missing` falls when packets
    /// come late.
    pub totals: Counts,
    /// Repair's running total, and the seconds for which a packet may be late.
    pub given_up: u64,
    pub patience: usize,
    /// The running total of each neighbour's copies, less those that had to be asked for.
    pub copies: BTreeMap<IpAddr, u64>,
    /// The counts in the stamps of its first packet, and of the one that is to come next.
    pub numbers: Option<[u16; 2]>,
    pub has_listeners: bool,
    pub enters_here: bool,
    pub way: Option<Way>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum News {
    Suffers(Flow, Loss),
    Recovered(Flow),
    /// It fell silent while it suffered.
    Ended(Flow),
    Came(IpAddr),
    Went(IpAddr),
    Overloaded(bool),
}

#[derive(Default)]
pub struct Recorder {
    pub groups: GroupTotals,
    flows: BTreeMap<Flow, Watch>,
    neighbors: Vec<NeighborSeen>,
    /// Those that have gone, the latest first.
    former: VecDeque<NeighborSeen>,
    dropped: Counts,
    last: Option<Second>,
    busy: f64,
    is_overloaded: bool,
}

/// What all flows are judged in during one second.
pub(super) struct Scene<'a> {
    pub now: Second,
    /// By each of their addresses.
    pub neighbors: BTreeMap<IpAddr, &'a NeighborSeen>,
    pub gone: &'a [NeighborSeen],
    pub is_overloaded: bool,
}

impl Recorder {
    /// While the flow suffers here.
    pub fn loss(&self, flow: Flow) -> Option<Loss> {
        self.flows.get(&flow)?.health.loss()
    }

    pub fn shares(&self, flow: Flow) -> Option<Shares> {
        Some(self.flows.get(&flow)?.shares())
    }

    /// What would be blamed if the flow were found to lose packets here.
    pub fn suspect(&self, flow: Flow) -> Option<Blame> {
        self.flows.get(&flow)?.suspect
    }

    pub fn is_overloaded(&self) -> bool {
        self.is_overloaded
    }

    pub fn observe(&mut self, mut seen: Observation) -> (Period, Vec<News>) {
        let (mut period, mut news) = (Period::at(seen.now), Vec::new());
        let seconds = (seen.now - self.last.replace(seen.now).unwrap_or(seen.now)).max(1);
        self.keep_names(&mut seen.neighbors);
        let gone = self.follow_neighbors(&seen.neighbors, &mut period, &mut news);
        let named = (seen.neighbors.iter())
            .flat_map(|one| one.addresses.iter().map(move |address| (*address, one)));
        let scene = Scene {
            now: seen.now,
            neighbors: named.collect(),
            gone: &gone,
            is_overloaded: self.is_overloaded,
        };
        for flow in seen.flows.keys() {
            self.flows.entry(*flow).or_default();
        }
        let mut room = MAX_SILENT;
        self.flows.retain(|&flow, watch| {
            let before = watch.health.loss();
            watch.observe(flow, seen.flows.get(&flow), &scene, &mut period);
            let stays = seen.flows.contains_key(&flow)
                || watch.may_return(seen.now)
                    && room.checked_sub(1).inspect(|left| room = *left).is_some();
            news.extend(match (before, watch.health.loss().filter(|_| stays)) {
                (None, Some(loss)) => Some(News::Suffers(flow, loss)),
                (Some(_), None) if watch.is_running(seen.now) => Some(News::Recovered(flow)),
                (Some(_), None) => Some(News::Ended(flow)),
                _ => None,
            });
            stays
        });
        for (flow, part) in &period.flows {
            self.groups.add(seen.now, flow.group, &part.counts);
        }
        self.groups.trim();
        self.follow_channel(seen, seconds, &mut period, &mut news);
        (period, news)
    }

    /// A neighbour's two address families come and go at different times, and must not change its name.
    fn keep_names(&self, neighbors: &mut [NeighborSeen]) {
        for one in neighbors
            .iter_mut()
            .filter(|one| one.addresses[0].is_ipv6())
        {
            let is_same =
                |old: &&NeighborSeen| old.addresses.iter().any(|own| one.addresses.contains(own));
            if let Some(old) = self.neighbors.iter().chain(&self.former).find(is_same) {
                one.addresses.insert(0, old.addresses[0]);
            }
        }
    }

    /// Gives those that have gone.
    fn follow_neighbors(
        &mut self,
        new: &[NeighborSeen],
        period: &mut Period,
        news: &mut Vec<News>,
    ) -> Vec<NeighborSeen> {
        let old = std::mem::replace(&mut self.neighbors, new.to_vec());
        let not_among = |these: &[NeighborSeen], those: &[NeighborSeen]| {
            let known = BTreeSet::from_iter(those.iter().flat_map(|one| &one.addresses));
            let is_other =
                |one: &&NeighborSeen| !one.addresses.iter().any(|own| known.contains(own));
            Vec::from_iter(these.iter().filter(is_other).cloned())
        };
        for one in not_among(new, &old) {
            let (at, what) = (period.from, Happening::Came(one.addresses[0]));
            period.events.push(Event { at, what });
            news.push(News::Came(one.addresses[0]));
        }
        let gone = not_among(&old, new);
        for one in &gone {
            let (at, what) = (one.heard_at, Happening::Went(one.addresses[0]));
            period.events.push(Event { at, what });
            news.push(News::Went(one.addresses[0]));
            self.former.truncate(MAX_FORMER - 1);
            self.former.push_front(one.clone());
        }
        for one in new {
            let [loss, loss_to] = [one.loss_percent, one.loss_to_percent].map(Mean::of);
            (period.links).insert(one.addresses[0], LinkPart { loss, loss_to });
        }
        gone
    }

    fn follow_channel(
        &mut self,
        seen: Observation,
        seconds: Second,
        period: &mut Period,
        news: &mut Vec<News>,
    ) {
        let dropped = Counts {
            dropped: seen.dropped,
            ..Counts::default()
        };
        period.dropped = dropped.since(&self.dropped).dropped;
        period.dropped.retain(|_, count| *count > 0);
        self.dropped = dropped;
        // Each frame is taken for a broadcast, though a unicast one may be many times as fast.
        let bits = period.flows.values().map(|part| {
            let frames = part.counts.forwarded + part.senders.values().sum::<u64>();
            8.0 * frames as f64 * part.counts.bytes as f64 / part.counts.received.max(1) as f64
        });
        let counted = bits.sum::<f64>() / seen.capacity / seconds as f64;
        self.busy += (seen.busy.unwrap_or(counted).min(1.0) - self.busy) * BUSY_GAIN;
        let sent: u64 = period
            .flows
            .values()
            .map(|part| part.counts.forwarded)
            .sum();
        let overflows = (period.dropped.get(&Cause::Overload))
            .is_some_and(|count| *count as f64 > NOTICEABLE * sent as f64);
        if overflows || seen.is_limiting {
            self.busy = 1.0;
        }
        let is_overloaded = self.busy >= if self.is_overloaded { FULL.1 } else { FULL.0 };
        if std::mem::replace(&mut self.is_overloaded, is_overloaded) != is_overloaded {
            news.push(News::Overloaded(is_overloaded));
        }
        (period.busy_percent, period.overloaded_s) = (percent(self.busy), is_overloaded.into());
    }
}
