//! Join Reply: asks an upstream neighbour for a flow, and acknowledges the downstream ones.

use std::net::IpAddr;

use super::fields::{Role, Session};
use super::rfc5444::{Malformed, Message};
use super::{Branch, JoinQuery};

const ACK_REQUIRED: u8 = 128;
const FORWARDING: u8 = 129;
const BACKUP: u8 = 130;
const EXTRA: u8 = 131;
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
    /// The next hop is to relay for the sender beside its upstream.
    pub extra: bool,
    /// The sender no longer wants the flow from the next hop.
    pub leaving: bool,
    /// With this the sender also asks to be named in turn, takes unicast frames, and says when it leaves.
    pub branch: Option<Branch>,
    /// Receivers, with the packets that each got in the last round.
    pub receivers: Vec<(IpAddr, u32)>,
    /// A backup's routers up to the next hop; otherwise the sender's own path. From the source's end.
    pub path: Vec<IpAddr>,
}

impl JoinReply {
    pub const KIND: u8 = 225;
    pub const MAX_RECEIVERS: usize = 32;

    pub fn new(session: Session) -> Self {
        Self {
            session,
            next_hop: None,
            ack_required: false,
            forwarding: false,
            backup: false,
            extra: false,
            leaving: false,
            branch: None,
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
            extra: message.flag(EXTRA),
            leaving: message.flag(LEAVING),
            branch: Branch::read(message)?,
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
        writer.flag(EXTRA, self.extra);
        writer.flag(LEAVING, self.leaving);
        self.branch
            .iter()
            .for_each(|branch| branch.write(&mut writer));
        self.session.write_addresses(&mut writer);
        writer.address(Role::NextHop, self.next_hop);

        writer.table(Role::Receiver, &self.receivers);
        writer.list(Role::Path, &self.path);
        writer.finish()
    }
}
