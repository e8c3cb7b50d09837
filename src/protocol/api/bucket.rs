//! A token bucket, kept as the time at which it will be full again.

use std::time::Duration;

use super::Time;

#[derive(Debug, Clone, Copy, Default)]
pub struct Bucket {
    full_at: Time,
}

impl Bucket {
    pub fn is_full(self, now: Time) -> bool {
        self.full_at <= now
    }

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
