//! What one neighbour tells another of the tree link between them.

use std::net::IpAddr;

use super::parts::required;
use super::{Constraint, Hop, Micros, TreeId, tlv};
use crate::wire::fields::Role;
use crate::wire::rfc5444::{Header, Malformed, Message, MessageWriter};

fn one_hop(kind: u8) -> Header {
    Header {
        kind,
        hop_limit: Some(1),
        ..Header::default()
    }
}

/// What a branch asks of its parent.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Demand {
    /// MAODV: the branch has no member, and only brings these sources' packets to the tree.
    pub senders: Option<Vec<IpAddr>>,
    /// EMCR: the most delay that the parent may have.
    pub budget: Option<Micros>,
}

impl Demand {
    pub const MAX_SENDERS: usize = 16;

    pub fn receives(&self) -> bool {
        self.senders.is_none()
    }

    fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            senders: (message.flag(tlv::SENDS_ONLY))
                .then(|| message.list(Role::Sender, Self::MAX_SENDERS)),
            budget: message.field(tlv::BUDGET)?,
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    /// MACT with J; EMCR's route reply and JOIN-OPT.
    Graft {
        demand: Demand,
        /// MAODV: the leader whose tree the sender means to join.
        root: Option<IpAddr>,
        /// EMCR: its time on the way, summed hop by hop.
        elapsed: Option<Micros>,
    },
    /// MACT with P; EMCR's PRUNE and LEAVE-OPT.
    Prune,
    /// The parent cannot serve this child, which must find another.
    Dismiss,
    /// MACT with G: the next member is to lead, and the sender becomes a child.
    Lead(Demand),
    /// MACT with P from upstream: the next member is to lead, and the sender leaves.
    Resign,
    /// On its way to the source: a member has no path that meets this constraint.
    Refused(Constraint),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Activation {
    pub tree: TreeId,
    pub hop: Hop,
    pub step: Step,
}

impl Activation {
    pub const KIND: u8 = 233;

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let step = match required(message.field::<u8>(tlv::STEP)?)? {
            0 => Step::Graft {
                demand: Demand::read(message)?,
                root: message.address(Role::Root),
                elapsed: message.field(tlv::ELAPSED)?,
            },
            1 => Step::Prune,
            2 => Step::Dismiss,
            3 => Step::Lead(Demand::read(message)?),
            4 => Step::Resign,
            5 => Step::Refused(required(message.field(tlv::CONSTRAINT)?)?),
            _ => return Err(Malformed("an activation has an unknown step")),
        };
        Ok(Self {
            tree: TreeId::read(message)?,
            hop: required(Hop::read(message)?)?,
            step,
        })
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let mut writer = MessageWriter::new(one_hop(Self::KIND), self.tree.group);
        let plain = Demand::default();
        let (code, demand, root): (u8, _, _) = match &self.step {
            Step::Graft {
                demand,
                root,
                elapsed,
            } => {
                writer.field(tlv::ELAPSED, *elapsed);
                (0, demand, *root)
            }
            Step::Prune => (1, &plain, None),
            Step::Dismiss => (2, &plain, None),
            Step::Lead(demand) => (3, demand, None),
            Step::Resign => (4, &plain, None),
            Step::Refused(constraint) => {
                writer.field(tlv::CONSTRAINT, Some(*constraint));
                (5, &plain, None)
            }
        };
        writer.field(tlv::STEP, Some(code));
        writer.field(tlv::BUDGET, demand.budget);
        writer.flag(tlv::SENDS_ONLY, !demand.receives());
        self.hop.write(&mut writer);
        writer.address(Role::Root, root);
        writer.list(Role::Sender, demand.senders.as_deref().unwrap_or_default());
        self.tree.finish(writer)
    }
}

/// Acknowledges the message that had this ticket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HopAck(pub Hop);

impl HopAck {
    pub const KIND: u8 = 236;

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        required(Hop::read(message)?).map(Self)
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let mut writer = MessageWriter::new(one_hop(Self::KIND), self.0.to);
        self.0.write(&mut writer);
        writer.finish()
    }
}

/// MACT with R: the sender has just started, and is on no tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reboot {
    pub originator: IpAddr,
}

impl Reboot {
    pub const KIND: u8 = 237;

    pub(in crate::wire) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        required(message.header.originator).map(|originator| Self { originator })
    }

    pub(in crate::wire) fn write(&self) -> Vec<u8> {
        let header = Header {
            originator: Some(self.originator),
            ..one_hop(Self::KIND)
        };
        MessageWriter::new(header, self.originator).finish()
    }
}
