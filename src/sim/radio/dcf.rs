//! When a radio may send: the distributed coordination function (IEEE 802.11-2020 section 10.3).
//!
//! Backoff slots are not events. They are counted off when the medium turns busy.

use rand::RngExt;

use super::Phy;
use crate::sim::Nanos;
use crate::sim::random::Random;

#[derive(Default)]
pub struct Dcf {
    is_busy: bool,
    /// Others have announced that they need the medium until then.
    reserved_until: Nanos,
    last_was_garbled: bool,
    /// While the medium is idle, `slots` run from here.
    counts_from: Nanos,
    slots: u64,
    /// When the waiting frame goes out, if the medium stays idle.
    due: Option<Nanos>,
}

impl Dcf {
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub fn medium_busy(&mut self, phy: &Phy, now: Nanos) {
        self.is_busy = true;
        let sensed = now + phy.cca;
        // A radio whose backoff ends before it can sense the other sends all the same.
        if self.due.is_none_or(|due| due > sensed) {
            self.due = None;
            self.slots = self.slots_left(phy, sensed);
        }
    }

    pub fn medium_idle(&mut self, phy: &Phy, now: Nanos) {
        self.is_busy = false;
        let is_garbled = std::mem::take(&mut self.last_was_garbled);
        let space = if is_garbled { phy.eifs } else { phy.difs };
        self.counts_from = (now + space).max(self.reserved_until + phy.difs);
    }

    pub fn frame_ended(&mut self, is_garbled: bool) {
        self.last_was_garbled = is_garbled;
    }

    pub fn reserve(&mut self, until: Nanos) {
        self.reserved_until = self.reserved_until.max(until);
    }

    /// A frame has come to a radio that had none. On an idle medium it waits only DIFS.
    pub fn frame_ready(&mut self, phy: &Phy, now: Nanos, random: &mut Random) {
        if self.is_busy || now < self.reserved_until {
            if self.slots == 0 {
                self.slots = random.random_range(0..=phy.min_window).into();
            }
        } else if self.slots_left(phy, now) == 0 {
            self.slots = 0;
            self.counts_from = self.counts_from.max(now + phy.difs);
        }
    }

    /// Follows every transmission. The window doubles with each retry.
    pub fn back_off(&mut self, phy: &Phy, retries: u8, now: Nanos, random: &mut Random) {
        let window = (((phy.min_window + 1) << retries) - 1).min(phy.max_window);
        self.slots = random.random_range(0..=window).into();
        self.counts_from = self.counts_from.max(now + phy.difs);
    }

    /// Asks for the medium. Gives the time at which to call `take_medium`, if that is news.
    pub fn contend(&mut self, phy: &Phy, now: Nanos) -> Option<Nanos> {
        if self.is_busy || self.due.is_some() {
            return None;
        }
        self.due = Some((self.counts_from + self.slots * phy.slot).max(now));
        self.due
    }

    /// False if the medium turned busy after `contend`.
    pub fn take_medium(&mut self, now: Nanos) -> bool {
        self.due.take_if(|due| *due == now).is_some()
    }

    fn slots_left(&self, phy: &Phy, now: Nanos) -> u64 {
        if self.slots == 0 {
            return 0;
        }
        let passed = now.saturating_sub(self.counts_from) / phy.slot;
        self.slots.saturating_sub(passed)
    }
}
