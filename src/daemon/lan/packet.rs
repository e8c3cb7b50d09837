//! Writes the IP packets of a querier: IGMPv3 and MLDv2 queries, and router advertisements.
//!
//! Hosts of the older versions read the start of such a query, and answer in their own version.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::message::{ICMPV6, IGMP, Query, decode_float};
use crate::checksum;

/// How often hosts repeat a report, and we a query for one group.
pub const ROBUSTNESS: u8 = 3;
/// RFC 4286 section 3.1.1.
pub const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(20);

/// An IP packet, and the group that it is addressed to.
pub type Packet = (IpAddr, Vec<u8>);

/// `query.max_response` is at most 12.7 s, which every version reads alike.
pub fn query(sender: IpAddr, query: &Query) -> Packet {
    let millis = query.max_response.as_millis() as u16;
    let mut body = match sender {
        IpAddr::V4(_) => vec![0x11, (millis / 100) as u8, 0, 0],
        IpAddr::V6(_) => [[130, 0], [0, 0], millis.to_be_bytes(), [0, 0]].concat(),
    };
    body.extend(query.group.map_or(vec![0; octets(sender).len()], octets));
    let seconds = query.interval.map_or(0, |interval| interval.as_secs());
    let interval = (0..=u8::MAX).find(|&code| decode_float(code.into(), 4) >= seconds);
    body.extend([
        u8::from(query.suppress) << 3 | ROBUSTNESS,
        interval.unwrap_or(u8::MAX),
    ]);
    body.extend((query.sources.len() as u16).to_be_bytes());
    body.extend(query.sources.iter().copied().flat_map(octets));
    let to = query.group.unwrap_or(link_local_group(sender, 1));
    (to, wrap(sender, to, body))
}

/// Tells snooping switches that this port wants every group, though it may not be the querier
/// (RFC 4286).
pub fn advertisement(sender: IpAddr, query_interval: Duration) -> Packet {
    let kind = if sender.is_ipv4() { 0x30 } else { 151 };
    let [high, low] = (query_interval.as_secs() as u16).to_be_bytes();
    let every = ADVERTISEMENT_INTERVAL.as_secs() as u8;
    let all_snoopers = link_local_group(sender, 0x6a);
    let body = vec![kind, every, 0, 0, high, low, 0, ROBUSTNESS];
    (all_snoopers, wrap(sender, all_snoopers, body))
}

/// Gives a message its checksum, and an IP header with a TTL of 1 and a Router Alert.
pub fn wrap(sender: IpAddr, to: IpAddr, mut body: Vec<u8>) -> Vec<u8> {
    let addresses = [octets(sender), octets(to)].concat();
    let header = if sender.is_ipv4() {
        checksum::fill(0, &mut body, 2);
        let [high, low] = (24 + body.len() as u16).to_be_bytes();
        let start = [0x46, 0xc0, high, low, 0, 0, 0x40, 0, 1, IGMP, 0, 0];
        let mut header = [&start[..], &addresses, &[0x94, 4, 0, 0]].concat();
        checksum::fill(0, &mut header, 10);
        header
    } else {
        checksum::fill(
            checksum::pseudo_header(sender, to, ICMPV6, body.len()),
            &mut body,
            2,
        );
        let [high, low] = (8 + body.len() as u16).to_be_bytes();
        let start = [0x60, 0, 0, 0, high, low, 0, 1];
        [&start[..], &addresses, &[ICMPV6, 0, 5, 2, 0, 0, 1, 0]].concat()
    };
    [header, body].concat()
}

fn link_local_group(like: IpAddr, number: u8) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::new(224, 0, 0, number).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, number.into()).into(),
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

#[cfg(test)]
mod tests {
    use super::super::message::{Message, parse};
    use super::*;

    #[test]
    fn a_query_reads_back_in_both_families() {
        for (sender, group) in [("10.0.0.1", "232.1.1.1"), ("fe80::1", "ff35::1")] {
            let sender = sender.parse().unwrap();
            let sent = Query {
                group: group.parse().ok(),
                sources: vec![sender; 2],
                max_response: Duration::from_secs(10),
                interval: Some(Duration::from_secs(256)),
                robustness: Some(ROBUSTNESS),
                suppress: true,
            };
            let (_, packet) = query(sender, &sent);
            assert_eq!(parse(&packet), Some((sender, Message::Query(sent))));
        }
    }
}
