//! Makes bad control packets: noise, replays, altered copies, and large messages from made-up nodes.

use std::net::{IpAddr, Ipv4Addr};

use netns_testbed::Node;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Twice what the daemon's tables hold, so that they fill and then keep being written to.
const SENDERS: u16 = 2048;
const FLOWS: u16 = 8192;

const QUERY: u8 = 224;
const REPLY: u8 = 225;
const HELLO: u8 = 226;
/// The roles of addresses in `docs/wire-format.md`.
const GROUP: u8 = 0;
const NEXT_HOP: u8 = 1;
const PATH: u8 = 3;
const NEIGHBOR: u8 = 6;
/// A message TLV: a query's membership time, or a Hello's validity, at their longest.
const LONGEST: [u8; 5] = [128, 0x10, 2, 0xff, 0xff];

pub struct Forger {
    mac: Vec<u8>,
    victim_mac: Vec<u8>,
    victim: Ipv4Addr,
    /// The senders and payloads of true packets.
    recorded: Vec<(IpAddr, Vec<u8>)>,
    rng: ChaCha8Rng,
}

impl Forger {
    pub fn new(node: Node, victim: Node) -> Self {
        let octets = |mac: &str| {
            mac.split(':')
                .flat_map(|o| u8::from_str_radix(o, 16))
                .collect()
        };
        Self {
            mac: octets(node.mac()),
            victim_mac: octets(victim.mac()),
            victim: victim.ipv4(),
            recorded: Vec::new(),
            rng: ChaCha8Rng::seed_from_u64(269),
        }
    }

    /// Keeps the control packets of the victim's neighbours, and tells how many it has.
    pub fn record(&mut self, frames: Vec<Vec<u8>>) -> usize {
        for frame in frames {
            let (sender, udp): (IpAddr, _) = match frame[12..14] {
                [0x08, 0x00] => (<[u8; 4]>::try_from(&frame[26..30]).unwrap().into(), 34),
                [0x86, 0xdd] => (<[u8; 16]>::try_from(&frame[22..38]).unwrap().into(), 54),
                _ => continue,
            };
            let from_neighbor = frame[6..12] != self.mac && frame[6..12] != self.victim_mac;
            if from_neighbor && frame.get(udp..udp + 4) == Some(&[1, 13, 1, 13]) {
                self.recorded.push((sender, frame[udp + 8..].to_vec()));
            }
        }
        self.recorded.len()
    }

    pub fn frame(&mut self) -> Vec<u8> {
        let (true_sender, mut copy) = self.recorded.choose(&mut self.rng).unwrap().clone();
        let v6 = self.rng.random();
        let made_up = node_address(v6, self.rng.random_range(0..SENDERS));
        let (sender, payload) = match self.rng.random_range(0..8) {
            0 => {
                let length = self.rng.random_range(0..200);
                (made_up, (0..length).map(|_| self.rng.random()).collect())
            }
            1 => (true_sender, copy),
            2 => {
                let at = self.rng.random_range(0..copy.len());
                copy[at] ^= self.rng.random_range(1..=u8::MAX);
                (true_sender, copy)
            }
            3 => (
                node_address(true_sender.is_ipv6(), self.rng.random_range(0..SENDERS)),
                copy,
            ),
            4 => (made_up, hello(made_up)),
            5 => (made_up, self.about_a_flow(REPLY, v6)),
            _ => (made_up, self.about_a_flow(QUERY, v6)),
        };
        self.wrap(sender, &payload)
    }

    /// A query with the longest path, or a reply that makes the victim a forwarder.
    fn about_a_flow(&mut self, kind: u8, v6: bool) -> Vec<u8> {
        let [high, low] = self.rng.random_range(0..FLOWS).to_be_bytes();
        let source = node_address(v6, SENDERS + u16::from(high));
        let group: IpAddr = match v6 {
            true => [0xff15, 0, 0, 0, 0, 9, high.into(), low.into()].into(),
            false => [239, 9, high, low].into(),
        };
        let [.., a, b, c] = self.victim_mac[..] else {
            unreachable!()
        };
        let victim: IpAddr = match v6 {
            true => [
                0xfe80,
                0,
                0,
                0,
                0,
                0xff,
                0xfe00 | u16::from(a),
                u16::from_be_bytes([b, c]),
            ]
            .into(),
            false => self.victim.into(),
        };
        let (tlvs, more) = match kind {
            QUERY => (&LONGEST[..], block(source, 24, PATH, &[])),
            _ => (&[][..], block(victim, 1, NEXT_HOP, &[])),
        };
        message(
            kind,
            source,
            tlvs,
            &[block(group, 1, GROUP, &[]), more].concat(),
        )
    }

    fn wrap(&self, sender: IpAddr, payload: &[u8]) -> Vec<u8> {
        let length = (payload.len() as u16 + 8).to_be_bytes();
        let mut udp = [&[1, 13, 1, 13], &length[..], &[0, 0], payload].concat();
        if sender.is_ipv4() {
            let [high, low] = (udp.len() as u16 + 20).to_be_bytes();
            let fixed = [0x45, 0, high, low, 0, 0, 0, 0, 1, 17, 0, 0];
            let mut ip = [&fixed[..], &octets(sender), &[255; 4]].concat();
            let sum = checksum(&ip);
            ip[10..12].copy_from_slice(&sum);
            return [&[255; 6][..], &self.mac, &[0x08, 0], &ip, &udp].concat();
        }
        let ends = [sender, [0xff02, 0, 0, 0, 0, 0, 0, 0x6d].into()]
            .map(octets)
            .concat();
        let sum = checksum(&[&ends[..], &length, &[0, 17], &udp].concat());
        udp[6..8].copy_from_slice(&sum);
        let ip = [&[0x60, 0, 0, 0], &length[..], &[17, 1], &ends].concat();
        [
            &[0x33, 0x33, 0, 0, 0, 0x6d][..],
            &self.mac,
            &[0x86, 0xdd],
            &ip,
            &udp,
        ]
        .concat()
    }
}

/// An address on the mesh's own subnet that no node has.
fn node_address(v6: bool, number: u16) -> IpAddr {
    let [high, low] = number.to_be_bytes();
    match v6 {
        true => [0xfe80, 0, 0, 0, 0, 0, 9, number].into(),
        false => [10, 1, 128 + high, low].into(),
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// It lists as many two-way neighbours as a Hello can.
fn hello(sender: IpAddr) -> Vec<u8> {
    message(
        HELLO,
        sender,
        &LONGEST,
        &block(sender, 255, NEIGHBOR, &[0xf1]),
    )
}

/// A packet of one message, with a hop limit of 2 and the sequence number 1.
fn message(kind: u8, originator: IpAddr, tlvs: &[u8], blocks: &[u8]) -> Vec<u8> {
    let originator = octets(originator);
    let fields = [2, 0, 0, 1, 0, tlvs.len() as u8];
    let body = [&originator[..], &fields, tlvs, blocks].concat();
    let [high, low] = (body.len() as u16 + 4).to_be_bytes();
    let header = [0, kind, 0xef + originator.len() as u8, high, low];
    [&header[..], &body].concat()
}

/// An address block of `first` and those that follow it in its last octet, all in one role.
fn block(first: IpAddr, count: u8, role: u8, value: &[u8]) -> Vec<u8> {
    let mut head = octets(first);
    let last = head.pop().unwrap();
    let mids = Vec::from_iter((0..count).map(|n| last.wrapping_add(n)));
    let tlv = [0, 4 + value.len() as u8, 128, 0x90, role, value.len() as u8];
    [
        &[count, 0x80, head.len() as u8][..],
        &head,
        &mids,
        &tlv,
        value,
    ]
    .concat()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    (0xffff - (sum % 0xffff) as u16).to_be_bytes()
}
