//! Keeps the addresses that two machines use, and tells the whole mesh of them. The node that loses
//! packets is seldom one that can see the clash.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::outbox::Outbox;
use crate::protocol::{Bucket, Time};
use crate::wire::diagnostic::Diagnostic;

/// A node passes on word of one address once in this time, which outlasts the copies of the last.
const REPEAT: Duration = Duration::from_secs(5);
/// A clash is taken to be over after this long with no sign of it. Hellos may be ten seconds apart.
const LIFETIME: Duration = Duration::from_secs(30);
/// A new card or a new gateway makes claims for a moment. Those that go on this long show a clash.
const LASTING: Duration = Duration::from_millis(1500);
const MAX_ADDRESSES: usize = 32;
/// For all addresses together.
const WORDS_PER_SECOND: u32 = 1;

struct Clash {
    last_sign: Time,
    told_at: Option<Time>,
}

#[derive(Default)]
pub struct Clashes {
    known: BTreeMap<IpAddr, Clash>,
    /// When the first and the last one were made.
    claims: BTreeMap<IpAddr, (Time, Time)>,
    words: Bucket,
}

impl Clashes {
    pub fn addresses(&self, now: Time) -> impl Iterator<Item = IpAddr> {
        let current =
            (self.known.iter()).filter(move |(_, clash)| now - clash.last_sign < LIFETIME);
        current.map(|(&address, _)| address)
    }

    /// Notes a claim, and gives whether they have gone on for long enough.
    pub(super) fn is_contested(&mut self, now: Time, address: IpAddr) -> bool {
        self.claims.retain(|_, (_, last)| now - *last < LIFETIME);
        if self.claims.len() >= MAX_ADDRESSES && !self.claims.contains_key(&address) {
            return false;
        }
        let (first, last) = self.claims.entry(address).or_insert((now, now));
        *last = now;
        now - *first >= LASTING
    }

    pub(super) fn on_word(&mut self, now: Time, outbox: &mut Outbox, address: IpAddr) {
        self.known
            .retain(|_, clash| now - clash.last_sign < LIFETIME);
        if self.known.len() >= MAX_ADDRESSES && !self.known.contains_key(&address) {
            return;
        }
        let (last_sign, told_at) = (now, None);
        let clash = (self.known.entry(address)).or_insert(Clash { last_sign, told_at });
        clash.last_sign = now;
        if clash.told_at.is_none_or(|at| now - at >= REPEAT)
            && self.words.take(now, WORDS_PER_SECOND, REPEAT)
        {
            clash.told_at = Some(now);
            outbox.send_soon(now, None, Diagnostic::Clash(address));
        }
    }
}
