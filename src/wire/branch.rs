//! What a relay that keeps exact lists of its downstream neighbours adds to its queries and replies.

use std::net::IpAddr;
use std::time::Duration;

use super::fields::{Role, Value};
use super::rfc5444::{Malformed, Message, MessageWriter};

/// The same type in both messages.
const BRANCH_TIME: u8 = 142;
const TICK: Duration = Duration::from_micros(100);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Branch {
    /// How long the sender, and the relays below it, take to pass one packet on.
    pub time: Ticks,
    /// Its downstream neighbours. The list is whole unless it has [`Branch::MAX_SERVED`].
    pub served: Vec<(IpAddr, Service)>,
}

/// Units of 100 µs, up to 127.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticks(pub u8);

impl From<Duration> for Ticks {
    fn from(span: Duration) -> Self {
        Self(span.div_duration_f64(TICK).round().min(127.0) as u8)
    }
}

impl From<Ticks> for Duration {
    fn from(ticks: Ticks) -> Self {
        TICK * ticks.0.into()
    }
}

/// One octet on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Service {
    /// It gets frames of its own.
    pub unicast: bool,
    /// How long it is to wait before it relays.
    pub wait: Ticks,
}

impl Value for Service {
    fn read(bytes: &[u8]) -> Option<Self> {
        u8::read(bytes).map(|bits| Self {
            unicast: bits >> 7 == 1,
            wait: Ticks(bits & 0x7f),
        })
    }
    fn bytes(&self) -> impl AsRef<[u8]> {
        [u8::from(self.unicast) << 7 | self.wait.0]
    }
}

impl Branch {
    pub const MAX_SERVED: usize = 24;

    pub(super) fn read(message: &Message<'_>) -> Result<Option<Self>, Malformed> {
        let Some(time) = message.field(BRANCH_TIME)? else {
            return Ok(None);
        };
        Ok(Some(Self {
            time: Ticks(time),
            served: message.table(Role::Served, Self::MAX_SERVED)?,
        }))
    }

    /// Writes the message's last TLV, and its first address block.
    pub(super) fn write(&self, writer: &mut MessageWriter) {
        writer.field(BRANCH_TIME, Some(self.time.0));
        writer.table(Role::Served, &self.served);
    }
}
