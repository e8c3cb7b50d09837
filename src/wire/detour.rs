//! Detour: asks the nodes nearby to carry a flow on the backbone for a while, or ends its tree.

use std::net::IpAddr;
use std::time::Duration;

use super::fields::{Role, Session};
use super::rfc5444::{Malformed, Message};

const DURATION: u8 = 128;
const ENDS_TREE: u8 = 129;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Detour {
    /// Only its source and group are read.
    pub session: Session,
    pub hop_limit: u8,
    pub duration: Duration,
    /// The source has given up the flow's tree, and routes are to be forgotten after `duration`.
    pub ends_tree: bool,
    /// Neighbours that the sender may have ceased to hear.
    pub suspects: Vec<IpAddr>,
}

impl Detour {
    pub const KIND: u8 = 229;
    pub const MAX_SUSPECTS: usize = 8;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            session: Session::read(message)?,
            hop_limit: message.header.hop_limit.unwrap_or(1),
            duration: (message.field(DURATION)?).ok_or(Malformed("a detour has no duration"))?,
            ends_tree: message.flag(ENDS_TREE),
            suspects: message.list(Role::Neighbor, Self::MAX_SUSPECTS),
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let mut writer = self.session.start(Self::KIND, Some(self.hop_limit), None);
        writer.field(DURATION, Some(self.duration));
        writer.flag(ENDS_TREE, self.ends_tree);
        self.session.write_addresses(&mut writer);
        writer.list(Role::Neighbor, &self.suspects);
        writer.finish()
    }
}
