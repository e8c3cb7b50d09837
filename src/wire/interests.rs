//! The part of a Hello that tells what the mesh listens to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::fields::{Role, Sequence, Value};
use super::rfc5444::{Malformed, Message, MessageWriter};

/// One for each [`Fact`].
const FACTS: [u8; 3] = [137, 138, 139];
const DIGEST: u8 = 140;
const LISTENS_TO_MORE: u8 = 141;

/// What the nodes of a mesh agree on as they agree on a group's listeners.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    /// Some node takes no part in the backbone.
    OlderNodes,
    /// There are too many groups to tell apart.
    AllGroups,
    /// Some node of the backbone reads only the table of groups.
    GroupsOnly,
}

impl Fact {
    const ALL: [Self; 3] = [Self::OlderNodes, Self::AllGroups, Self::GroupsOnly];

    /// The address under which nodes that read only the table of groups look for it (RFC 6676).
    /// `like` gives the family.
    pub fn stand_in(self, like: IpAddr) -> Option<IpAddr> {
        (self != Self::GroupsOnly).then(|| match like {
            IpAddr::V4(_) => Ipv4Addr::new(233, 252, 0, self as u8).into(),
            IpAddr::V6(_) => Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0xdb8, 0, self as u16).into(),
        })
    }

    /// The fact that such nodes take `group` for.
    pub fn behind(group: IpAddr) -> Option<Self> {
        (Self::ALL.into_iter()).find(|fact| fact.stand_in(group) == Some(group))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Fact(Fact),
    /// A group, and the one source that is meant unless all are.
    Group(IpAddr, Option<IpAddr>),
}

impl Topic {
    /// Its row in the table of groups, if it has one there.
    pub fn plain_group(self) -> Option<IpAddr> {
        match self {
            Self::Group(group, None) if Fact::behind(group).is_none() => Some(group),
            _ => None,
        }
    }
}

/// Whether a topic has a listener somewhere. Three octets on the wire.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Interest {
    pub version: Sequence,
    pub is_wanted: bool,
    pub sender_listens: bool,
    /// The sender listens to the group, but not to this source. The rest then means nothing.
    pub sender_blocks: bool,
}

impl Value for Interest {
    fn read(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().map(|&[high, low, flags]| Self {
            version: Sequence(u16::from_be_bytes([high, low])),
            is_wanted: flags & 1 != 0,
            sender_listens: flags & 2 != 0,
            sender_blocks: flags & 4 != 0,
        })
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        let [high, low] = self.version.0.to_be_bytes();
        [
            high,
            low,
            u8::from(self.is_wanted)
                | u8::from(self.sender_listens) << 1
                | u8::from(self.sender_blocks) << 2,
        ]
    }
}

/// A row of the table of sources: an interest, and then a source's address, or zeros for all.
struct OfSource(Interest, Vec<u8>);

impl Value for OfSource {
    fn read(bytes: &[u8]) -> Option<Self> {
        Some(Self(
            Interest::read(bytes)?,
            bytes[3..].iter().take(16).copied().collect(),
        ))
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        [self.0.bytes().as_ref(), &self.1].concat()
    }
}

impl OfSource {
    fn new(group: IpAddr, source: Option<IpAddr>, interest: Interest) -> Self {
        let octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        Self(
            interest,
            source.map_or(vec![0; octets(group).len()], octets),
        )
    }

    fn topic(&self, group: IpAddr) -> Option<Topic> {
        let source = match group {
            IpAddr::V4(_) => IpAddr::from(*self.1.first_chunk::<4>()?),
            IpAddr::V6(_) => IpAddr::from(*self.1.first_chunk::<16>()?),
        };
        let topic = Topic::Group(group, Some(source).filter(|one| !one.is_unspecified()));
        topic.plain_group().is_none().then_some(topic)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Interests {
    /// Sorted, and one for each topic.
    pub records: Vec<(Topic, Interest)>,
    /// Of all the wanted topics that the sender knows. Present if it has not listed them all.
    pub digest: Option<u32>,
    /// The sender itself listens to more than it has listed.
    pub listens_to_more: bool,
    /// The facts are also written under their stand-in addresses.
    pub has_stand_ins: bool,
}

impl Interests {
    /// In each table. It leaves room for the two stand-ins among the 24 groups that every release reads.
    pub const MAX_ROWS: usize = 22;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let mut records = Vec::new();
        for (fact, kind) in Fact::ALL.into_iter().zip(FACTS) {
            records.extend(
                message
                    .field(kind)?
                    .map(|interest| (Topic::Fact(fact), interest)),
            );
        }
        let groups = message.table::<Interest>(Role::Group, Self::MAX_ROWS + 2)?;
        let (stand_ins, groups): (Vec<_>, Vec<_>) =
            (groups.into_iter()).partition(|(group, _)| Fact::behind(*group).is_some());
        records.extend(
            (stand_ins.iter()).filter_map(|&(group, interest)| {
                Some((Topic::Fact(Fact::behind(group)?), interest))
            }),
        );
        records.extend(
            (groups.into_iter().take(Self::MAX_ROWS))
                .map(|(group, interest)| (Topic::Group(group, None), interest)),
        );
        let sources = message.table::<OfSource>(Role::GroupOfSource, Self::MAX_ROWS)?;
        records
            .extend((sources.iter()).filter_map(|(group, row)| Some((row.topic(*group)?, row.0))));
        records.sort_by_key(|(topic, _)| *topic);
        records.dedup_by_key(|(topic, _)| *topic);
        Ok(Self {
            records,
            digest: message.field(DIGEST)?,
            listens_to_more: message.flag(LISTENS_TO_MORE),
            has_stand_ins: !stand_ins.is_empty(),
        })
    }

    pub(super) fn write_fields(&self, writer: &mut MessageWriter) {
        for &(topic, interest) in &self.records {
            if let Topic::Fact(fact) = topic {
                writer.field(FACTS[fact as usize], Some(interest));
            }
        }
        writer.field(DIGEST, self.digest);
        writer.flag(LISTENS_TO_MORE, self.listens_to_more);
    }

    /// `like` gives the address family.
    pub(super) fn write_tables(&self, writer: &mut MessageWriter, like: IpAddr) {
        let (mut groups, mut sources) = (Vec::new(), Vec::new());
        for &(topic, interest) in &self.records {
            match (topic, topic.plain_group()) {
                (_, Some(group)) => groups.push((group, interest)),
                (Topic::Group(group, source), _) => {
                    sources.push((group, OfSource::new(group, source, interest)))
                }
                (Topic::Fact(fact), _) => groups.extend(
                    fact.stand_in(like)
                        .filter(|_| self.has_stand_ins)
                        .map(|group| (group, interest)),
                ),
            }
        }
        writer.table(Role::Group, &groups);
        writer.table(Role::GroupOfSource, &sources);
    }

    /// The most octets that it takes, with addresses of this length.
    pub fn length(&self, address_length: usize) -> usize {
        let addresses = |topic: &Topic| if topic.plain_group().is_some() { 1 } else { 2 };
        (self.records.iter())
            .map(|(topic, _)| addresses(topic) * address_length + 3)
            .sum()
    }
}
