//! Who listens on one LAN, in one address family: the lightweight IGMPv3 and MLDv2 router of
//! RFC 5790, with querier election. It has no sockets and no clock.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::message::{Change, Query, Record};
use super::packet::ROBUSTNESS;
use crate::config::LanKeys;
use crate::protocol::{SourceFilter, Time, is_routable_group};

pub const MAX_GROUPS: usize = 4096;
/// As many as one MLD query holds at the least MTU.
pub const MAX_SOURCES: usize = 64;
/// Between the queries that follow a leave, and between those of a querier that has just started.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RESPONSE: Duration = Duration::from_secs(10);
/// Taken for a querier that does not tell its own (RFC 2236 sections 8.1 and 8.2).
const STANDARD_ROBUSTNESS: u8 = 2;
const STANDARD_INTERVAL: Duration = Duration::from_secs(125);

pub struct Querier {
    address: IpAddr,
    keys: LanKeys,
    other: Option<OtherQuerier>,
    next_query: Time,
    startup_queries: u8,
    groups: BTreeMap<IpAddr, Group>,
    /// No timer in `groups` is earlier.
    next_sweep: Option<Time>,
    changed: bool,
}

struct OtherQuerier {
    address: IpAddr,
    interval: Duration,
}

#[derive(Default)]
struct Group {
    /// `None` stands for every source.
    interests: BTreeMap<Option<IpAddr>, Interest>,
    v1_host_until: Time,
}

struct Interest {
    until: Time,
    /// When to ask again whether anybody is left.
    probe: Option<Time>,
}

impl Querier {
    pub fn new(now: Time, address: IpAddr, keys: LanKeys) -> Self {
        Self {
            address,
            keys,
            other: None,
            next_query: now,
            startup_queries: ROBUSTNESS,
            groups: BTreeMap::new(),
            next_sweep: None,
            changed: false,
        }
    }

    pub fn configure(&mut self, now: Time, address: IpAddr, keys: LanKeys) {
        if (address, keys) != (self.address, self.keys) {
            (self.address, self.keys) = (address, keys);
            (self.other, self.next_query) = (None, now);
        }
    }

    /// The LAN's querier, which may be this node.
    pub fn elected(&self) -> IpAddr {
        (self.other.as_ref()).map_or(self.address, |other| other.address)
    }

    pub fn listeners(&self) -> impl Iterator<Item = (IpAddr, SourceFilter)> {
        self.groups.iter().map(|(&address, group)| {
            let sources: Option<_> = group.interests.keys().copied().collect();
            (
                address,
                sources.map_or(SourceFilter::ANY, SourceFilter::Include),
            )
        })
    }

    pub fn has_listener(&self, group: IpAddr) -> bool {
        self.groups.contains_key(&group)
    }

    /// Whether `listeners` has changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn next_deadline(&self) -> Time {
        self.next_query
            .min(self.next_sweep.unwrap_or(self.next_query))
    }

    pub fn handle_query(&mut self, now: Time, sender: IpAddr, query: &Query) {
        // A switch that queries from 0.0.0.0 takes no part in the election (RFC 4541 section 2.1.1).
        if sender.is_unspecified() || sender > self.elected() || sender == self.address {
            return;
        }
        let interval = query.interval.unwrap_or(STANDARD_INTERVAL);
        let address = sender;
        self.other = Some(OtherQuerier { address, interval });
        // RFC 3376 section 8.5.
        let robustness = query.robustness.unwrap_or(STANDARD_ROBUSTNESS);
        self.next_query = now + (interval * robustness.into() + MAX_RESPONSE / 2);
        if let Some(group) = query.group.filter(|_| !query.suppress) {
            let asked = |source: Option<IpAddr>| match source {
                Some(source) => query.sources.contains(&source),
                None => query.sources.is_empty(),
            };
            let wait = query.max_response.max(PROBE_INTERVAL) * ROBUSTNESS.into();
            self.doubt(group, now + wait, None, asked);
        }
    }

    /// Returns false if a table was too full for it.
    pub fn handle_record(&mut self, now: Time, record: &Record) -> bool {
        let (group, change) = (record.group, record.change);
        if !is_routable_group(group) {
            return true;
        }
        let wanted = match change {
            Change::WantsAll | Change::WantsAllV1 => vec![None],
            Change::DropsSources => Vec::new(),
            _ => record.sources.iter().copied().map(Some).collect(),
        };
        let until = now + self.listener_timeout();
        let refused = wanted
            .iter()
            .filter(|&&source| !self.want(group, source, until));
        let fits = refused.count() == 0;
        let Some(state) = self.groups.get_mut(&group) else {
            return fits;
        };
        if change == Change::WantsAllV1 {
            state.v1_host_until = until;
        }
        // A leave is only a reason to ask, and only the querier asks.
        if self.other.is_none() && state.v1_host_until <= now {
            let named =
                |source: Option<IpAddr>| source.is_some_and(|s| record.sources.contains(&s));
            let left = |source| match change {
                Change::WantsOnlySources => !named(source),
                Change::DropsSources => named(source),
                _ => false,
            };
            self.doubt(
                group,
                now + PROBE_INTERVAL * ROBUSTNESS.into(),
                Some(now),
                left,
            );
        }
        fits
    }

    /// The queries to send.
    pub fn handle_timer(&mut self, now: Time) -> Vec<Query> {
        let mut queries = Vec::new();
        if now >= self.next_query {
            queries.push(self.general_query(now));
        }
        if self.next_sweep.is_some_and(|sweep| now >= sweep) {
            self.sweep(now, &mut queries);
        }
        queries
    }

    /// A general query that is to be answered at once.
    pub fn quick_query(&self) -> Query {
        Query {
            max_response: PROBE_INTERVAL / 2,
            interval: Some(self.keys.query_interval),
            ..Query::default()
        }
    }

    fn listener_timeout(&self) -> Duration {
        let theirs = self.other.as_ref().map(|other| other.interval);
        let interval = self.keys.query_interval.max(theirs.unwrap_or_default());
        interval * (u32::from(self.keys.missed_queries) + 1) + MAX_RESPONSE.min(interval)
    }

    fn want(&mut self, group: IpAddr, source: Option<IpAddr>, until: Time) -> bool {
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&group) {
            return false;
        }
        let interests = &mut self.groups.entry(group).or_default().interests;
        let is_new = !interests.contains_key(&source);
        if is_new && source.is_some() && interests.len() >= MAX_SOURCES {
            return false;
        }
        interests.insert(source, Interest { until, probe: None });
        self.changed |= is_new;
        self.sweep_by(until);
        true
    }

    /// Ends the chosen interests by `until`, unless a report renews them.
    fn doubt(
        &mut self,
        group: IpAddr,
        until: Time,
        probe: Option<Time>,
        chosen: impl Fn(Option<IpAddr>) -> bool,
    ) {
        let interests = self.groups.get_mut(&group).into_iter();
        let mut any = false;
        for (&source, interest) in interests.flat_map(|group| &mut group.interests) {
            if chosen(source) && interest.until > until {
                *interest = Interest { until, probe };
                any = true;
            }
        }
        if any {
            self.sweep_by(probe.unwrap_or(until));
        }
    }

    fn sweep_by(&mut self, time: Time) {
        self.next_sweep = Some(time.min(self.next_sweep.unwrap_or(time)));
    }

    fn general_query(&mut self, now: Time) -> Query {
        self.other = None;
        let (mut query, interval) = (self.quick_query(), self.keys.query_interval);
        // Quick ones at first, so that a restarted gateway soon knows its listeners again.
        if self.startup_queries > 0 {
            self.startup_queries -= 1;
            self.next_query = now + PROBE_INTERVAL;
        } else {
            query.max_response = MAX_RESPONSE.min(interval / 2);
            self.next_query = now + interval;
        }
        query
    }

    fn sweep(&mut self, now: Time, queries: &mut Vec<Query>) {
        let probe = |group, sources| Query {
            group: Some(group),
            sources,
            max_response: PROBE_INTERVAL,
            interval: Some(self.keys.query_interval),
            ..Query::default()
        };
        for (&address, group) in &mut self.groups {
            let before = group.interests.len();
            group.interests.retain(|_, interest| interest.until > now);
            self.changed |= group.interests.len() != before;
            let mut sources = Vec::new();
            for (&source, interest) in &mut group.interests {
                if interest.probe.is_some_and(|due| due <= now) {
                    interest.probe = Some(now + PROBE_INTERVAL);
                    match source {
                        Some(source) => sources.push(source),
                        None => queries.push(probe(address, Vec::new())),
                    }
                }
            }
            queries.extend((!sources.is_empty()).then(|| probe(address, sources)));
        }
        self.groups.retain(|_, group| !group.interests.is_empty());
        let interests = self.groups.values().flat_map(|g| g.interests.values());
        self.next_sweep = interests
            .flat_map(|i| i.probe.into_iter().chain([i.until]))
            .min();
    }
}

#[cfg(test)]
mod tests;
