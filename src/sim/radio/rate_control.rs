//! Finds the rate of one link's unicast frames by trial, after Minstrel, Linux's rate control.
//!
//! It knows nothing of the signal. It counts which attempts are acknowledged, and now and then tries
//! a rate that it would not choose. Rates go by their places in `Phy::rates`.

use rand::RngExt;

use super::{FRAME_OVERHEAD, Phy};
use crate::sim::random::Random;
use crate::sim::{MILLISECOND, Nanos};

/// dot11ShortRetryLimit.
pub const MAX_ATTEMPTS: usize = 7;

// These five are Minstrel's own.
const UPDATE_INTERVAL: Nanos = 100 * MILLISECOND;
/// The weight of one interval in a rate's chance of success.
const GAIN: f64 = 0.25;
/// One frame in so many tries another rate.
const SAMPLING: u32 = 10;
/// A rate with less chance than this is taken to carry nothing.
const HOPELESS: f64 = 0.1;
/// Rates are compared by a packet of so many bytes.
const USUAL_PACKET: usize = 1200;

/// The rate of each attempt at one frame.
pub type Chain = [u8; MAX_ATTEMPTS];

#[derive(Default, Clone, Copy)]
struct Record {
    /// Since the last update.
    attempts: u32,
    successes: u32,
    chance: Option<f64>,
}

pub struct RateControl {
    records: Vec<Record>,
    update_at: Nanos,
    frames: u32,
    /// By throughput.
    best: u8,
    second: u8,
    /// By its chance.
    surest: u8,
}

impl RateControl {
    pub fn new(phy: &Phy) -> Self {
        Self {
            records: vec![Record::default(); phy.rates.len()],
            update_at: 0,
            frames: 0,
            best: 0,
            second: 0,
            surest: 0,
        }
    }

    /// A slower rate is tried only when the best has failed, so that it wastes no time.
    pub fn next_chain(&mut self, phy: &Phy, now: Nanos, random: &mut Random) -> Chain {
        if now >= self.update_at {
            self.update_at = now + UPDATE_INTERVAL;
            self.update(phy);
        }
        let (best, second, surest) = (self.best, self.second, self.surest);
        self.frames += 1;
        if self.frames % SAMPLING != 1 {
            return [best, best, second, second, surest, surest, 0];
        }
        match random.random_range(0..self.records.len() as u8) {
            faster if faster > best => [faster, best, best, surest, surest, 0, 0],
            slower => [best, slower, slower, surest, surest, 0, 0],
        }
    }

    pub fn note_attempt(&mut self, rate: u8, is_acknowledged: bool) {
        let record = &mut self.records[usize::from(rate)];
        record.attempts += 1;
        record.successes += u32::from(is_acknowledged);
    }

    fn update(&mut self, phy: &Phy) {
        for record in self.records.iter_mut().filter(|one| one.attempts > 0) {
            let share = f64::from(record.successes) / f64::from(record.attempts);
            let old = record.chance.unwrap_or(share);
            *record = Record {
                chance: Some(old + GAIN * (share - old)),
                ..Record::default()
            };
        }
        let chance = |rate: u8| self.records[usize::from(rate)].chance.unwrap_or(0.0);
        let throughput = |rate: u8| {
            let airtime = phy.airtime(USUAL_PACKET + FRAME_OVERHEAD, phy.rates[usize::from(rate)]);
            chance(rate) / airtime as f64
        };
        let rates = 0..self.records.len() as u8;
        let mut usable = Vec::from_iter(rates.filter(|&rate| chance(rate) >= HOPELESS));
        usable.sort_by(|&a, &b| throughput(b).total_cmp(&throughput(a)));
        // Of equal chances, the first is that of the rate that carries most.
        let surest = usable
            .iter()
            .min_by(|&&a, &&b| chance(b).total_cmp(&chance(a)));
        [self.best, self.second, self.surest] =
            [usable.first(), usable.get(1), surest].map(|rate| rate.copied().unwrap_or(0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::random::{Purpose, stream};
    use crate::sim::scenario::RadioKeys;

    #[test]
    fn it_climbs_to_the_fastest_rate_that_works_and_follows_it_down() {
        let phy = Phy::new(&RadioKeys::default());
        let (mut control, mut random) = (RateControl::new(&phy), stream(1, Purpose::Contention, 0));
        let mut now = 0;
        for fastest in [6, 2] {
            for _ in 0..500 {
                now += 10 * MILLISECOND;
                let chain = control.next_chain(&phy, now, &mut random);
                let arrives = chain.into_iter().any(|rate| {
                    control.note_attempt(rate, rate <= fastest);
                    rate <= fastest
                });
                assert!(arrives);
            }
            assert_eq!(control.best, fastest);
        }
    }
}
