//! How long a radio has sent, received and idled, and the energy that took.

use crate::sim::scenario::EnergyKeys;
use crate::sim::{Nanos, seconds};

#[derive(Default)]
pub struct Meter {
    /// Time spent sending or sensing a frame, up to `busy_since`.
    busy: Nanos,
    busy_since: Option<Nanos>,
    sending: Nanos,
    sends_until: Nanos,
}

impl Meter {
    pub fn set_busy(&mut self, is_busy: bool, now: Nanos) {
        self.busy = self.busy(now);
        self.busy_since = is_busy.then_some(now);
    }

    /// For a radio that tells of its busy times whole.
    pub fn add_busy(&mut self, span: Nanos) {
        self.busy += span;
    }

    pub fn send(&mut self, airtime: Nanos, now: Nanos) {
        self.sending += airtime;
        self.sends_until = now + airtime;
    }

    pub fn busy(&self, now: Nanos) -> Nanos {
        self.busy + self.busy_since.map_or(0, |since| now - since)
    }

    pub fn joules(&self, draw: &EnergyKeys, now: Nanos) -> f64 {
        let sending = self.sending - self.sends_until.saturating_sub(now);
        let busy = self.busy(now);
        draw.transmit * seconds(sending)
            + draw.receive * seconds(busy - sending)
            + draw.idle * seconds(now.saturating_sub(busy))
    }
}
