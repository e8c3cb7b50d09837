//! The packet program in the kernel, fed frames made by hand.
//!
//! Node 0 has no daemon and sends them. Node 1 floods. Node 2 has no daemon and sees what it relays.

use std::net::Ipv6Addr;
use std::time::Duration;

use netns_testbed::{Mesh, PATIENCE, Result, Topology, require, wait_until};

use crate::probe::{Wire, total, wait_log};
use crate::support;

both_forwarders!(odd_and_malformed_packets);

const SOURCE_MAC: [u8; 6] = [2, 0, 0, 1, 0, 1];
const ETHERNET: usize = 14;

struct Bench {
    mesh: Mesh,
    input: Wire,
    output: Wire,
    marks: std::cell::Cell<u16>,
}

impl Bench {
    fn new(settings: &str) -> Result<Self> {
        let mesh = support::build(Topology::line(3))?;
        mesh.node(1)
            .configure(&format!("variant = \"flood\"\n{settings}"))?;
        mesh.node(1).start()?;
        Ok(Self {
            input: Wire::open(mesh.node(0), "wlan0")?,
            output: Wire::open(mesh.node(2), "wlan0")?,
            marks: Default::default(),
            mesh,
        })
    }

    /// Sends the packets, and returns those that are relayed. A last one of each flow marks the end.
    fn relay(&self, packets: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        let mark = udp(format!("end {}", self.marks.replace(self.marks.get() + 1)).as_bytes());
        for packet in packets.iter().chain(&[v4(0, &[], &mark), v6(0, 17, &mark)]) {
            let head: &[u8] = match packet[0] >> 4 {
                6 => &[0x33, 0x33, 0, 0, 0, 1, 0x86, 0xdd],
                _ => &[0x01, 0x00, 0x5e, 1, 1, 1, 0x08, 0x00],
            };
            (self.input).send(&[&head[..6], &SOURCE_MAC, &head[6..], packet].concat())?;
        }
        let mut relayed = Vec::new();
        wait_until(PATIENCE, || {
            let frames = self.output.heard().into_iter();
            let data = frames.filter(|f| {
                f.starts_with(&[1, 0, 0x5e, 1]) || f.starts_with(&[0x33, 0x33, 0, 0, 0, 1])
            });
            relayed.extend(data.map(|frame| frame[ETHERNET..].to_vec()));
            Ok(relayed.iter().filter(|p| p.ends_with(&mark)).count() == 2)
        })?;
        relayed.retain(|packet| !packet.ends_with(&mark));
        Ok(relayed)
    }
}

fn udp(payload: &[u8]) -> Vec<u8> {
    let length = (8 + payload.len() as u16).to_be_bytes();
    [&[0, 9, 0, 9], &length[..], &[0, 0], payload].concat()
}

fn v4(id: u16, options: &[u8], body: &[u8]) -> Vec<u8> {
    let header = 20 + options.len();
    let ([l0, l1], [i0, i1]) = (
        ((header + body.len()) as u16).to_be_bytes(),
        id.to_be_bytes(),
    );
    let start = [
        0x40 | (header / 4) as u8,
        0,
        l0,
        l1,
        i0,
        i1,
        0,
        0,
        9,
        17,
        0,
        0,
    ];
    with_checksum([&start[..], &[10, 1, 0, 1, 239, 1, 1, 1], options, body].concat())
}

fn with_checksum(mut packet: Vec<u8>) -> Vec<u8> {
    packet[10..12].fill(0);
    let words = packet.chunks(2).take(usize::from(packet[0] & 0xf) * 2);
    let sum: u32 = words
        .map(|word| u32::from(word[0]) << 8 | u32::from(word[1]))
        .sum();
    packet[10..12].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
    packet
}

fn v6(label: u16, next: u8, body: &[u8]) -> Vec<u8> {
    let ([f0, f1], [l0, l1]) = (label.to_be_bytes(), (body.len() as u16).to_be_bytes());
    let source = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 1).octets();
    let group = Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 1).octets();
    [
        &[0x60, 0, f0, f1, l0, l1, next, 9],
        &source[..],
        &group,
        body,
    ]
    .concat()
}

/// An options header of 8 bytes that holds only padding.
fn extension(next: u8) -> Vec<u8> {
    vec![next, 0, 1, 4, 0, 0, 0, 0]
}

fn changed(packet: &[u8], offset: usize, value: u8) -> Vec<u8> {
    let mut packet = packet.to_vec();
    packet[offset] = value;
    packet
}

fn one_hop_on(packet: &[u8]) -> Vec<u8> {
    match packet[0] >> 4 {
        6 => changed(packet, 7, 8),
        _ => with_checksum(changed(packet, 8, 8)),
    }
}

fn odd_and_malformed_packets(settings: &str) -> Result {
    let bench = Bench::new(settings)?;
    let body = udp(b"payload!");
    let fragment = |offset: u8| [&[17, 0, 0, offset, 0, 0, 0, 7], &body[..]].concat();
    let odd = [
        v4(1, &[], &udp(b"")),
        v4(2, &[1; 4], &body),
        v4(3, &[1; 40], &body),
        v6(1, 0, &[extension(17), body.clone()].concat()),
        v6(2, 0, &[extension(60), extension(17), body.clone()].concat()),
        v6(3, 44, &fragment(1)),
        v6(3, 44, &fragment(16)),
        v6(4, 59, &[]),
    ];
    for packet in &odd {
        assert_eq!(
            bench.relay(&[packet.clone(), packet.clone()])?,
            [one_hop_on(packet)]
        );
    }
    // With offload, one copy may have its UDP checksum and another not yet.
    let copies = [changed(&odd[2], 60 + 7, 1), changed(&odd[4], 56 + 7, 1)];
    let fresh = |packet: &Vec<u8>| changed(packet, packet.len() - 1, b'?');
    let pairs = [&odd[2], &copies[0], &odd[4], &copies[1]].map(fresh);
    assert_eq!(bench.relay(&pairs)?.len(), 2);

    let (good4, good6) = (
        v4(9, &[1; 8], &body),
        v6(9, 0, &[extension(17), body.clone()].concat()),
    );
    let truncated =
        |packet: &Vec<u8>| Vec::from_iter((1..packet.len()).map(|n| packet[..n].to_vec()));
    let mut malformed = [truncated(&good4), truncated(&good6)].concat();
    malformed.extend([
        changed(&good4, 11, !good4[11]),
        with_checksum(changed(&good4, 0, 0x44)),
        with_checksum(changed(&good4, 0, 0x57)),
        with_checksum(changed(&good4, 3, 20)),
        with_checksum(changed(&good4, 12, 239)),
        changed(&good4, 28 + 5, 200),
        changed(&good6, 41, 200),
        v6(
            9,
            60,
            &[extension(60).repeat(9), extension(17), body].concat(),
        ),
    ]);
    for batch in malformed.chunks(32) {
        assert_eq!(bench.relay(batch)?, [[0; 0]; 0]);
    }
    let relay = bench.mesh.node(1);
    assert_eq!(total(relay, "data", "malformed")?, malformed.len() as u64);
    wait_log(relay, "dropped malformed data packets")?;
    assert_eq!(relay.log().matches("malformed").count(), 1);
    Ok(())
}

/// A neighbour's store outlasts the time after which stamps come round. A node may ask for a packet that
/// it has had, if a restarted source has used the number again.
#[test]
fn a_packet_that_is_sent_again_after_five_seconds_is_still_a_copy() -> Result {
    require!();
    let bench = Bench::new("")?;
    let [resent, repeated] = [1, 2].map(|id| v4(id, &[], &udp(b"same")));
    assert_eq!(bench.relay(&[resent.clone(), repeated.clone()])?.len(), 2);
    std::thread::sleep(Duration::from_secs(5));
    let relay = [2, 0, 0, 1, 0, 2];
    (bench.input).send(&[&relay[..], &SOURCE_MAC, &[0x08, 0x00], &resent].concat())?;
    let expected = [one_hop_on(&repeated)];
    assert_eq!(bench.relay(&[repeated])?, expected);
    Ok(())
}

#[test]
fn a_far_off_stamp_changes_nothing_for_other_packets() -> Result {
    require!();
    let bench = Bench::new("")?;
    let stamped =
        |stamps: &[u16]| Vec::from_iter(stamps.iter().map(|&id| v4(id, &[], &udp(b"same"))));
    let sent = stamped(&[1, 2, 3, 0x8002, 0xffff, 0x0fff, 1, 2, 3, 4, 0x8002, 5]);
    let new = stamped(&[1, 2, 3, 0x8002, 0xffff, 0x0fff, 4, 5]);
    assert_eq!(
        bench.relay(&sent)?,
        Vec::from_iter(new.iter().map(|p| one_hop_on(p)))
    );
    Ok(())
}

#[test]
fn a_full_table_refuses_new_flows_and_keeps_the_old() -> Result {
    require!();
    // Two for each family, of which the end marks take two.
    let bench = Bench::new("limits.flows = 2")?;
    bench.relay(&[])?;
    let from = |source, id| with_checksum(changed(&v4(id, &[], &udp(b"x")), 15, source));
    for id in 1..=2 {
        let relayed = bench.relay(&Vec::from_iter((10..20).map(|source| from(source, id))))?;
        assert_eq!(
            relayed,
            [10, 11].map(|source| one_hop_on(&from(source, id)))
        );
    }
    assert_eq!(total(bench.mesh.node(1), "data", "flows_refused")?, 16);
    wait_log(bench.mesh.node(1), "`limits.flows` is reached")
}
