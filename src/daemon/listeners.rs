//! Gathers who listens: applications here, hosts on the LANs, and static joins.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use super::Daemon;
use super::why::host as words;
use crate::dataplane::Listeners;
use crate::host;
use crate::host::membership::{Join, Tables};
use crate::protocol::{BROADCAST, Bucket, Event, Flow, InterfaceSet, SourceFilter, Time};

/// Reading the kernel's tables may take one part in so many of the time, after a burst. They grow slow with
/// thousands of groups, and each new flow would have them read.
const TIME_PARTS: u32 = 20;
const BURST: Duration = Duration::from_secs(2);
/// A reading that is over that budget is tried again after this long.
const DEFERRAL: Duration = Duration::from_millis(50);

pub struct Memberships {
    tables: Tables,
    /// How long the last reading took.
    cost: Duration,
    budget: Bucket,
    pub deferred: Option<Time>,
    local: BTreeMap<Join, SourceFilter>,
    /// The union of all listeners.
    pub wanted: BTreeMap<IpAddr, SourceFilter>,
    /// The part of it that the router has been told.
    told: BTreeMap<IpAddr, SourceFilter>,
    /// Something that `update_listeners` goes by has changed.
    pub stale: bool,
}

impl Memberships {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            tables: Tables::open()?,
            cost: Duration::ZERO,
            budget: Bucket::default(),
            deferred: None,
            local: BTreeMap::new(),
            wanted: BTreeMap::new(),
            told: BTreeMap::new(),
            stale: false,
        })
    }

    /// The groups that applications here have joined, once for each interface.
    pub fn joined(&self) -> impl Iterator<Item = IpAddr> {
        self.local.keys().map(|&(group, _)| group)
    }

    /// The ifindex and the filter of each join.
    fn joins_of(&self, group: IpAddr) -> impl Iterator<Item = (u32, &SourceFilter)> {
        let joins = self.local.range((group, 0)..=(group, u32::MAX));
        joins.map(|(&(_, ifindex), filter)| (ifindex, filter))
    }

    pub fn is_wanted_here(&self, flow: Flow) -> bool {
        self.joins_of(flow.group)
            .any(|(_, filter)| filter.wants(flow.source))
    }
}

impl Daemon {
    pub(super) fn read_memberships(&mut self) {
        let (now, own) = (host::now(), &mut self.memberships);
        own.deferred = None;
        if !own.budget.spend(now, own.cost * TIME_PARTS, BURST) {
            return own.deferred = Some(now + DEFERRAL);
        }
        let (outcome, what) = (own.tables.read(), "the applications' joins");
        own.cost = host::now() - now;
        match outcome {
            Ok(local) => {
                self.troubles.clear(&words::unread_subject(what));
                if local != own.local {
                    (own.local, own.stale) = (local, true);
                    self.audit_joins(now);
                }
            }
            Err(error) => self.troubles.note(now, words::unread(what, error)),
        }
        self.update_listeners();
    }

    /// The ifindex on which the group is joined, if it is on none of the daemon's interfaces.
    pub(super) fn joined_elsewhere(&self, group: IpAddr) -> Option<u32> {
        let places = || self.memberships.joins_of(group).map(|(ifindex, _)| ifindex);
        places()
            .next()
            .filter(|_| places().all(|ifindex| self.interfaces_at(ifindex).is_empty()))
    }

    /// Tells the data path and the router what has changed.
    pub(super) fn update_listeners(&mut self) {
        if !std::mem::take(&mut self.memberships.stale) {
            return;
        }
        let (mut listeners, wanted) = self.gather();
        let groups = self.path.listeners().keys().chain(listeners.keys());
        for group in BTreeSet::from_iter(groups.copied()) {
            self.path.set_listeners(group, listeners.remove(&group));
        }
        let mut routed = wanted.clone();
        routed.retain(|&group, _| self.config.router.policy(group).is_routed());
        self.memberships.wanted = wanted;
        let told = std::mem::replace(&mut self.memberships.told, routed.clone());
        for group in BTreeSet::from_iter(told.keys().chain(routed.keys()).copied()) {
            let filter = routed.remove(&group);
            if filter.as_ref() != told.get(&group) {
                tracing::debug!(%group, ?filter, "listeners changed");
                self.tell_router(Event::Membership { group, filter });
            }
        }
    }

    fn gather(&self) -> (BTreeMap<IpAddr, Listeners>, BTreeMap<IpAddr, SourceFilter>) {
        let mut listeners: BTreeMap<IpAddr, Listeners> = BTreeMap::new();
        let mut wanted = BTreeMap::new();
        let mut want = |group, filter: &SourceFilter| {
            let both = wanted.get(&group).map(|old| union(old, filter));
            wanted.insert(group, both.unwrap_or_else(|| filter.clone()));
        };
        for (&(group, ifindex), filter) in &self.memberships.local {
            let joined = self.interfaces_at(ifindex);
            if !joined.is_empty() && self.config.router.leaves_link(group) {
                listeners.entry(group).or_default().local.0 |= joined.0;
                want(group, filter);
            }
        }
        for (id, _, lan) in self.lans().filter(|(_, _, lan)| lan.election.is_serving()) {
            for (group, filter) in lan.querier.listeners() {
                want(group, &filter);
                listeners.entry(group).or_default().lans.insert(id, filter);
            }
        }
        let settings = &self.config.router;
        // Linux delivers a broadcast on any interface.
        if !settings.broadcasts.is_empty() {
            listeners.entry(BROADCAST).or_default().local =
                self.interfaces.keys().copied().collect();
        }
        let named = settings.groups.iter().map(|group| group.range.0.addr());
        for group in named.chain([BROADCAST]) {
            if settings.policy(group).join {
                want(group, &SourceFilter::ANY);
            }
        }
        (listeners, wanted)
    }

    /// A join on a bridge holds for each of its ports.
    fn interfaces_at(&self, ifindex: u32) -> InterfaceSet {
        let all = self.interfaces.iter();
        let found = all.filter(|(_, i)| i.device.as_ref().is_some_and(|d| d.ip_index() == ifindex));
        found.map(|(&id, _)| id).collect()
    }
}

/// RFC 3376 section 3.2.
fn union(a: &SourceFilter, b: &SourceFilter) -> SourceFilter {
    use SourceFilter::{Exclude, Include};
    match (a, b) {
        (Include(a), Include(b)) => Include(a | b),
        (Exclude(a), Exclude(b)) => Exclude(a & b),
        (Include(wanted), Exclude(unwanted)) | (Exclude(unwanted), Include(wanted)) => {
            Exclude(unwanted - wanted)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn source() -> impl Strategy<Value = IpAddr> {
        (0..4u8).prop_map(|number| [10, 0, 0, number].into())
    }

    fn filter() -> impl Strategy<Value = SourceFilter> {
        let sources = || prop::collection::btree_set(source(), 0..3);
        prop_oneof![
            sources().prop_map(SourceFilter::Include),
            sources().prop_map(SourceFilter::Exclude),
        ]
    }

    proptest! {
        #[test]
        fn a_union_wants_what_either_wants(a in filter(), b in filter(), source in source()) {
            prop_assert_eq!(union(&a, &b).wants(source), a.wants(source) || b.wants(source));
        }
    }
}
