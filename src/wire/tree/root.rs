//! What spreads from a tree's root: the floods that announce it, and the refresh of its branches.

use std::net::IpAddr;
use std::time::Duration;

use super::parts::required;
use super::{Constraint, Micros, Position, TreeId, tlv};
use crate::wire::fields::{Role, Sequence};
use crate::wire::rfc5444::{Header, Malformed, Message, MessageWriter};

/// EMCR's route request, which a source floods.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SourceRequest {
    pub tree: TreeId,
    pub position: Position,
    pub hop_limit: u8,
    /// How long the route lasts without another request.
    pub lifetime: Duration,
    /// Its time on the way, summed hop by hop.
    pub elapsed: Micros,
    /// Requests in a row, this one included, that the source has sent with no branch.
    pub unanswered: u8,
    /// This copy gives no route: it tells members what stopped the flow.
    pub blocked: Option<Constraint>,
}

impl SourceRequest {
    pub const KIND: u8 = 230;

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let tree = TreeId::read(message)?;
        required(tree.source)?;
        Ok(Self {
            tree,
            position: Position::read(message)?,
            hop_limit: required(message.header.hop_limit)?,
            lifetime: required(message.field(tlv::LIFETIME)?)?,
            elapsed: required(message.field(tlv::ELAPSED)?)?,
            unanswered: message.field(tlv::UNANSWERED)?.unwrap_or(0),
            blocked: message.field(tlv::CONSTRAINT)?,
        })
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let mut writer = self.position.start(Self::KIND, self.hop_limit);
        writer.field(tlv::LIFETIME, Some(self.lifetime));
        writer.field(tlv::ELAPSED, Some(self.elapsed));
        writer.field(tlv::UNANSWERED, Some(self.unanswered).filter(|&n| n > 0));
        writer.field(tlv::CONSTRAINT, self.blocked);
        writer.list(Role::Path, &self.position.path);
        self.tree.finish(writer)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Attached = 0,
    /// JOIN-NOTIFY: the sender, or a node above it, is looking for a new branch.
    CutOff = 1,
    /// The source has stopped.
    Ended = 2,
}

/// EMCR's TREE-REFRESH and JOIN-NOTIFY, and MAODV's MACT with the U flag: from a parent to its children.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TreeRefresh {
    pub tree: TreeId,
    pub position: Position,
    pub status: Status,
    pub downstream: Vec<IpAddr>,
}

impl TreeRefresh {
    pub const KIND: u8 = 234;
    pub const MAX_DOWNSTREAM: usize = 48;

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            tree: TreeId::read(message)?,
            position: Position::read(message)?,
            status: match message.field::<u8>(tlv::STATUS)? {
                None | Some(0) => Status::Attached,
                Some(1) => Status::CutOff,
                Some(2) => Status::Ended,
                Some(_) => return Err(Malformed("a refresh has an unknown status")),
            },
            downstream: message.list(Role::Neighbor, Self::MAX_DOWNSTREAM),
        })
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let mut writer = self.position.start(Self::KIND, 1);
        writer.field(tlv::STATUS, Some(self.status as u8).filter(|&n| n > 0));
        writer.list(Role::Path, &self.position.path);
        writer.list(Role::Neighbor, &self.downstream);
        self.tree.finish(writer)
    }
}

/// MAODV's GRPH, which a group leader floods.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GroupHello {
    pub group: IpAddr,
    pub leader: IpAddr,
    pub sequence: Sequence,
    pub hop_count: u8,
    pub hop_limit: u8,
}

impl GroupHello {
    pub const KIND: u8 = 235;

    pub fn tree(&self) -> TreeId {
        TreeId {
            group: self.group,
            source: None,
        }
    }

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            group: TreeId::read(message)?.group,
            leader: required(message.header.originator)?,
            sequence: Sequence(required(message.header.sequence)?),
            hop_count: required(message.header.hop_count)?,
            hop_limit: required(message.header.hop_limit)?,
        })
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            originator: Some(self.leader),
            hop_limit: Some(self.hop_limit),
            hop_count: Some(self.hop_count),
            sequence: Some(self.sequence.0),
        };
        self.tree().finish(MessageWriter::new(header, self.group))
    }
}
