//! Accepts a packet only if it is authentic and fresh, with no clocks: RFC 8967 section 4.
//!
//! A sender numbers its packets under a random index. A receiver that does not know the index drops the
//! packet and sends a nonce, and trusts the index once an authentic packet echoes that nonce.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use rand::RngExt;

use super::Node;
use crate::protocol::{InterfaceId, Link, Notice, Time};
use crate::wire::rfc5444::{Packet, packet_header};
use crate::wire::seal::{Key, Seal};

const CHALLENGE_INTERVAL: Duration = Duration::from_millis(100);
const NONCE_LIFETIME: Duration = Duration::from_secs(30);
/// Bounds how long a packet that was captured, and kept from us, can be replayed.
const PEER_LIFETIME: Duration = Duration::from_secs(300);
const STRANGER_LIFETIME: Duration = Duration::from_secs(30);
const MAX_STRANGERS: usize = 32;
/// Indexes of one peer that are challenged, or answered, at a time.
const MAX_INDEXES: usize = 16;

/// The keys that a node signs with, and accepts.
#[derive(Debug, Clone, Default)]
pub struct Keyring {
    pub keys: Vec<Key>,
    /// Also accept packets that fail the checks, while a mesh turns authentication on or off.
    pub accept_unauthenticated: bool,
}

#[derive(Debug, Default)]
struct Peer {
    window: Option<Window>,
    /// Our unanswered nonce, and when it was drawn.
    nonce: Option<(u64, Time)>,
    challenges: Turns,
    responses: Turns,
    last_accepted: Time,
    last_heard: Time,
}

impl Peer {
    fn expire(&mut self, now: Time) {
        (self.nonce).take_if(|(_, drawn)| now - *drawn > NONCE_LIFETIME);
        (self.window).take_if(|_| now - self.last_accepted > PEER_LIFETIME);
    }

    /// Whether the packet is fresh. `None` if only a challenge can tell.
    fn check(&mut self, seal: &Seal) -> Option<bool> {
        let window = self.window.as_mut().filter(|w| w.index == seal.index);
        let answered = |(nonce, _): &mut _| seal.response == Some(*nonce);
        match (window, self.nonce.take_if(answered)) {
            (Some(window), _) => Some(window.accept(seal.counter)),
            (None, Some(_)) => {
                self.window = Some(Window::after(seal));
                Some(true)
            }
            (None, None) => None,
        }
    }
}

/// A rate limit for each of a peer's indexes. With one for them all, replays from the peer's earlier
/// runs would take every turn, and shut it out after a restart.
#[derive(Debug, Default)]
struct Turns(Vec<(u64, Time)>);

impl Turns {
    fn take(&mut self, now: Time, index: u64, interval: Duration) -> bool {
        self.0.retain(|&(_, until)| until > now);
        let free = self.0.len() < MAX_INDEXES && self.0.iter().all(|&(other, _)| other != index);
        self.0.extend(free.then_some((index, now + interval)));
        free
    }
}

/// The counters accepted under one index. A little reordering is allowed, as in RFC 9467.
#[derive(Debug, Clone, Copy)]
struct Window {
    index: u64,
    highest: u32,
    /// Bit N is `highest - N`.
    seen: u64,
}

impl Window {
    /// Takes only what is sent after this packet.
    fn after(seal: &Seal) -> Self {
        Self {
            index: seal.index,
            highest: seal.counter,
            seen: u64::MAX,
        }
    }

    fn accept(&mut self, counter: u32) -> bool {
        if counter > self.highest {
            self.seen = self.seen.unbounded_shl(counter - self.highest);
            self.highest = counter;
        }
        let bit = 1u64.unbounded_shl(self.highest - counter);
        let fresh = bit != 0 && self.seen & bit == 0;
        self.seen |= bit;
        fresh
    }
}

#[derive(Debug, Default)]
pub struct Authenticator {
    pub keyring: Keyring,
    index: u64,
    counter: u32,
    peers: BTreeMap<Link, Peer>,
    strangers: BTreeMap<Link, Time>,
    /// Challenges and responses that wait for their jitter, each to go in a packet of its own.
    pending: BTreeMap<(Time, Link), Seal>,
}

impl Authenticator {
    pub fn overhead(&self) -> usize {
        if self.keyring.keys.is_empty() {
            0
        } else {
            Seal::overhead(self.keyring.keys.len())
        }
    }

    /// The packet that carries `body`, sealed if there are keys.
    pub fn packet(
        &mut self,
        node: &mut Node,
        source: IpAddr,
        mut seal: Seal,
        body: &[u8],
    ) -> Vec<u8> {
        if self.keyring.keys.is_empty() {
            return [&packet_header(&[]), body].concat();
        }
        if self.counter == 0 {
            self.index = node.rng.random();
        }
        (seal.index, seal.counter) = (self.index, self.counter);
        self.counter = self.counter.wrapping_add(1);
        seal.write(&self.keyring.keys, source, body)
    }

    pub fn admit(&mut self, node: &mut Node, from: Link, packet: &Packet<'_>) -> bool {
        if self.keyring.keys.is_empty() {
            if Seal::read(packet).is_some() {
                self.note_stranger(node, from);
            }
            return true;
        }
        let fresh = match Seal::verify(packet, &self.keyring.keys, from.address) {
            Some(seal) => {
                self.strangers.remove(&from);
                self.is_fresh(node, from, &seal)
            }
            None => {
                node.stats.unauthenticated += 1;
                self.note_stranger(node, from);
                false
            }
        };
        fresh || self.keyring.accept_unauthenticated
    }

    fn note_stranger(&mut self, node: &mut Node, from: Link) {
        // Anyone can put a neighbour's address on a packet. That says nothing of the neighbour's keys.
        let lately_verified = |peer: &Peer| {
            peer.window.is_some()
                && node.now - peer.last_accepted < node.settings.neighbor_timeout()
        };
        if self.peers.get(&from).is_some_and(lately_verified) {
            return;
        }
        if self.strangers.insert(from, node.now).is_none() {
            node.notice(Notice::Unauthenticated(from));
        }
        if self.strangers.len() > MAX_STRANGERS {
            let oldest = self
                .strangers
                .iter()
                .min_by_key(|(_, at)| **at)
                .map(|(link, _)| *link);
            self.strangers.retain(|link, _| Some(*link) != oldest);
        }
    }

    fn is_fresh(&mut self, node: &mut Node, from: Link, seal: &Seal) -> bool {
        let now = node.now;
        if !self.has_room_for(node, from) {
            node.over_limit("neighbors");
            return false;
        }
        let peer = self.peers.entry(from).or_default();
        peer.expire(now);
        let mut answer = Seal::default();
        let verdict = peer.check(seal);
        match verdict {
            Some(true) => peer.last_accepted = now,
            Some(false) => {
                node.stats.replayed += 1;
                return false;
            }
            None if peer.challenges.take(now, seal.index, CHALLENGE_INTERVAL) => {
                let (nonce, _) = *peer.nonce.get_or_insert_with(|| (node.rng.random(), now));
                answer.challenge = Some((seal.index, nonce));
            }
            None => {}
        }
        peer.last_heard = now;
        if let Some((index, nonce)) = seal.challenge
            && index == self.index
            && (peer.responses).take(now, seal.index, CHALLENGE_INTERVAL / 2)
        {
            answer.response = Some(nonce);
        }
        if answer != Seal::default() {
            // Every neighbour challenges a node's first packet, and their answers must not collide.
            let at = now + node.jitter(node.settings.query_jitter.min(CHALLENGE_INTERVAL / 2));
            self.pending.insert((at, from), answer);
        }
        verdict.is_some()
    }

    fn has_room_for(&mut self, node: &Node, link: Link) -> bool {
        let limit = node.settings.limits.neighbors;
        if self.peers.len() >= limit && !self.peers.contains_key(&link) {
            self.peers
                .retain(|_, peer| node.now - peer.last_heard < PEER_LIFETIME);
            return self.peers.len() < limit;
        }
        true
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.pending.first_key_value().map(|((at, _), _)| *at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<(InterfaceId, Seal)> {
        let ((_, link), seal) = self
            .pending
            .first_entry()
            .filter(|entry| entry.key().0 <= now)?
            .remove_entry();
        Some((link.interface, seal))
    }

    pub fn strangers(&self, now: Time) -> impl Iterator<Item = Link> {
        self.strangers
            .iter()
            .filter(move |(_, at)| now - **at < STRANGER_LIFETIME)
            .map(|(link, _)| *link)
    }
}
