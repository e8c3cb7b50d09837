//! Readiness: tells the neighbours whether a node still needs the backbone for a flow that is getting a tree.

use std::net::IpAddr;

use super::fields::{Role, Session};
use super::rfc5444::{Malformed, Message};

const READY: u8 = 128;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Readiness {
    /// Its sequence number is not read.
    pub session: Session,
    /// The tree serves the sender, and all that have their route through it, as far as they need the flow.
    pub is_ready: bool,
    /// The neighbour that a sender which is not ready has its route through.
    pub upstream: Option<IpAddr>,
    /// Neighbours that the sender waits for, and that are to answer.
    pub awaited: Vec<IpAddr>,
}

impl Readiness {
    pub const KIND: u8 = 239;
    pub const MAX_AWAITED: usize = 32;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            session: Session::read(message)?,
            is_ready: message.flag(READY),
            upstream: message.address(Role::NextHop),
            awaited: message.list(Role::Neighbor, Self::MAX_AWAITED),
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let mut writer = self.session.start(Self::KIND, None, None);
        writer.flag(READY, self.is_ready);
        self.session.write_addresses(&mut writer);
        writer.address(Role::NextHop, self.upstream);
        writer.list(Role::Neighbor, &self.awaited);
        writer.finish()
    }
}
