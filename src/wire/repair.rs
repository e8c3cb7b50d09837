//! Route Error and Route Request: what nodes send between queries when a route fails.

use std::net::IpAddr;

use super::fields::{Role, Session};
use super::rfc5444::{Malformed, Message};

const REFUSED: u8 = 128;
const PRICE: u8 = 128;

/// Tells a source that its routes need renewing, or that a node cannot carry its flow.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RouteError {
    pub session: Session,
    pub hop_limit: u8,
    /// `None` when the way to the source is gone, and every node passes it on.
    pub next_hop: Option<IpAddr>,
    /// A node lacks the bandwidth that the query asked for.
    pub refused: bool,
}

impl RouteError {
    pub const KIND: u8 = 227;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            session: Session::read(message)?,
            hop_limit: message.header.hop_limit.unwrap_or(1),
            next_hop: message.address(Role::NextHop),
            refused: message.flag(REFUSED),
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let mut writer = self.session.start(Self::KIND, Some(self.hop_limit), None);
        writer.flag(REFUSED, self.refused);
        self.session.write_addresses(&mut writer);
        writer.address(Role::NextHop, self.next_hop);
        writer.finish()
    }
}

/// Asks the neighbours for another way to a source. They answer with their copy of its query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RouteRequest {
    pub session: Session,
    /// The router that asks. A neighbour whose path holds it keeps quiet.
    pub requester: IpAddr,
    /// Only ways cheaper than this are wanted. In the units of `JoinQuery::cost`.
    pub price: Option<u16>,
}

impl RouteRequest {
    pub const KIND: u8 = 228;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let requester = message
            .address(Role::Receiver)
            .ok_or(Malformed("a request has no requester"))?;
        Ok(Self {
            session: Session::read(message)?,
            requester,
            price: message.field(PRICE)?,
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let mut writer = self.session.start(Self::KIND, Some(1), None);
        writer.field(PRICE, self.price);
        self.session.write_addresses(&mut writer);
        writer.address(Role::Receiver, Some(self.requester));
        writer.finish()
    }
}
