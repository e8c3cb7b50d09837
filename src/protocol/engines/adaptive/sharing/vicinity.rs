//! The shares of overloaded neighbours, which hold for this node's heavy flows too.
//!
//! A radio that cannot hear another loses nearly every frame to it, so one node may starve while the next
//! has no queue at all. Each therefore tells its neighbours what it is left with, in a Strain.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{NEWS, VALIDITY};
use crate::protocol::{Link, Time};

/// A share is told this often, and after the second time already if it has fallen.
const PAUSE: Duration = Duration::from_millis(600);
const NEWS_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Vicinity {
    /// In bytes a second. Only known neighbours are in it.
    heard: BTreeMap<Link, (f64, Time)>,
    told: Option<(f64, Time)>,
}

impl Vicinity {
    pub fn hear(&mut self, now: Time, from: Link, share: f64) {
        self.heard.retain(|_, (_, at)| now - *at < VALIDITY);
        self.heard.insert(from, (share, now));
    }

    pub fn least(&self, now: Time) -> Option<f64> {
        let valid = self.heard.values().filter(|(_, at)| now - *at < VALIDITY);
        valid.map(|(share, _)| *share).reduce(f64::min)
    }

    /// Whether the node's own share is to be told now. It then counts as told.
    pub fn is_due(&mut self, now: Time, share: f64) -> bool {
        let is_due = self.told.is_none_or(|(old, at)| {
            now - at
                >= if share < old * (1.0 - NEWS) {
                    NEWS_PAUSE
                } else {
                    PAUSE
                }
        });
        if is_due {
            self.told = Some((share, now));
        }
        is_due
    }
}
