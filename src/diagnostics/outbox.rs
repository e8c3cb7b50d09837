//! The messages that wait to be sent, and the randomness that keeps neighbours from sending in step.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::protocol::{Family, InterfaceId, Link, Time};
use crate::wire::diagnostic::{Diagnostic, Token};

/// A message that every neighbour may send at the same moment waits up to this long.
const JITTER: Duration = Duration::from_millis(15);

/// A mesh interface in one address family.
pub type Port = (InterfaceId, Family);

pub fn port_of(link: Link) -> Port {
    (link.interface, Family::of(link.address))
}

pub struct Outbox {
    /// This daemon's.
    pub token: Token,
    pub rng: ChaCha8Rng,
    /// Each sender has a limit on its rate, so this stays short.
    waiting: Vec<(Time, Option<Port>, Diagnostic)>,
}

impl Outbox {
    pub fn new(seed: [u8; 32]) -> Self {
        let mut rng = ChaCha8Rng::from_seed(seed);
        Self {
            token: rng.random(),
            rng,
            waiting: Vec::new(),
        }
    }

    pub fn jitter(&mut self) -> Duration {
        JITTER.mul_f64(self.rng.random())
    }

    /// With no port, it goes on all.
    pub fn send(&mut self, at: Time, port: Option<Port>, message: Diagnostic) {
        self.waiting.push((at, port, message));
    }

    pub fn send_soon(&mut self, now: Time, port: Option<Port>, message: Diagnostic) {
        let at = now + self.jitter();
        self.send(at, port, message);
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.waiting.iter().map(|&(at, ..)| at).min()
    }

    pub fn take_due(&mut self, now: Time) -> BTreeMap<Option<Port>, Vec<Diagnostic>> {
        let mut due: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (_, port, message) in self.waiting.extract_if(.., |(at, ..)| *at <= now) {
            due.entry(port).or_default().push(message);
        }
        due
    }
}
