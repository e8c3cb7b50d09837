//! How a node looks for a tree, and how the tree answers.

use std::net::IpAddr;

use super::parts::required;
use super::{Hop, Micros, Needs, Position, TreeId, tlv};
use crate::wire::fields::{Role, Sequence};
use crate::wire::rfc5444::{Header, Malformed, Message, MessageWriter};

/// MAODV's RREQ and EMCR's JOIN.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JoinRequest {
    pub tree: TreeId,
    pub requester: IpAddr,
    pub sequence: Sequence,
    pub hop_limit: u8,
    /// `None` in a flood. Otherwise it is on its way to the group leader.
    pub hop: Option<Hop>,
    pub needs: Needs,
    /// The most delay that a node which answers the sender may have.
    pub budget: Option<Micros>,
    /// The R flag: the requester is a leader, and only this other leader's tree may answer.
    pub merge: Option<IpAddr>,
    /// Every node passes it on, multipoint relay or not.
    pub unfiltered: bool,
    /// The requester is about to become the leader, unless it is answered.
    pub candidate: bool,
}

impl JoinRequest {
    pub const KIND: u8 = 231;

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            tree: TreeId::read(message)?,
            requester: required(message.header.originator)?,
            sequence: Sequence(required(message.header.sequence)?),
            hop_limit: required(message.header.hop_limit)?,
            hop: Hop::read(message)?,
            needs: Needs::read(message)?,
            budget: message.field(tlv::BUDGET)?,
            merge: message.address(Role::Root),
            unfiltered: message.flag(tlv::UNFILTERED),
            candidate: message.flag(tlv::CANDIDATE),
        })
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            originator: Some(self.requester),
            hop_limit: Some(self.hop_limit),
            hop_count: None,
            sequence: Some(self.sequence.0),
        };
        let mut writer = MessageWriter::new(header, self.requester);
        self.needs.write(&mut writer);
        writer.field(tlv::BUDGET, self.budget);
        writer.flag(tlv::UNFILTERED, self.unfiltered);
        writer.flag(tlv::CANDIDATE, self.candidate);
        if let Some(hop) = self.hop {
            hop.write(&mut writer);
        }
        writer.address(Role::Root, self.merge);
        self.tree.finish(writer)
    }
}

/// MAODV's RREP and EMCR's JOIN-ACK.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JoinOffer {
    pub tree: TreeId,
    pub hop: Hop,
    pub requester: IpAddr,
    /// The sequence number of the request that it answers.
    pub request: Sequence,
    pub position: Position,
    /// Hops from the sender to the tree.
    pub distance: u8,
}

impl JoinOffer {
    pub const KIND: u8 = 232;

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            tree: TreeId::read(message)?,
            hop: required(Hop::read(message)?)?,
            requester: required(message.address(Role::Receiver))?,
            request: Sequence(required(message.field(tlv::REQUEST)?)?),
            position: Position::read(message)?,
            distance: required(message.field(tlv::DISTANCE)?)?,
        })
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let mut writer = self.position.start(Self::KIND, 1);
        writer.field(tlv::REQUEST, Some(self.request.0));
        writer.field(tlv::DISTANCE, Some(self.distance));
        self.hop.write(&mut writer);
        writer.address(Role::Receiver, Some(self.requester));
        writer.list(Role::Path, &self.position.path);
        self.tree.finish(writer)
    }
}
