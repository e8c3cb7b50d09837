//! What the targets in `fuzz/` call. Each takes any bytes, and panics on a finding.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use crate::checksum;
use crate::config::{Config, Document, GivenReadings, LanKeys, decode, parse_key};
use crate::daemon::{Lan, lan_message};
use crate::diagnostics::hostile;
use crate::host::{datagram, membership, readings};
use crate::link_table::LinkTable;
use crate::protocol::random_steps::{LineOfThree, Step};
use crate::protocol::{Flow, Time, Variant};
use crate::sim::{ScenarioFile, Trace};
use crate::wire::Message;
use crate::wire::rfc5444::{Packet, packet_header};
use crate::wire::seal::{Key, Seal};

/// RFC 5444, our messages and the seal.
pub fn wire(bytes: &[u8]) {
    let Ok(packet) = Packet::read(bytes) else {
        return;
    };
    for message in messages(&packet) {
        let written = [packet_header(&[]), message.write()].concat();
        let again = Packet::read(&written).expect("we write what we can read");
        assert_eq!(messages(&again), [message]);
    }
    let (keys, sender) = ([Key::new(&[1; 32])], IpAddr::from([10, 0, 0, 1]));
    assert_eq!(Seal::verify(&packet, &keys, sender), None);
    let sealed = Seal::default().write(&keys, sender, packet.body);
    let sealed = Packet::read(&sealed).expect("we write what we can read");
    assert_eq!(Seal::verify(&sealed, &keys, sender), Some(Seal::default()));
    let _ = Seal::read(&packet);
}

fn messages(packet: &Packet<'_>) -> Vec<Message> {
    let envelopes = packet.envelopes().flatten();
    envelopes.filter_map(|e| Message::read(&e).ok()?).collect()
}

/// The messages of surveys, pings and clashes, and the accounts with all that is made of them.
pub fn diagnostics(bytes: &[u8]) {
    hostile::messages(bytes);
    hostile::accounts(bytes);
}

/// Routers of the variant that the first byte names, put through the steps that the rest spell.
pub fn router(bytes: &[u8]) {
    let Some((&[variant, flags], mut rest)) = bytes.split_first_chunk() else {
        return;
    };
    let variant = Variant::ALL[usize::from(variant) % Variant::ALL.len()];
    let mut line = LineOfThree::new(variant, flags & 1 != 0, flags & 2 != 0);
    while let Some((&[kind, node, a, b], tail)) = rest.split_first_chunk() {
        rest = tail;
        line.take(match kind % 4 {
            0 => {
                let bytes = rest.split_off(..rest.len().min(b.into()));
                Step::Packet(node, a, bytes.unwrap_or_default().to_vec())
            }
            1 => Step::Tamper(node, kind / 4, a, b),
            2 => Step::Event(node, a, b),
            _ => Step::Wait(a),
        });
    }
    line.finish();
}

/// IP packets: IGMP and MLD with the querier behind them, gateway beacons, and held UDP.
pub fn packets(bytes: &[u8]) {
    let Some((&segment_size, packet)) = bytes.split_first() else {
        return;
    };
    let own = match packet.first() {
        Some(first) if first >> 4 == 6 => IpAddr::from([0xfe80, 0, 0, 0, 0, 0, 0, 9]),
        _ => IpAddr::from([10, 0, 0, 9]),
    };
    let mut lan = Lan::new(Time(1), own, [2; 6], LanKeys::default());
    let (sender, beacon) = datagram::unwrap(packet).unwrap_or((own, packet));
    lan.election
        .handle_datagram(Time(1), sender, [4; 6], beacon);
    let parsed = [packet, &with_checksum(packet)].map(lan_message::parse);
    for (sender, message) in parsed.into_iter().flatten() {
        lan.handle_message(Time(1), sender, &message);
        for seconds in [0, 1, 3, 1000] {
            lan.due_packets(Time(1) + Duration::from_secs(seconds));
        }
    }
    let (group, source) = (own, own);
    let parts =
        crate::dataplane::finish(Flow { group, source }, packet.into(), segment_size.into());
    assert!(parts.iter().all(|part| part.len() <= packet.len()));
    let mtu = usize::from(segment_size);
    let parts = crate::dataplane::fit(packet.into(), mtu);
    assert!(parts.iter().flatten().all(|part| part.len() <= mtu));
}

/// Mends a plain IGMP or MLD packet's length and checksum, which a fuzzer would seldom guess.
fn with_checksum(packet: &[u8]) -> Vec<u8> {
    let (mut packet, length) = (packet.to_vec(), packet.len() as u16);
    match packet[..] {
        [0x45, ..] if length >= 24 => {
            packet[2..4].copy_from_slice(&length.to_be_bytes());
            checksum::fill(0, &mut packet[20..], 2);
        }
        [0x60, ..] if length >= 44 => {
            packet[4..6].copy_from_slice(&(length - 40).to_be_bytes());
            let [from, to] = [8, 24].map(|at| std::array::from_fn::<u8, 16, _>(|n| packet[at + n]));
            let start =
                checksum::pseudo_header(from.into(), to.into(), packet[6], packet.len() - 40);
            checksum::fill(start, &mut packet[40..], 2);
        }
        _ => {}
    }
    packet
}

/// The daemon's config, and a key file.
pub fn config(bytes: &[u8]) {
    let _ = parse_key(Path::new("fuzz"), bytes);
    if let Some(Err(error)) = document(bytes).map(|document| Config::parse(&document)) {
        assert!(!error.to_string().contains(char::is_control));
    }
}

/// A scenario, and a mobility trace.
pub fn scenario(bytes: &[u8]) {
    let path = Path::new("fuzz");
    let _ = decode(path, bytes).and_then(|text| Trace::parse(path, &text));
    let Some(document) = document(bytes) else {
        return;
    };
    let keys = document.parse::<toml::Table>().unwrap_or_default();
    // The fuzzer is not to choose files for us to open.
    let names_a_file = [("mobility", "trace"), ("radio", "links")]
        .iter()
        .any(|&(table, key)| keys.get(table).is_some_and(|t| t.get(key).is_some()));
    if !names_a_file && let Ok(file) = ScenarioFile::new(path, document) {
        let _ = (file.sweep_parameter(), file.setup(None, &[]));
    }
}

/// A history file whose digest is right, with all that is made of it.
pub fn history(bytes: &[u8]) {
    crate::history::hostile::body(bytes);
}

/// A table of links.
pub fn links(bytes: &[u8]) {
    match LinkTable::parse(bytes) {
        Ok(LinkTable { nodes, links }) => {
            assert!(links.is_sorted_by(|a, b| (a.from, a.to) < (b.from, b.to)));
            for link in links {
                assert!(link.from != link.to && link.from.max(link.to) < nodes);
                assert!(0.0 < link.delivery && link.delivery <= 1.0);
            }
        }
        Err(fault) => {
            assert!((1..=bytes.len() + 1).contains(&fault.line));
            assert!(!fault.message.contains(char::is_control));
        }
    }
}

/// What the host tells: the kernel's membership tables, gpsd's reports and the readings file.
pub fn host(bytes: &[u8]) {
    let joins = membership::parse(bytes, bytes, bytes);
    assert!(joins.keys().all(|(group, _)| group.is_multicast()));
    let speed = readings::fuzz_gpsd(bytes).speed;
    assert!(speed.is_none_or(|speed| speed.value.is_finite()));
    let _ = document(bytes).map(|document| document.parse::<GivenReadings>());
}

fn document(bytes: &[u8]) -> Option<Document> {
    let path = Path::new("fuzz");
    Some(Document::new(path, decode(path, bytes).ok()?))
}
