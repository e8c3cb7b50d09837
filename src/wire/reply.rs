//! Join Reply: asks an upstream neighbour for a flow, and acknowledges the downstream ones.

use std::net::IpAddr;

use super::JoinQuery;
use super::fields::{Role, Session};
use super::rfc5444::{Malformed, Message};

const ACK_REQUIRED: u8 = 128;
const FORWARDING: u8 = 129;
const BACKUP: u8 = 130;
const EXPLICIT: u8 = 131;
const LEAVING: u8 = 132;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JoinReply {
    pub session: Session,
    /// `None` in a reply that only acknowledges, such as the source's.
    pub next_hop: Option<IpAddr>,
    pub ack_required: bool,
    /// The F flag of draft-ietf-manet-odmrp-04: the sender broadcasts the flow on this link.
    pub forwarding: bool,
    /// Prepares `path` as a backup, and asks for no packets.
    pub backup: bool,
    /// The sender wants to be acknowledged by name, takes unicast frames, and says when it leaves.
    pub explicit: bool,
    /// The sender no longer wants the flow.
    pub leaving: bool,
    /// Downstream neighbours that the sender acknowledges by name.
    pub acknowledged: Vec<IpAddr>,
    /// Receivers, with the packets that each got in the last round.
    pub receivers: Vec<(IpAddr, u32)>,
    /// A backup's routers up to the next hop; otherwise the sender's own path. From the source's end.
    pub path: Vec<IpAddr>,
}

impl JoinReply {
    pub const KIND: u8 = 225;
    pub const MAX_RECEIVERS: usize = 32;
    pub const MAX_ACKNOWLEDGED: usize = 16;

    pub fn new(session: Session) -> Self {
        Self {
            session,
            next_hop: None,
            ack_required: false,
            forwarding: false,
            backup: false,
            explicit: false,
            leaving: false,
            acknowledged: Vec::new(),
            receivers: Vec::new(),
            path: Vec::new(),
        }
    }

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            session: Session::read(message)?,
            next_hop: message.address(Role::NextHop),
            ack_required: message.flag(ACK_REQUIRED),
            forwarding: message.flag(FORWARDING),
            backup: message.flag(BACKUP),
            explicit: message.flag(EXPLICIT),
            leaving: message.flag(LEAVING),
            acknowledged: message.list(Role::Acknowledged, Self::MAX_ACKNOWLEDGED),
            receivers: message.table(Role::Receiver, Self::MAX_RECEIVERS)?,
            path: message.list(Role::Path, JoinQuery::MAX_PATH),
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        // A reply is made anew at each hop, and never forwarded as it is.
        let mut writer = self.session.start(Self::KIND, Some(1), Some(0));
        writer.flag(ACK_REQUIRED, self.ack_required);
        writer.flag(FORWARDING, self.forwarding);
        writer.flag(BACKUP, self.backup);
        writer.flag(EXPLICIT, self.explicit);
        writer.flag(LEAVING, self.leaving);
        self.session.write_addresses(&mut writer);
        writer.address(Role::NextHop, self.next_hop);
        writer.list(Role::Acknowledged, &self.acknowledged);
        writer.table(Role::Receiver, &self.receivers);
        writer.list(Role::Path, &self.path);
        writer.finish()
    }
}
