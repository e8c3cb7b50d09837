//! Which groups, and which of their sources, have a listener anywhere in the mesh.
//!
//! Each node keeps one record for each such topic, and repeats it in its Hellos. The record with the
//! higher version wins. A node whose last listener leaves says, with a new version, that nobody wants
//! the topic, and any other listener's node answers with a newer one still. So the cost grows with the
//! number of topics, and not with that of their listeners.
//!
//! Where the records do not fit in one Hello, they go in turn, and those that have changed go first.
//! A digest of them all then shows two neighbours whether they agree.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::protocol::{Flow, SourceFilter, Time, is_routable_group};
use crate::wire::{Fact, Interest, Interests, Sequence, Topic};

/// A topic is still carried for this long after it seems unwanted: time for a listener to object.
const GRACE: Duration = Duration::from_millis(700);
/// A listener's node raises a version that has stood for this long.
const RENEWAL: Duration = Duration::from_secs(60);
/// A version that has stood for this long belongs to a listener that vanished. It leaves time for a
/// renewal to cross a large mesh at the pace of its slowest Hellos.
const LIFETIME: Duration = Duration::from_secs(240);
/// Hellos say for this long that a topic is no longer wanted.
const FAREWELL: Duration = Duration::from_secs(10);
/// With more wanted topics than this, every group is carried.
pub const MAX_WANTED: usize = 500;
/// Records kept. Past this, unwanted topics are forgotten, and so are carried again for a moment.
const MAX_RECORDS: usize = 1024;
/// A listener that names more sources of one group than this is taken to want them all.
const MAX_SOURCES: usize = 8;
/// While records go in turn, a node lists its own in every Hello if they are no more than this.
const MAX_OWN_LISTED: usize = 14;
/// A change is told this many times, in case a Hello is lost.
const TELLINGS: u8 = 2;

#[derive(Debug, Default)]
struct Record {
    /// `None` for a group that is known only by its packets.
    version: Option<Sequence>,
    is_wanted: bool,
    /// When the version last changed, or the first packet came.
    changed_at: Time,
    /// An unwanted topic is in this node's Hellos until then.
    listed_until: Time,
    /// When its packets were last seen, or its version changed.
    used_at: Time,
    /// The Hellos that have yet to tell of its last change.
    untold: u8,
    /// The number of the last Hello that had it.
    told_in: u64,
}

impl Record {
    fn set(&mut self, version: Sequence, is_wanted: bool, now: Time) {
        // That an unwanted topic is still unwanted gives it no more grace.
        if is_wanted || self.is_wanted {
            self.changed_at = now;
        }
        (self.version, self.is_wanted, self.used_at) = (Some(version), is_wanted, now);
        self.tell(now);
    }

    fn tell(&mut self, now: Time) {
        (self.listed_until, self.untold) = (now + FAREWELL, TELLINGS);
    }

    fn declare(&mut self, is_wanted: bool, now: Time) {
        self.set(self.version.unwrap_or_default().next(), is_wanted, now);
    }

    fn is_carried(&self, now: Time) -> bool {
        self.is_wanted || now < self.changed_at + GRACE
    }
}

/// How much of a group the backbone carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Carried {
    Nothing,
    NamedSources,
    Everything,
}

#[derive(Debug, Default)]
pub struct Listeners {
    records: BTreeMap<Topic, Record>,
    /// What this node listens to, or knows to be a fact. There may be no room for the record of each.
    own: BTreeSet<Topic>,
    /// The sources that this node's listeners exclude.
    blocked: BTreeSet<Topic>,
    /// A topic has turned wanted or unwanted, or a neighbour has missed that it did.
    has_news: bool,
    /// Until then, a neighbour may know of listeners that this node does not.
    lags_until: Time,
    hellos: u64,
}

fn of_group(group: IpAddr) -> std::ops::RangeInclusive<Topic> {
    let last = IpAddr::from([u8::MAX; 16]);
    Topic::Group(group, None)..=Topic::Group(group, Some(last))
}

impl Listeners {
    /// Whether a Hello should go soon.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn groups(&self) -> BTreeSet<IpAddr> {
        let groups = self.records.keys().filter_map(|topic| match topic {
            Topic::Group(group, _) => Some(*group),
            Topic::Fact(_) => None,
        });
        groups.collect()
    }

    /// The flows of `group` that some listener has named.
    pub fn named_flows(&self, group: IpAddr, now: Time) -> impl Iterator<Item = Flow> {
        let records = self.records.range(of_group(group));
        records.filter_map(move |(topic, record)| match *topic {
            Topic::Group(group, Some(source)) if record.is_carried(now) => {
                Some(Flow { group, source })
            }
            _ => None,
        })
    }

    /// Whether anybody listens to any source of `group`.
    pub fn is_wanted(&self, group: IpAddr) -> bool {
        self.records
            .range(of_group(group))
            .any(|(_, one)| one.is_wanted)
            || self.own.range(of_group(group)).next().is_some()
    }

    pub fn holds(&self, fact: Fact, now: Time) -> bool {
        (self.records.get(&Topic::Fact(fact))).is_some_and(|record| record.is_carried(now))
    }

    /// An unknown group is carried at first, since its listener may have only just joined.
    pub fn carried(&self, group: IpAddr, now: Time) -> Carried {
        let whole = self.records.get(&Topic::Group(group, None));
        let is_known = |record: &&Record| record.version.is_some();
        // Nodes that read only the table of groups cannot pass on word of these two.
        let is_untold = Fact::behind(group).is_some() && self.holds(Fact::GroupsOnly, now);
        if self.holds(Fact::AllGroups, now)
            || is_untold
            || whole
                .filter(is_known)
                .map_or(now < self.lags_until, |record| record.is_carried(now))
        {
            Carried::Everything
        } else if self.named_flows(group, now).next().is_some() {
            Carried::NamedSources
        } else if whole.is_none_or(|record| record.is_carried(now)) {
            Carried::Everything
        } else {
            Carried::Nothing
        }
    }

    /// Whether the flow's packets are to cross the mesh.
    pub fn is_carried(&self, flow: Flow, now: Time) -> bool {
        match self.carried(flow.group, now) {
            Carried::NamedSources => self.named_flows(flow.group, now).any(|one| one == flow),
            carried => carried == Carried::Everything,
        }
    }

    /// When `carried` or `holds` will next change by itself.
    pub fn next_change(&self, now: Time) -> Option<Time> {
        let unwanted = self.records.values().filter(|record| !record.is_wanted);
        let ends = unwanted.map(|record| record.changed_at + GRACE);
        ends.chain([self.lags_until]).filter(|end| *end > now).min()
    }

    /// If it must, it makes room by forgetting an unwanted topic. For another unwanted one, that has to be idle.
    fn record(&mut self, topic: Topic, is_wanted: bool, now: Time) -> Option<&mut Record> {
        let is_group = |topic: &Topic| matches!(topic, Topic::Group(..));
        if self.records.len() >= MAX_RECORDS
            && is_group(&topic)
            && !self.records.contains_key(&topic)
        {
            let is_spare = |topic: &Topic, record: &mut Record| {
                !record.is_wanted && is_group(topic) && (is_wanted || now - record.used_at > GRACE)
            };
            self.records.extract_if(.., is_spare).next()?;
        }
        Some(self.records.entry(topic).or_default())
    }

    /// Notes whether this node listens to `topic`, or knows it to be a fact.
    pub fn set_own(&mut self, topic: Topic, listens: bool, now: Time) {
        let has_changed = if listens {
            self.own.insert(topic)
        } else {
            self.own.remove(&topic)
        };
        if has_changed && let Some(record) = self.record(topic, listens, now) {
            if !(listens && record.is_wanted) {
                record.declare(listens, now);
            }
            self.has_news = true;
        }
    }

    /// Notes what this node's listeners want of `group`.
    pub fn set_filter(&mut self, group: IpAddr, filter: Option<&SourceFilter>, now: Time) {
        let topics = |sources: &BTreeSet<IpAddr>| {
            Vec::from_iter(
                sources
                    .iter()
                    .map(|source| Topic::Group(group, Some(*source))),
            )
        };
        let tells_sources = !self.holds(Fact::GroupsOnly, now);
        let (wanted, blocked) = match filter {
            None => (Vec::new(), Vec::new()),
            Some(SourceFilter::Include(sources))
                if tells_sources && sources.len() <= MAX_SOURCES =>
            {
                (topics(sources), Vec::new())
            }
            Some(SourceFilter::Include(_)) => (vec![Topic::Group(group, None)], Vec::new()),
            Some(SourceFilter::Exclude(sources)) => {
                (vec![Topic::Group(group, None)], topics(sources))
            }
        };
        self.blocked
            .extract_if(of_group(group), |_| true)
            .for_each(drop);
        self.blocked.extend(blocked.into_iter().take(MAX_SOURCES));
        let old = Vec::from_iter(self.own.range(of_group(group)).copied());
        for topic in old.iter().chain(&wanted) {
            self.set_own(*topic, wanted.contains(topic), now);
        }
    }

    /// Packets of `group` have come. True if it was unknown.
    pub fn note_traffic(&mut self, group: IpAddr, now: Time) -> bool {
        let topic = Topic::Group(group, None);
        let is_new = !self.records.contains_key(&topic);
        let Some(record) = self.record(topic, false, now) else {
            return false;
        };
        record.used_at = now;
        if is_new {
            record.changed_at = now;
        }
        is_new
    }

    fn wanted(&self) -> impl Iterator<Item = Topic> + Clone {
        let wanted = self.records.iter().filter(|(_, record)| record.is_wanted);
        (wanted.map(|(topic, _)| *topic)).filter(|topic| matches!(topic, Topic::Group(..)))
    }

    fn digest(&self) -> u32 {
        let mut hash = Sha256::new();
        for topic in self.wanted() {
            let Topic::Group(group, source) = topic else {
                continue;
            };
            for address in [Some(group), source] {
                hash.update(match address {
                    Some(IpAddr::V4(address)) => address.to_ipv6_mapped().octets(),
                    Some(IpAddr::V6(address)) => address.octets(),
                    None => [0; 16],
                });
            }
        }
        let hash = hash.finalize();
        u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]])
    }

    /// Takes in a neighbour's Hello. It `reads_all` unless it reads only the table of groups.
    pub fn hear(&mut self, theirs: &Interests, reads_all: bool, now: Time) {
        for &(topic, interest) in &theirs.records {
            let is_valid = !matches!(topic, Topic::Group(group, _) if !is_routable_group(group));
            if is_valid && !interest.sender_blocks {
                self.hear_record(topic, interest, now);
            }
        }
        let is_listed = |topic: &Topic| theirs.records.iter().any(|(other, _)| other == topic);
        let is_known_to_it = |topic: &Topic| match topic {
            Topic::Fact(fact) => reads_all || *fact != Fact::GroupsOnly,
            Topic::Group(..) => reads_all || topic.plain_group().is_some(),
        };
        let mut facts = self.records.range(..=Topic::Fact(Fact::GroupsOnly));
        self.has_news |= facts
            .any(|(fact, record)| record.is_wanted && is_known_to_it(fact) && !is_listed(fact));
        if self.holds(Fact::AllGroups, now) {
            return;
        }
        let differs = match theirs.digest {
            Some(digest) => digest != self.digest(),
            None => (self.wanted()).any(|topic| is_known_to_it(&topic) && !is_listed(&topic)),
        };
        self.has_news |= differs;
        if differs && theirs.digest.is_some() {
            self.lags_until = now + GRACE;
        }
    }

    fn hear_record(&mut self, topic: Topic, theirs: Interest, now: Time) {
        let is_own = self.own.contains(&topic);
        let Some(ours) = self.record(topic, theirs.is_wanted, now) else {
            return;
        };
        let lead = ours.version.map_or(1, |old| theirs.version.since(old));
        let differs = theirs.is_wanted != ours.is_wanted;
        if lead > 0 || lead == 0 && theirs.is_wanted && differs {
            ours.set(theirs.version, theirs.is_wanted, now);
            if is_own && !ours.is_wanted {
                ours.declare(true, now);
            }
        } else if differs {
            ours.tell(now);
        }
        self.has_news |= differs;
    }

    /// Renews and retires records. Gives whether there are too many to tell apart.
    pub fn tidy(&mut self, now: Time) -> bool {
        self.records.retain(|topic, record| {
            let is_own = self.own.contains(topic);
            if record.is_wanted
                && now - record.changed_at >= if is_own { RENEWAL } else { LIFETIME }
            {
                record.declare(is_own, now);
            }
            record.is_wanted || now - record.used_at < LIFETIME
        });
        // The table may have been full when they were joined.
        let unrecorded = self
            .own
            .iter()
            .filter(|topic| !self.records.get(topic).is_some_and(|one| one.is_wanted));
        for topic in Vec::from_iter(unrecorded.copied()) {
            let Some(record) = self.record(topic, true, now) else {
                break;
            };
            record.declare(true, now);
        }
        let limit = if self.holds(Fact::GroupsOnly, now) {
            Interests::MAX_ROWS
        } else {
            MAX_WANTED
        };
        let overflows = self.wanted().count() > limit;
        self.set_own(Topic::Fact(Fact::AllGroups), overflows, now);
        overflows
    }

    pub fn for_hello(&mut self, now: Time) -> Interests {
        self.hellos += 1;
        let is_partial = self.wanted().count() > Interests::MAX_ROWS;
        let own_groups = self
            .own
            .iter()
            .filter(|topic| matches!(topic, Topic::Group(..)))
            .count();
        let lists_own = !is_partial || own_groups <= MAX_OWN_LISTED;
        let is_listed = |record: &Record| {
            record.version.is_some() && (record.is_wanted || now < record.listed_until)
        };
        let listed = self
            .records
            .iter_mut()
            .filter(|(_, record)| is_listed(record));
        let (facts, mut groups): (Vec<_>, Vec<_>) =
            listed.partition(|(topic, _)| matches!(topic, Topic::Fact(_)));
        groups.sort_by_key(|(topic, record)| {
            let is_due = lists_own && self.own.contains(topic) || !is_partial && record.is_wanted;
            (
                !is_due,
                record.untold == 0,
                !record.is_wanted,
                record.told_in,
            )
        });
        let is_behind =
            (groups.iter().skip(Interests::MAX_ROWS)).any(|(_, record)| record.untold > 0);
        self.has_news |= is_behind && !self.own.contains(&Topic::Fact(Fact::AllGroups));
        groups.truncate(Interests::MAX_ROWS);

        let block = Interest {
            sender_blocks: true,
            ..Interest::default()
        };
        let is_spare = |topic: &&Topic| groups.iter().all(|(listed, _)| listed != topic);
        let blocked = self
            .blocked
            .iter()
            .filter(is_spare)
            .take(Interests::MAX_ROWS - groups.len());
        let mut records = Vec::from_iter(blocked.map(|topic| (*topic, block)));
        for (topic, record) in facts.into_iter().chain(groups) {
            (record.untold, record.told_in) = (record.untold.saturating_sub(1), self.hellos);
            let interest = Interest {
                version: record.version.unwrap_or_default(),
                is_wanted: record.is_wanted,
                sender_listens: self.own.contains(topic),
                sender_blocks: false,
            };
            records.push((*topic, interest));
        }
        records.sort_by_key(|(topic, _)| *topic);
        Interests {
            records,
            digest: is_partial.then(|| self.digest()),
            listens_to_more: !lists_own,
            has_stand_ins: self.own.contains(&Topic::Fact(Fact::GroupsOnly)),
        }
    }
}
