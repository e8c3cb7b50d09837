//! Accepts a packet only if it is authentic and fresh, with no clocks: RFC 8967 section 4.
//!
//! A sender numbers its packets under a random index. A receiver that does not know the index drops the
//! packet and sends a nonce, and trusts the index once an authentic packet echoes that nonce.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use rand::RngExt;

use super::node::Node;
use super::{InterfaceId, Link, Notice, Time};
use crate::wire::rfc5444::{Packet, packet_header};
use crate::wire::seal::{Key, Seal};

const CHALLENGE_INTERVAL: Duration = Duration::from_millis(100);
const NONCE_LIFETIME: Duration = Duration::from_secs(30);
/// Bounds how long a packet that was captured, and kept from us, can be replayed.
const PEER_LIFETIME: Duration = Duration::from_secs(300);
const STRANGER_LIFETIME: Duration = Duration::from_secs(30);
const MAX_STRANGERS: usize = 32;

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
    next_challenge: Time,
    next_response: Time,
    last_accepted: Time,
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
            return true;
        }
        let fresh = match Seal::verify(packet, &self.keyring.keys, from.address) {
            Some(seal) => {
                self.strangers.remove(&from);
                self.is_fresh(node, from, &seal)
            }
            None => {
                self.note_stranger(node, from);
                false
            }
        };
        fresh || self.keyring.accept_unauthenticated
    }

    fn note_stranger(&mut self, node: &mut Node, from: Link) {
        node.stats.unauthenticated += 1;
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
        peer.nonce
            .take_if(|(_, drawn)| now - *drawn > NONCE_LIFETIME);
        peer.window
            .take_if(|_| now - peer.last_accepted > PEER_LIFETIME);

        let mut answer = Seal::default();
        let fresh = if peer
            .nonce
            .take_if(|(nonce, _)| seal.response == Some(*nonce))
            .is_some()
        {
            let known = peer
                .window
                .filter(|window| window.index == seal.index && window.highest > seal.counter);
            peer.window = known.or(Some(Window {
                index: seal.index,
                highest: seal.counter,
                seen: u64::MAX,
            }));
            true
        } else if let Some(window) = peer
            .window
            .as_mut()
            .filter(|window| window.index == seal.index)
        {
            if !window.accept(seal.counter) {
                node.stats.replayed += 1;
                return false;
            }
            true
        } else {
            if now >= peer.next_challenge {
                peer.next_challenge = now + CHALLENGE_INTERVAL;
                let (nonce, _) = *peer.nonce.get_or_insert_with(|| (node.rng.random(), now));
                answer.challenge = Some((seal.index, nonce));
            }
            false
        };
        if fresh {
            peer.last_accepted = now;
        }
        if let Some((_, nonce)) = seal
            .challenge
            .filter(|(index, _)| *index == self.index && now >= peer.next_response)
        {
            peer.next_response = now + CHALLENGE_INTERVAL / 2;
            answer.response = Some(nonce);
        }
        if answer != Seal::default() {
            // Every neighbour challenges a node's first packet, and their answers must not collide.
            let at = now + node.jitter(node.settings.query_jitter.min(CHALLENGE_INTERVAL / 2));
            self.pending.insert((at, from), answer);
        }
        fresh
    }

    fn has_room_for(&mut self, node: &Node, link: Link) -> bool {
        let limit = node.settings.limits.neighbors;
        if self.peers.len() >= limit && !self.peers.contains_key(&link) {
            self.peers.retain(|_, peer| {
                node.now - peer.last_accepted.max(peer.next_challenge) < PEER_LIFETIME
            });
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
