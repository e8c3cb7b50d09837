//! Keeps a node's queue short, from what echoes show of it.
//!
//! While packets wait, the rate at which they leave is what the node can send. It takes a little less than
//! that until the queue has gone, and then slowly tries for more.

use std::time::Duration;

use super::VALIDITY;
use super::share::{self, Demand};
use crate::protocol::Time;

/// Packets that wait longer stand in a queue. That is the second time where no flow needs a short one, so
/// that a video's bursts pass whole.
const STANDING: (Duration, Duration) = (Duration::from_millis(40), Duration::from_millis(250));
/// Flows are limited once the wait is so many times that.
const OVERLOADED: f64 = 2.0;
/// A queue is worked off over this long, though with no less than this part of what the node can send.
const CLEARING: Duration = Duration::from_millis(700);
const LEAST_PART: f64 = 0.35;
/// The part that heavy flows may fill beside light ones, which would otherwise always find the channel busy.
const HEADROOM: f64 = 0.85;
/// With no queue, the rate grows by this part in a second at first. That doubles in each of these times.
const GROWTH: f64 = 0.03;
const DOUBLING: Duration = Duration::from_secs(2);
/// The overload is over when the share is so many times what any flow takes, and no queue has stood for this long.
const AMPLE: f64 = 1.5;
const CALM: Duration = Duration::from_secs(2);

/// Echoes that stay away for longer than this are taken to wait in a queue, though only up to the second.
const USUAL_SILENCE: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(6);
/// Echoes that have queued up come together. So one measure counts for no more than so many times the last.
const MOST_RISE: f64 = 1.3;
/// Beside light flows, a node keeps to this part of `channel-capacity`, which is what a path of three hops
/// carries, or to so many times what it has been seen to send. It may run ahead of that by the third.
const UNPROVEN_PART: f64 = 1.0 / 3.0;
const STEP_UP: f64 = 2.0;
const UNPROVEN_QUEUE: Duration = Duration::from_millis(200);

/// What one echo shows.
#[derive(Debug, Clone, Copy)]
pub struct Passage {
    pub wait: Duration,
    /// The bytes a second that have left the queue since an earlier echo.
    pub drain: Option<f64>,
}

#[derive(Debug, Clone, Copy)]
struct Overload {
    /// In bytes a second: what the node could send when a queue last stood, and what it now tries.
    measured: f64,
    tried: f64,
    stood_at: Time,
}

#[derive(Debug, Default)]
pub struct Queue {
    overload: Option<Overload>,
    /// The last echo's.
    wait: Duration,
    measured_at: Time,
    /// The least wait since the last echo that told a drain.
    least_wait: Option<Duration>,
    /// The bytes a second that last left with no queue, and when.
    proven: (f64, Time),
    /// When the queue would be empty if it drained at the `ceiling`, and until when that is enforced.
    empty_at: Time,
    wary_until: Time,
}

fn standing(has_light: bool) -> Duration {
    if has_light { STANDING.0 } else { STANDING.1 }
}

impl Queue {
    fn overload(&self, now: Time) -> Option<Overload> {
        self.overload
            .filter(|_| now - self.measured_at < LONGEST_SILENCE)
    }

    /// The bytes a second that a node sends before echoes have shown that more can leave.
    fn ceiling(&self, now: Time, capacity: f64) -> f64 {
        let proven = Some(self.proven.0).filter(|_| now - self.proven.1 < VALIDITY);
        (capacity * UNPROVEN_PART).max(proven.unwrap_or(0.0) * STEP_UP)
    }

    /// So many bytes have been sent. An echo would come too late to stop a sudden flood of them.
    pub fn fill(&mut self, now: Time, bytes: f64, capacity: f64) {
        let time = Duration::try_from_secs_f64(bytes / self.ceiling(now, capacity));
        self.empty_at = (self.empty_at.max(now) + time.unwrap_or(VALIDITY).min(VALIDITY))
            .min(now + 2 * UNPROVEN_QUEUE);
        if self.empty_at - now > UNPROVEN_QUEUE {
            self.wary_until = now + VALIDITY;
        }
    }

    /// The bytes a second that all flows together may take. `None` without overload.
    pub fn budget(&self, now: Time, has_light: bool, capacity: f64) -> Option<f64> {
        let Some(overload) = self.overload(now) else {
            return (has_light && now < self.wary_until).then(|| self.ceiling(now, capacity));
        };
        let wait = self
            .wait
            .max((now - self.measured_at).saturating_sub(USUAL_SILENCE));
        let excess = (wait.saturating_sub(standing(has_light))).div_duration_f64(CLEARING);
        let part = if has_light { HEADROOM } else { 1.0 };
        Some(overload.tried * (part - excess).max(LEAST_PART))
    }

    pub fn drain(&self, now: Time) -> Option<f64> {
        Some(self.overload(now)?.measured)
    }

    pub fn measure(
        &mut self,
        now: Time,
        Passage { wait, drain }: Passage,
        has_light: bool,
        demands: Vec<Demand>,
    ) {
        let (standing, old, span) = (
            standing(has_light),
            self.overload(now),
            now - self.measured_at,
        );
        let least_wait =
            (self.least_wait.filter(|_| span < VALIDITY)).map_or(wait, |least| least.min(wait));
        if let Some(drain) = drain.filter(|_| wait <= standing || wait < self.wait && old.is_none())
        {
            self.proven = (drain, now);
        }
        (self.measured_at, self.wait) = (now, wait);
        self.least_wait = Some(if drain.is_some() { wait } else { least_wait });
        let drain = drain.filter(|_| least_wait > standing / 2 && wait > standing);
        let (measured, tried, stood_at) = match (old, drain) {
            (None, Some(drain)) if wait > standing.mul_f64(OVERLOADED) && least_wait > standing => {
                (drain, drain, now)
            }
            (None, _) => return self.overload = None,
            (Some(old), Some(drain)) => {
                let drain = drain.min(MOST_RISE * old.tried);
                (old.measured.midpoint(drain), old.tried.midpoint(drain), now)
            }
            (Some(old), None) if wait > standing => (old.measured, old.tried, old.stood_at),
            (Some(old), None) => {
                let growth = GROWTH
                    * (now - old.stood_at)
                        .div_duration_f64(DOUBLING)
                        .exp2()
                        .min(1.0 / GROWTH);
                (
                    old.measured,
                    old.tried * (1.0 + growth * span.min(USUAL_SILENCE).as_secs_f64()),
                    old.stood_at,
                )
            }
        };
        let is_over = now - stood_at > CALM
            && AMPLE * share::greediest(&demands) < share::fair(tried, demands);
        self.overload = (!is_over).then_some(Overload {
            measured,
            tried,
            stood_at,
        });
    }
}
