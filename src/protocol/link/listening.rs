//! What a neighbour listens to itself, as its last Hello told.

use std::net::IpAddr;

use crate::protocol::{BROADCAST, Flow};
use crate::wire::{Fact, Interest, Interests, Topic};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Listening {
    /// This and the next are sorted.
    topics: Vec<Topic>,
    blocked: Vec<Topic>,
    /// It listens to more than it could list.
    to_more: bool,
}

impl Listening {
    pub fn of(interests: &Interests) -> Self {
        let topics = |holds: fn(&Interest) -> bool| {
            let records = interests
                .records
                .iter()
                .filter(|(_, interest)| holds(interest));
            Vec::from_iter(records.map(|(topic, _)| *topic))
        };
        let listened = topics(|interest| interest.sender_listens);
        Self {
            to_more: interests.listens_to_more || listened.contains(&Topic::Fact(Fact::AllGroups)),
            topics: listened
                .into_iter()
                .filter(|topic| matches!(topic, Topic::Group(..)))
                .collect(),
            blocked: topics(|interest| interest.sender_blocks),
        }
    }

    pub fn may_want(&self, flow: Flow) -> bool {
        let [group, source] =
            [None, Some(flow.source)].map(|source| Topic::Group(flow.group, source));
        let is_named = self.topics.contains(&group) || self.topics.contains(&source);
        (is_named || self.to_more || flow.group == BROADCAST) && !self.blocked.contains(&source)
    }

    pub fn groups(&self) -> Vec<IpAddr> {
        let mut groups = Vec::from_iter(self.topics.iter().filter_map(|topic| match topic {
            Topic::Group(group, _) => Some(*group),
            Topic::Fact(_) => None,
        }));
        groups.dedup();
        groups
    }
}
