//! Reads IGMP (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810) messages from whole IP packets.

use std::net::IpAddr;
use std::time::Duration;

use crate::checksum;

pub const IGMP: u8 = 2;
pub const ICMPV6: u8 = 58;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    Report(Vec<Record>),
    /// Well formed, and nothing that a querier acts on.
    Other,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Query {
    /// `None` in a general query.
    pub group: Option<IpAddr>,
    pub sources: Vec<IpAddr>,
    pub max_response: Duration,
    /// The querier's interval. The older versions do not tell it.
    pub interval: Option<Duration>,
    /// How many queries in a row the querier allows to be lost, plus one. They do not tell this either.
    pub robustness: Option<u8>,
    /// Other routers are to leave their timers alone.
    pub suppress: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    pub group: IpAddr,
    pub change: Change,
    pub sources: Vec<IpAddr>,
}

/// What a record means to a lightweight router (RFC 5790 section 5), which ignores excluded sources.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    WantsSources,
    WantsAll,
    /// From an IGMPv1 host, which answers no query for one group in time.
    WantsAllV1,
    WantsOnlySources,
    DropsSources,
}

/// The sender and its message, or `None` if the packet is malformed.
pub fn parse(packet: &[u8]) -> Option<(IpAddr, Message)> {
    match packet.first()? >> 4 {
        4 => parse_v4(packet),
        6 => parse_v6(packet),
        _ => None,
    }
}

fn parse_v4(packet: &[u8]) -> Option<(IpAddr, Message)> {
    let packet = packet.get(..Reader(packet).skip(2)?.word()?.into())?;
    let (header, igmp) = packet.split_at_checked(usize::from(packet.first()? & 0xf) * 4)?;
    let sender = Reader(header).skip(12)?.address::<4>()?;
    if header.len() < 20 || header[9] != IGMP || checksum::sum(0, igmp) != 0xffff {
        return None;
    }
    let mut body = Reader(igmp);
    let [kind, code, _, _] = body.bytes()?;
    let message = match kind {
        0x11 if igmp.len() == 8 => body.query::<4>(u64::from(code) * 100)?,
        0x11 => body.query::<4>(decode_float(code.into(), 4) * 100)?,
        0x12 => old_report(body.address::<4>()?, Change::WantsAllV1),
        0x16 => old_report(body.address::<4>()?, Change::WantsAll),
        0x17 => old_report(body.address::<4>()?, Change::WantsOnlySources),
        0x22 => body.report::<4>()?,
        _ => Message::Other,
    };
    Some((sender, message))
}

fn parse_v6(packet: &[u8]) -> Option<(IpAddr, Message)> {
    let mut header = Reader(packet).skip(4)?;
    let (length, [mut next, hop_limit]) = (header.word()?, header.bytes()?);
    let (sender, destination) = (header.address::<16>()?, header.address::<16>()?);
    let mut body = Reader(header.0.get(..length.into())?);
    // Hop-by-hop and destination options.
    while matches!(next, 0 | 60) {
        let [following, units] = body.bytes()?;
        (next, body) = (following, body.skip(usize::from(units) * 8 + 6)?);
    }
    let length = body.0.len();
    let start = checksum::pseudo_header(sender, destination, ICMPV6, length);
    if next != ICMPV6 || checksum::sum(start, body.0) != 0xffff {
        return None;
    }
    let [kind, _, _, _] = body.bytes()?;
    // RFC 3810 sections 5.2.13 and 7.4: a host with no address yet reports only for switches.
    let on_link = matches!(sender, IpAddr::V6(sender) if sender.is_unicast_link_local());
    let message = match kind {
        _ if !on_link || hop_limit != 1 => Message::Other,
        130 => {
            let code = body.word()?;
            let millis = if length == 24 {
                code.into()
            } else {
                decode_float(code, 12)
            };
            body.skip(2)?.query::<16>(millis)?
        }
        131 => old_report(body.skip(4)?.address::<16>()?, Change::WantsAll),
        132 => old_report(body.skip(4)?.address::<16>()?, Change::WantsOnlySources),
        143 => body.report::<16>()?,
        _ => Message::Other,
    };
    Some((sender, message))
}

fn old_report(group: IpAddr, change: Change) -> Message {
    let sources = Vec::new();
    Message::Report(vec![Record {
        group,
        change,
        sources,
    }])
}

/// RFC 3376 section 4.1.1 with a mantissa of 4 bits, RFC 3810 section 5.1.3 with one of 12.
pub fn decode_float(code: u16, mantissa: u32) -> u64 {
    let code = u64::from(code);
    match code >> (mantissa + 3) {
        0 => code,
        _ => (code & ((1 << mantissa) - 1) | 1 << mantissa) << ((code >> mantissa & 7) + 3),
    }
}

/// `N` below is the length of an address.
struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn skip(self, count: usize) -> Option<Self> {
        self.0.get(count..).map(Self)
    }

    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    fn word(&mut self) -> Option<u16> {
        self.bytes().map(u16::from_be_bytes)
    }

    fn address<const N: usize>(&mut self) -> Option<IpAddr> {
        match N {
            4 => self.bytes::<4>().map(IpAddr::from),
            _ => self.bytes::<16>().map(IpAddr::from),
        }
    }

    fn addresses<const N: usize>(&mut self, count: u16) -> Option<Vec<IpAddr>> {
        (0..count).map(|_| self.address::<N>()).collect()
    }

    /// From the group's address on.
    fn query<const N: usize>(mut self, max_response_ms: u64) -> Option<Message> {
        let mut query = Query {
            group: Some(self.address::<N>()?).filter(|group| !group.is_unspecified()),
            max_response: Duration::from_millis(max_response_ms),
            ..Query::default()
        };
        if !self.0.is_empty() {
            let ([flags, interval], count) = (self.bytes()?, self.word()?);
            query.suppress = flags & 0x08 != 0;
            query.robustness = Some(flags & 0x07).filter(|&robustness| robustness > 0);
            query.interval = Some(Duration::from_secs(decode_float(interval.into(), 4)))
                .filter(|interval| !interval.is_zero());
            query.sources = self.addresses::<N>(count)?;
        }
        Some(Message::Query(query))
    }

    /// From after the checksum on.
    fn report<const N: usize>(mut self) -> Option<Message> {
        let (_reserved, count) = (self.word()?, self.word()?);
        let mut records = Vec::new();
        for _ in 0..count {
            let ([kind, extra_words], sources) = (self.bytes()?, self.word()?);
            let (group, sources) = (self.address::<N>()?, self.addresses::<N>(sources)?);
            self = self.skip(usize::from(extra_words) * 4)?;
            let change = match kind {
                1 | 5 => Change::WantsSources,
                2 | 4 => Change::WantsAll,
                3 => Change::WantsOnlySources,
                6 => Change::DropsSources,
                _ => continue,
            };
            records.push(Record {
                group,
                change,
                sources,
            });
        }
        Some(Message::Report(records))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::packet::wrap;
    use super::*;

    fn address(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn a_report_keeps_its_known_records_and_a_damaged_one_is_refused() {
        let body = [
            [0x22, 0, 0, 0, 0, 0, 0, 2].as_slice(),
            &[9, 1, 0, 0, 239, 1, 1, 9, 7, 7, 7, 7],
            &[5, 0, 0, 1, 232, 1, 1, 1, 10, 0, 0, 9],
        ];
        let sender = address("10.0.0.1");
        let mut packet = wrap(sender, address("224.0.0.22"), body.concat());
        let record = Record {
            group: address("232.1.1.1"),
            change: Change::WantsSources,
            sources: vec![address("10.0.0.9")],
        };
        assert_eq!(
            parse(&packet),
            Some((sender, Message::Report(vec![record])))
        );
        assert!((0..packet.len()).all(|length| parse(&packet[..length]).is_none()));
        packet[30] ^= 1;
        assert_eq!(parse(&packet), None);
    }

    #[test]
    fn the_largest_codes_are_those_of_the_rfcs() {
        assert_eq!(decode_float(0xff, 4), 31_744);
        assert_eq!(decode_float(0xffff, 12), 8_387_584);
    }

    proptest! {
        #[test]
        fn a_message_never_holds_more_than_its_packet(
            kind in prop::sample::select(vec![0x11, 0x12, 0x17, 0x22, 130, 131, 143]),
            rest in prop::collection::vec(prop_oneof![3 => 0..3u8, 1 => any::<u8>()], 3..120),
            sender in prop::sample::select(vec!["10.0.0.1", "fe80::1"]),
        ) {
            prop_assert!(parse(&rest).is_none_or(|(_, message)| message == Message::Other));
            let packet = wrap(address(sender), address(sender), [vec![kind], rest].concat());
            let addresses = match parse(&packet) {
                Some((_, Message::Report(records))) => records.iter().map(|r| 1 + r.sources.len()).sum(),
                Some((_, Message::Query(query))) => query.sources.len(),
                _ => 0,
            };
            prop_assert!(addresses * 4 < packet.len());
        }
    }
}
