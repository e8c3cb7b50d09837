//! Messages for one neighbour, sent until it acknowledges them.
//!
//! Both protocols count on the link layer's unicast for that, and on its word that a link has
//! broken. Control packets here are all broadcast, so this stands in for both.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::offers::Merit;
use crate::protocol::node::Node;
use crate::protocol::node::timers::Timers;
use crate::protocol::{Link, Time};
use crate::wire::Message;
use crate::wire::tree::{Activation, Hop, JoinOffer, Step, TreeId};

/// Fewer than there are tickets.
const MAX_PENDING: usize = 1 << 15;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// Whether the link is on the tree.
    Link,
    Refusal,
    /// This and the next name the requester.
    Request(IpAddr),
    Offer(IpAddr),
}

/// A message replaces any earlier one with its key, so a late retry cannot undo it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub tree: TreeId,
    pub link: Link,
    pub subject: Subject,
}

impl Key {
    pub fn new(tree: TreeId, link: Link, subject: Subject) -> Self {
        Self {
            tree,
            link,
            subject,
        }
    }
}

struct Pending {
    message: Message,
    ticket: u16,
    transmissions: u8,
}

#[derive(Default)]
pub struct Retransmitter {
    pending: BTreeMap<Key, Pending>,
    tickets: BTreeMap<u16, Key>,
    timers: Timers<Key>,
    last_ticket: u16,
}

impl Retransmitter {
    /// Sends the message that `make` gives, first at `at`.
    pub fn post(&mut self, node: &mut Node, key: Key, at: Time, make: impl FnOnce(Hop) -> Message) {
        self.forget(key);
        self.last_ticket = self.last_ticket.wrapping_add(1);
        let (to, ticket) = (key.link.address, self.last_ticket);
        let message = make(Hop { to, ticket });
        let room = (4 * node.settings.limits.flows).clamp(64, MAX_PENDING);
        if self.pending.len() >= room || self.tickets.contains_key(&ticket) {
            node.over_limit("flows");
            return node.send(key.link.interface, message);
        }
        let entry = Pending {
            message,
            ticket,
            transmissions: 0,
        };
        self.pending.insert(key, entry);
        self.tickets.insert(ticket, key);
        if at > node.now {
            self.timers.set(key, at);
        } else {
            self.transmit(node, key);
        }
    }

    pub fn tell(&mut self, node: &mut Node, tree: TreeId, link: Link, step: Step) {
        let subject = match step {
            Step::Refused(_) => Subject::Refusal,
            _ => Subject::Link,
        };
        let (key, now) = (Key::new(tree, link, subject), node.now);
        self.post(node, key, now, |hop| Activation { tree, hop, step }.into());
    }

    /// Whether the neighbour has yet to acknowledge the last word on its place in the tree.
    pub fn is_busy(&self, tree: TreeId, link: Link) -> bool {
        (self.pending).contains_key(&Key::new(tree, link, Subject::Link))
    }

    pub fn forget(&mut self, key: Key) {
        if let Some(entry) = self.pending.remove(&key) {
            self.tickets.remove(&entry.ticket);
            self.timers.cancel(key);
        }
    }

    pub fn on_ack(&mut self, node: &Node, from: Link, hop: Hop) {
        if let Some(&key) = self.tickets.get(&hop.ticket)
            && key.link == from
            && node.is_me(from.interface, hop.to)
        {
            self.forget(key);
        }
    }

    /// Drops an offer that has not left yet, if another node has made its addressee one as good.
    pub fn overhear(&mut self, from: Link, theirs: &JoinOffer) {
        let address = theirs.hop.to;
        let subject = Subject::Offer(theirs.requester);
        let key = Key::new(theirs.tree, Link { address, ..from }, subject);
        if let Some(entry) = self.pending.get(&key)
            && let Message::JoinOffer(ours) = &entry.message
            && entry.transmissions == 0
            && ours.request == theirs.request
            && !Merit::of(ours).beats(Merit::of(theirs))
        {
            self.forget(key);
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// Sends what is due. Stops at a message that has had its last try, and gives its key.
    pub fn next_failure(&mut self, node: &mut Node) -> Option<Key> {
        loop {
            let key = self.timers.pop_due(node.now)?;
            if !self.transmit(node, key) {
                self.forget(key);
                return Some(key);
            }
        }
    }

    fn transmit(&mut self, node: &mut Node, key: Key) -> bool {
        let tries = node.settings.reply_transmissions;
        let Some(entry) = (self.pending.get_mut(&key)).filter(|p| p.transmissions < tries) else {
            return false;
        };
        if !matches!(key.subject, Subject::Request(_)) {
            node.stats.replies_sent += 1;
            node.stats.replies_retried += u64::from(entry.transmissions > 0);
        }
        entry.transmissions += 1;
        node.send(key.link.interface, entry.message.clone());
        // Two nodes that collided once must not retry in step.
        let wait = node.settings.ack_timeout + node.jitter(node.settings.query_jitter);
        self.timers.set(key, node.now + wait);
        if let Message::Activation(activation) = &mut entry.message
            && let Step::Graft {
                elapsed: Some(elapsed),
                ..
            } = &mut activation.step
        {
            *elapsed = *elapsed + wait.into();
        }
        true
    }
}
