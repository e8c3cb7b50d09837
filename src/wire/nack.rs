//! Nack: asks one neighbour to send some of a flow's packets again.

use std::net::IpAddr;
use std::time::Duration;

use super::Span;
use super::fields::{Role, Value};
use super::rfc5444::{Header, Malformed, Message, MessageWriter};

const SPANS: u8 = 128;
const TIMES: u8 = 129;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Nack {
    pub group: IpAddr,
    pub source: IpAddr,
    /// The neighbour that is to answer.
    pub asked: IpAddr,
    /// At most [`Nack::MAX_SPANS`].
    pub spans: Vec<Span>,
    /// Packets that may be older than this are not wanted.
    pub max_age: Duration,
    /// For how much longer they are of use.
    pub patience: Duration,
}

impl Nack {
    pub const KIND: u8 = 247;
    pub const MAX_SPANS: usize = 16;

    pub(super) fn read(message: &Message<'_>) -> Result<Self, Malformed> {
        let missing = Malformed("a Nack lacks its flow, its next hop or its times");
        let spans = (message.value(SPANS).unwrap_or_default()).chunks(size_of::<u64>());
        let spans = spans.take(Self::MAX_SPANS).map(Span::read);
        let times: [u16; 2] = message.field(TIMES)?.ok_or(missing)?;
        let [max_age, patience] = times.map(|millis| Duration::from_millis(millis.into()));
        Ok(Self {
            group: message.address(Role::Group).ok_or(missing)?,
            source: message.address(Role::Source).ok_or(missing)?,
            asked: message.address(Role::NextHop).ok_or(missing)?,
            spans: (spans.collect::<Option<_>>()).ok_or(Malformed("a Nack has an empty span"))?,
            max_age,
            patience,
        })
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let header = Header {
            kind: Self::KIND,
            ..Header::default()
        };
        let mut writer = MessageWriter::new(header, self.group);
        let mut spans = Vec::new();
        (self.spans.iter()).for_each(|span| spans.extend(span.bytes().as_ref()));
        writer.tlv(SPANS, 0, &spans);
        let millis = |span: Duration| u16::try_from(span.as_millis()).unwrap_or(u16::MAX);
        writer.field(TIMES, Some([self.max_age, self.patience].map(millis)));
        writer.address(Role::Group, Some(self.group));
        writer.address(Role::Source, Some(self.source));
        writer.address(Role::NextHop, Some(self.asked));
        writer.finish()
    }
}
