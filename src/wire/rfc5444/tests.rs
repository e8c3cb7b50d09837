use std::net::IpAddr;

use super::*;

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<char> = text.chars().filter(|c| !c.is_whitespace()).collect();
    digits
        .chunks(2)
        .map(|pair| u8::from_str_radix(&String::from_iter(pair), 16).unwrap())
        .collect()
}

fn open_all(bytes: &[u8]) -> Result<Vec<Message<'_>>, Malformed> {
    Packet::read(bytes)?
        .envelopes()
        .map(|envelope| envelope?.open())
        .collect()
}

fn addresses(message: &Message) -> Vec<IpAddr> {
    message
        .blocks
        .iter()
        .flat_map(|block| (0..block.count).filter_map(|i| block.address(i)))
        .collect()
}

#[test]
fn reads_the_2010_interop_packets() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../shared/reference/rfc5444/interop2010.tsv"
    );
    if !netns_testbed::available(&[netns_testbed::Need::File(path)]) {
        return;
    }
    let table = std::fs::read_to_string(path).unwrap();
    let packets: Vec<Vec<u8>> = table
        .lines()
        .skip(1)
        .map(|row| hex(row.split_once('\t').unwrap().1))
        .collect();
    assert_eq!(packets.len(), 37);
    let mut seen = Vec::new();
    for (n, bytes) in packets.iter().enumerate() {
        let messages = open_all(bytes).unwrap_or_else(|e| panic!("packet {}: {e}", n + 1));
        seen.push(
            messages
                .iter()
                .map(|m| (m.header.kind, addresses(m)))
                .collect::<Vec<_>>(),
        );
    }
    // The totals and samples are as Wireshark reads them.
    assert_eq!(seen.iter().flatten().count(), 52);
    assert_eq!(
        seen.iter()
            .flatten()
            .map(|(_, addresses)| addresses.len())
            .sum::<usize>(),
        82
    );
    assert_eq!(
        seen[17],
        [(1, vec![]), (2, vec!["10.0.0.1".parse().unwrap()])]
    );
}

#[test]
fn expands_heads_and_tails() {
    let full_tail = hex("00 01030011 0000 02 c0 02 0a01 01 09 02 03 0000");
    let zero_tail = hex("00 0103000f 0000 02 a0 01 0a 02 01 02 0000");
    for (bytes, expected) in [
        (full_tail, ["10.1.2.9", "10.1.3.9"]),
        (zero_tail, ["10.1.0.0", "10.2.0.0"]),
    ] {
        assert_eq!(
            addresses(&open_all(&bytes).unwrap()[0]),
            expected.map(|a| a.parse::<IpAddr>().unwrap())
        );
    }
}

#[test]
fn names_what_is_malformed() {
    for (bytes, fault) in [
        ("10", "version"),
        ("00 01030003", "smaller than its header"),
        ("00 01030010 0000", "ends early"),
        ("00 01030008 0000 0000", "empty"),
        ("00 01030009 0003 014000", "index flags"),
        (
            "00 0103000e 0000 01 80 05 0102030405",
            "longer than an address",
        ),
        (
            "00 0103000f 0000 01 10 0a000001 21 0000",
            "prefix is longer",
        ),
        (
            "00 01030011 0000 01 00 0a000001 0003 804001",
            "outside its address block",
        ),
    ] {
        let error = open_all(&hex(bytes)).unwrap_err();
        assert!(error.0.contains(fault), "{bytes}: {error}");
    }
}
