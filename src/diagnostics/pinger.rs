//! Finds out within about two seconds that this node has lost all its neighbours. Hellos may take ten.

use std::time::Duration;

use super::outbox::{Outbox, Port};
use crate::protocol::{Bucket, Time};
use crate::wire::diagnostic::{Diagnostic, Token};

/// From an answer to the next ping, and between the pings of a node that is alone.
const INTERVAL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(200);
/// So many pings in a row are seldom lost by chance.
const TRIES: u32 = 6;
const PONGS_PER_SECOND: u32 = 20;

#[derive(Default)]
pub struct Pinger {
    /// `None` while it does not matter whether this node is alone.
    next_ping: Option<Time>,
    unanswered: u32,
    /// The neighbour that answered last. While it does, no other is asked.
    partner: Option<(Token, Port)>,
    pongs: Bucket,
}

impl Pinger {
    pub fn set_wanted(&mut self, now: Time, is_wanted: bool) {
        if is_wanted != self.next_ping.is_some() {
            (self.next_ping, self.unanswered) = (is_wanted.then_some(now), 0);
        }
    }

    /// Older releases do not answer. So until a neighbour has, the router's table must agree.
    pub fn is_alone(&self, knows_neighbors: impl FnOnce() -> bool) -> bool {
        self.unanswered > TRIES && (self.partner.is_some() || !knows_neighbors())
    }

    pub(super) fn on_ping(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        port: Port,
        from: Token,
        to: Option<Token>,
    ) {
        let sender = outbox.token;
        if to.is_none_or(|to| to == sender) && self.pongs.take(now, PONGS_PER_SECOND, INTERVAL) {
            outbox.send_soon(now, Some(port), Diagnostic::Pong { sender, to: from });
        }
    }

    pub(super) fn on_pong(&mut self, now: Time, port: Port, from: Token) {
        if std::mem::take(&mut self.unanswered) > 0 {
            (self.partner, self.next_ping) = (Some((from, port)), Some(now + INTERVAL));
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.next_ping
    }

    pub(super) fn handle_timer(&mut self, now: Time, outbox: &mut Outbox) {
        if self.next_ping.is_none_or(|at| now < at) {
            return;
        }
        let (to, port) = self.partner.filter(|_| self.unanswered == 0).unzip();
        let sender = outbox.token;
        outbox.send(now, port, Diagnostic::Ping { sender, to });
        self.unanswered = self.unanswered.saturating_add(1);
        self.next_ping = Some(
            now + if self.unanswered > TRIES {
                INTERVAL
            } else {
                RETRY
            },
        );
    }
}
