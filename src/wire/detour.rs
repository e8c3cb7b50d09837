//! Detour: asks the nodes nearby to carry a flow on the backbone for a while, or ends its tree.

use std::net::IpAddr;
use std::time::Duration;

use super::fields::{Role, Session};
use super::rfc5444::{Malformed, Message};

const DURATION: u8 = 128;
const ENDS_TREE: u8 = 129;
const LACKS_ROUTE: u8 = 130;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Detour {
    /// Its sequence number is not read.
    pub session: Session,
    pub hop_limit: u8,
    pub duration: Duration,
    /// The source has given up the flow's tree, and routes are to be forgotten after `duration`.
    pub ends_tree: bool,
    /// The sender knows of no tree for the flow. If there is one, it has missed the queries.
    pub lacks_route: bool,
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
            lacks_route: message.flag(LACKS_ROUTE),
            suspects: message.list(Role::Neighbor, Self::MAX_SUSPECTS),
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let mut writer = self.session.start(Self::KIND, Some(self.hop_limit), None);
        writer.field(DURATION, Some(self.duration));
        writer.flag(ENDS_TREE, self.ends_tree);
        writer.flag(LACKS_ROUTE, self.lacks_route);
        self.session.write_addresses(&mut writer);
        writer.list(Role::Neighbor, &self.suspects);
        writer.finish()
    }
}
