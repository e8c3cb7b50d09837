//! The limit of a flow at its entry node. It falls at once and rises by degrees.
//!
//! A camera may offer ten times its share. Were its limit lifted for one second, it would fill the queues for ten.

use std::time::Duration;

use crate::protocol::{BitRate, Time};

/// The most that a limit is multiplied by in a second.
const RISE: f64 = 3.0;
/// The same beside light flows, once no node tells a share any more, for a flow that has not been seen to fit.
const BLIND_RISE: f64 = 1.2;
/// A flow fits if it has gone without a limit for this long.
const FITS_AFTER: Duration = Duration::from_secs(4);
/// With no share, a limit ends once it has dropped nothing for this long.
const SLACK: Duration = Duration::from_secs(2);
/// A flow's pause counts for no more than this.
const LONGEST_STEP: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub struct Limit {
    pub rate: Option<BitRate>,
    set_at: Time,
    free_since: Option<Time>,
    has_fitted: bool,
    pub dropped_at: Time,
}

impl Limit {
    /// `share` is the most that any node on the flow's way allows. Returns whether the rate has changed.
    pub fn follow(&mut self, now: Time, share: Option<BitRate>, has_light: bool) -> bool {
        let seconds = (now - self.set_at).min(LONGEST_STEP).as_secs_f64();
        let risen = |old: BitRate, rise: f64| BitRate((old.as_f64() * rise.powf(seconds)) as u64);
        if self.rate.is_none() {
            self.has_fitted = now - *self.free_since.get_or_insert(now) > FITS_AFTER;
        } else {
            self.free_since = None;
        }
        let rate = match (self.rate, share) {
            (None, share) => share,
            (Some(old), Some(share)) => Some(share.min(risen(old, RISE))),
            (Some(_), None) if now - self.dropped_at > SLACK => None,
            (Some(old), None) => Some(risen(
                old,
                if has_light && !self.has_fitted {
                    BLIND_RISE
                } else {
                    RISE
                },
            )),
        };
        self.set_at = now;
        std::mem::replace(&mut self.rate, rate) != rate
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_outlasts_the_last_share_for_as_long_as_it_drops_packets() {
        let (mut limit, mut now) = (Limit::default(), Time(1));
        limit.follow(now, Some(BitRate(1000)), true);
        let mut after = |steps: u32, drops: bool| {
            for _ in 0..steps {
                now = now + LONGEST_STEP;
                limit.dropped_at = if drops { now } else { limit.dropped_at };
                limit.follow(now, None, true);
            }
            limit.rate.map(|rate| rate.0 / 100)
        };
        assert_eq!(after(8, true), Some(20));
        assert_eq!(after(2, false), Some(24));
        assert_eq!(after(3, false), None);
    }
}
