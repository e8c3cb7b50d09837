//! Token buckets, each kept as the time at which it will be full again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Time;

/// Long enough for a refresh of every flow to come at once.
pub const BURST: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, Default)]
pub struct Bucket {
    full_at: Time,
}

impl Bucket {
    /// Takes a token, if there is one. The bucket holds `burst` worth of them.
    pub fn take(&mut self, now: Time, per_second: u32, burst: Duration) -> bool {
        self.spend(now, Duration::from_secs(1) / per_second.max(1), burst)
    }

    /// Takes what the bucket gains in `cost`, unless it is empty.
    pub fn spend(&mut self, now: Time, cost: Duration, burst: Duration) -> bool {
        let allowed = self.full_at - now < burst;
        if allowed {
            self.full_at = self.full_at.max(now) + cost;
        }
        allowed
    }
}

/// A bucket for each key. Its size is bounded by the rate at which the caller lets new keys in.
#[derive(Debug)]
pub struct Buckets<K> {
    buckets: BTreeMap<K, Bucket>,
    swept_at: Time,
}

impl<K> Default for Buckets<K> {
    fn default() -> Self {
        Self {
            buckets: BTreeMap::new(),
            swept_at: Time::default(),
        }
    }
}

impl<K: Ord> Buckets<K> {
    const SWEEP_SIZE: usize = 4096;

    pub fn take(&mut self, key: K, now: Time, per_second: u32) -> bool {
        // A full bucket is the same as none.
        let period = Duration::from_millis(if self.buckets.len() < Self::SWEEP_SIZE {
            10_000
        } else {
            10
        });
        if now - self.swept_at > period {
            self.buckets.retain(|_, bucket| bucket.full_at > now);
            self.swept_at = now;
        }
        (self.buckets.len() < 4 * Self::SWEEP_SIZE || self.buckets.contains_key(&key))
            && self
                .buckets
                .entry(key)
                .or_default()
                .take(now, per_second, BURST)
    }
}
