//! What daemons tell each other besides routes: surveys of the mesh, pings, and address clashes.
//!
//! Like the router, it has no sockets and no clock. The router seals and carries its messages.

pub mod account;
mod clashes;
pub mod culprit;
#[cfg(any(test, fuzzing))]
pub mod hostile;
mod inbox;
pub mod map;
mod odd;
mod outbox;
mod pinger;
mod relay;
mod surveys;
#[cfg(test)]
mod tests;
pub mod topology;
pub mod trace;

pub use outbox::Port;
pub use surveys::Task;

use std::collections::BTreeMap;
use std::net::IpAddr;

use self::account::Account;
use self::clashes::Clashes;
use self::outbox::Outbox;
use self::pinger::Pinger;
use self::surveys::Surveys;
use crate::protocol::{Link, Time};
use crate::wire::diagnostic::{Diagnostic, Token, Topic};

pub struct Diagnostics {
    outbox: Outbox,
    pub pinger: Pinger,
    pub clashes: Clashes,
    pub surveys: Surveys,
}

impl Diagnostics {
    pub fn new(seed: [u8; 32]) -> Self {
        Self {
            outbox: Outbox::new(seed),
            pinger: Pinger::default(),
            clashes: Clashes::default(),
            surveys: Surveys::default(),
        }
    }

    pub fn handle_message(&mut self, now: Time, from: Link, message: Diagnostic) {
        let (outbox, port) = (&mut self.outbox, outbox::port_of(from));
        match message {
            Diagnostic::Question(question) => {
                self.surveys.on_question(now, outbox, from, &question)
            }
            Diagnostic::Piece(piece) => self.surveys.on_piece(now, outbox, port, piece),
            Diagnostic::Receipt(receipt) => self.surveys.on_receipt(&receipt),
            Diagnostic::Ping { sender, to } => self.pinger.on_ping(now, outbox, port, sender, to),
            Diagnostic::Pong { sender, to } if to == outbox.token => {
                self.pinger.on_pong(now, port, sender)
            }
            Diagnostic::Pong { .. } => {}
            Diagnostic::Clash(address) => self.clashes.on_word(now, outbox, address),
        }
    }

    /// This node has found that two machines use `address`.
    pub fn note_clash(&mut self, now: Time, address: IpAddr) {
        self.clashes.on_word(now, &mut self.outbox, address);
    }

    /// Another machine has spoken for `address` than the one that did before.
    pub fn note_claim(&mut self, now: Time, address: IpAddr) {
        if self.clashes.is_contested(now, address) {
            self.note_clash(now, address);
        }
    }

    /// Begins a survey from this node, and gives its number. `None` if it has to wait.
    pub fn ask(&mut self, now: Time, topic: Topic) -> Option<u32> {
        self.surveys.ask(now, &mut self.outbox, topic)
    }

    /// Follows `Task::Answer`.
    pub fn answer(&mut self, now: Time, survey: u32, account: Account) {
        self.surveys.answer(now, &mut self.outbox, survey, account);
    }

    pub fn token(&self) -> Token {
        self.outbox.token
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let deadlines = [
            self.outbox.next_deadline(),
            self.pinger.next_deadline(),
            self.surveys.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Gives the messages that are due, by where they go. `None` is every mesh interface and family.
    pub fn handle_timer(&mut self, now: Time) -> BTreeMap<Option<Port>, Vec<Diagnostic>> {
        self.pinger.handle_timer(now, &mut self.outbox);
        self.surveys.handle_timer(now, &mut self.outbox);
        self.outbox.take_due(now)
    }
}
