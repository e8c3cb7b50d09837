//! Which groups have a listener anywhere in the mesh.
//!
//! Each node keeps one record for each group, and repeats it in its Hellos. The record with the higher
//! version wins. A node whose last listener leaves says, with a new version, that nobody wants the
//! group, and any other listener's node answers with a newer one still. So the cost grows with the
//! number of groups, and not with that of their sources or listeners.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::protocol::{Family, Time, is_routable_group};
use crate::wire::{Hello, Interest, Sequence};

/// A group is still carried for this long after it seems unwanted: time for a listener to object.
const GRACE: Duration = Duration::from_millis(700);
/// A listener's node raises a version that has stood for this long.
const RENEWAL: Duration = Duration::from_secs(60);
/// A version that has stood for this long belongs to a listener that vanished. It leaves time for a
/// renewal to cross a large mesh at the pace of its slowest Hellos.
const LIFETIME: Duration = Duration::from_secs(240);
/// Hellos say for this long that a group is no longer wanted.
const FAREWELL: Duration = Duration::from_secs(10);
/// Records kept. Past this, unwanted groups are forgotten, and so are carried again for a moment.
const MAX_RECORDS: usize = 1024;
/// With more wanted groups than this, Hellos say that all groups are.
const MAX_LISTED: usize = Hello::MAX_GROUPS - 2;

/// Facts about the whole mesh travel as the records of two groups that are set aside for
/// documentation (RFC 6676), and so are in nobody's use.
#[derive(Debug, Clone, Copy)]
pub enum Fact {
    /// Some node takes no part in the backbone.
    OlderNodes = 0,
    /// There are too many groups to list.
    AllGroups = 1,
}

impl Fact {
    pub fn group(self, family: Family) -> IpAddr {
        match family {
            Family::V4 => Ipv4Addr::new(233, 252, 0, self as u8).into(),
            Family::V6 => Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0xdb8, 0, self as u16).into(),
        }
    }
}

pub fn is_fact(group: IpAddr) -> bool {
    let facts = [Fact::OlderNodes, Fact::AllGroups];
    (facts.iter()).any(|fact| fact.group(Family::of(group)) == group)
}

#[derive(Debug, Default)]
struct Record {
    /// `None` for a group that is known only by its packets.
    version: Option<Sequence>,
    is_wanted: bool,
    /// This node listens.
    is_own: bool,
    /// When the version last changed, or the first packet came.
    changed_at: Time,
    /// An unwanted group is in this node's Hellos until then.
    listed_until: Time,
    /// When its packets were last seen, or its version changed.
    used_at: Time,
}

impl Record {
    fn set(&mut self, version: Sequence, is_wanted: bool, now: Time) {
        // That an unwanted group is still unwanted gives it no more grace.
        if is_wanted || self.is_wanted {
            self.changed_at = now;
        }
        (self.version, self.is_wanted) = (Some(version), is_wanted);
        (self.listed_until, self.used_at) = (now + FAREWELL, now);
    }

    fn declare(&mut self, is_wanted: bool, now: Time) {
        self.set(self.version.unwrap_or_default().next(), is_wanted, now);
    }

    fn is_carried(&self, now: Time) -> bool {
        self.is_wanted || now < self.changed_at + GRACE
    }
}

#[derive(Debug, Default)]
pub struct Listeners {
    records: BTreeMap<IpAddr, Record>,
    /// A group has turned wanted or unwanted, or a neighbour has missed that it did.
    has_news: bool,
}

impl Listeners {
    /// Whether a Hello should go soon.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        (self.records.keys().copied()).filter(|group| !is_fact(*group))
    }

    pub fn is_wanted(&self, group: IpAddr) -> bool {
        (self.records.get(&group)).is_some_and(|record| record.is_wanted)
    }

    pub fn holds(&self, fact: Fact, family: Family, now: Time) -> bool {
        let record = self.records.get(&fact.group(family));
        record.is_some_and(|record| record.is_carried(now))
    }

    /// Whether the group's packets are to cross the mesh. Those of an unknown group do, at first.
    pub fn is_carried(&self, group: IpAddr, now: Time) -> bool {
        (self.records.get(&group)).is_none_or(|record| record.is_carried(now))
            || self.holds(Fact::AllGroups, Family::of(group), now)
    }

    /// When `is_carried` or `holds` will next change by itself.
    pub fn next_change(&self, now: Time) -> Option<Time> {
        let unwanted = self.records.values().filter(|record| !record.is_wanted);
        let ends = unwanted.map(|record| record.changed_at + GRACE);
        ends.filter(|end| *end > now).min()
    }

    /// Makes room for a wanted group by forgetting an unwanted one, if it must.
    fn record(&mut self, group: IpAddr, is_wanted: bool) -> Option<&mut Record> {
        if self.records.len() >= MAX_RECORDS
            && !self.records.contains_key(&group)
            && !is_fact(group)
        {
            let is_spare = |_: &IpAddr, record: &mut Record| is_wanted && !record.is_wanted;
            self.records.extract_if(.., is_spare).next()?;
        }
        Some(self.records.entry(group).or_default())
    }

    /// Notes whether this node listens to `group`.
    pub fn set_own(&mut self, group: IpAddr, listens: bool, now: Time) {
        let listened = self.records.get(&group).is_some_and(|record| record.is_own);
        if listens != listened
            && let Some(record) = self.record(group, listens)
        {
            record.is_own = listens;
            if !(listens && record.is_wanted) {
                record.declare(listens, now);
            }
            self.has_news = true;
        }
    }

    /// Packets of `group` have come. True if it was unknown.
    pub fn note_traffic(&mut self, group: IpAddr, now: Time) -> bool {
        let is_new = !self.records.contains_key(&group);
        let Some(record) = self.record(group, false) else {
            return false;
        };
        record.used_at = now;
        if is_new {
            record.changed_at = now;
        }
        is_new
    }

    /// Takes in the records of a neighbour's Hello.
    pub fn hear(&mut self, theirs: &[(IpAddr, Interest)], family: Family, now: Time) {
        for &(group, interest) in theirs.iter().filter(|(group, _)| is_routable_group(*group)) {
            let Some(ours) = self.record(group, interest.is_wanted) else {
                continue;
            };
            let lead = ours.version.map_or(1, |old| interest.version.since(old));
            let differs = interest.is_wanted != ours.is_wanted;
            if lead > 0 || lead == 0 && interest.is_wanted && differs {
                ours.set(interest.version, interest.is_wanted, now);
                if ours.is_own && !ours.is_wanted {
                    ours.declare(true, now);
                }
            } else if differs {
                ours.listed_until = now + FAREWELL;
            }
            self.has_news |= differs;
        }
        let is_listed = |group: IpAddr| theirs.iter().any(|(other, _)| *other == group);
        if !is_listed(Fact::AllGroups.group(family)) {
            let mut wanted = self.records.iter().filter(|(_, record)| record.is_wanted);
            self.has_news |= wanted.any(|(group, _)| !is_listed(*group));
        }
    }

    /// Renews and retires records, and gives those for a Hello.
    pub fn for_hello(&mut self, family: Family, now: Time) -> Vec<(IpAddr, Interest)> {
        self.records.retain(|_, record| {
            let age = now - record.changed_at;
            if record.is_wanted && age >= if record.is_own { RENEWAL } else { LIFETIME } {
                record.declare(record.is_own, now);
            }
            record.is_wanted || now - record.used_at < LIFETIME
        });
        let wanted = self.groups().filter(|group| self.records[group].is_wanted);
        let overflows = wanted.count() > MAX_LISTED;
        self.set_own(Fact::AllGroups.group(family), overflows, now);

        let mut listed: Vec<(IpAddr, Interest)> = (self.records.iter())
            .filter(|(group, _)| !overflows || is_fact(**group))
            .filter(|(_, record)| record.is_wanted || now < record.listed_until)
            .filter_map(|(group, record)| {
                let interest = Interest {
                    version: record.version?,
                    is_wanted: record.is_wanted,
                    sender_listens: record.is_own,
                };
                Some((*group, interest))
            })
            .collect();
        listed.sort_by_key(|(group, interest)| (!is_fact(*group), !interest.is_wanted));
        listed.truncate(Hello::MAX_GROUPS);
        listed
    }
}
