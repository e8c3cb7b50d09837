//! Keeps a node's queue short, from what echoes show of it.
//!
//! While packets wait, the rate at which they leave is what the node can send. It takes a little less than
//! that until the queue has gone, and then slowly tries for more.

use std::time::Duration;

use super::VALIDITY;
use super::share::{self, Demand};
use crate::protocol::Time;

/// How closely a node keeps its queue.
struct Care {
    /// Packets that wait longer stand in a queue, and flows are limited from the second wait on.
    standing: Duration,
    overloaded: Duration,
    /// How long the queue must have stood by then.
    patience: Duration,
    /// The part of what the node can send that flows may fill at first.
    filled: f64,
    /// With no queue, the growth of the rate doubles in each of these times.
    doubling: Duration,
    /// The overload does not end until no queue has stood for this long.
    calm: Duration,
}

/// Each try for more costs the light flows some packets, so they are few.
const BESIDE_LIGHT: Care = Care {
    standing: Duration::from_millis(25),
    overloaded: Duration::from_millis(80),
    patience: Duration::ZERO,
    filled: 0.85,
    doubling: Duration::from_secs(4),
    calm: Duration::from_secs(10),
};
/// Where no flow needs a short queue, a video's bursts pass whole, and so does what a broken link has held up.
const ALONE: Care = Care {
    standing: Duration::from_millis(250),
    overloaded: Duration::from_millis(500),
    patience: Duration::from_millis(2500),
    filled: 1.0,
    doubling: Duration::from_secs(2),
    calm: Duration::from_secs(2),
};

/// A queue is worked off over this long, though with no less than this part of what the node can send.
const CLEARING: Duration = Duration::from_millis(700);
const LEAST_PART: f64 = 0.35;
/// With no queue, the rate grows by this part in a second at first.
const GROWTH: f64 = 0.03;
/// The overload is over when the share is so many times what any flow takes.
const AMPLE: f64 = 1.5;

/// A queue also comes of a link that breaks or fades, and then the node can soon send as much as before. So once the
/// queue has gone, it goes back at once to what it had sent for this long without one.
const PROVEN_AFTER: Duration = Duration::from_secs(3);
/// That is so many times what unlimited flows took, to leave room for their bursts, and this part of a limit.
const PROVEN_UNLIMITED: f64 = 1.5;
const PROVEN_LIMITED: f64 = 0.6;

/// Echoes that stay away for longer than this are taken to wait in a queue, though only up to the second.
const USUAL_SILENCE: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(6);
/// Echoes that have queued up come together. So one measure counts for no more than so many times the last.
const MOST_RISE: f64 = 1.3;
/// A wait that has shrunk to this part of the last is of packets that were held for a tree, or of a burst.
const CLEARS_BY_ITSELF: f64 = 0.8;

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
    /// When packets were last seen to wait long, or the first echo came.
    calm_since: Option<Time>,
    /// In bytes a second. It is tried only once.
    proven: Option<f64>,
    /// When the queue was last short, or out of sight.
    short_at: Time,
}

fn care(has_light: bool) -> Care {
    if has_light { BESIDE_LIGHT } else { ALONE }
}

impl Queue {
    fn overload(&self, now: Time) -> Option<Overload> {
        self.overload
            .filter(|_| now - self.measured_at < LONGEST_SILENCE)
    }

    /// The bytes a second that all flows together may take. `None` without overload.
    pub fn budget(&self, now: Time, has_light: bool) -> Option<f64> {
        let (overload, care) = (self.overload(now)?, care(has_light));
        let wait = self
            .wait
            .max((now - self.measured_at).saturating_sub(USUAL_SILENCE));
        let excess = (wait.saturating_sub(care.standing)).div_duration_f64(CLEARING);
        Some(overload.tried * (care.filled - excess).max(LEAST_PART))
    }

    pub fn drain(&self, now: Time) -> Option<f64> {
        Some(self.overload(now)?.measured)
    }

    /// Notes what the node has now sent for long enough without a queue.
    fn prove(&mut self, now: Time, overload: Option<Overload>, care: &Care, demands: &[Demand]) {
        let calm_since = *self.calm_since.get_or_insert(now);
        if self.wait > overload.map_or(care.overloaded, |_| care.standing) {
            self.calm_since = Some(now);
        } else if now - calm_since > PROVEN_AFTER {
            let sent: f64 = demands.iter().map(|one| one.rate).sum();
            self.proven =
                Some(overload.map_or(PROVEN_UNLIMITED * sent, |one| PROVEN_LIMITED * one.tried));
        }
    }

    pub fn measure(
        &mut self,
        now: Time,
        Passage { wait, drain }: Passage,
        has_light: bool,
        demands: Vec<Demand>,
    ) {
        let care = care(has_light);
        let (standing, old, span) = (care.standing, self.overload(now), now - self.measured_at);
        let least_wait =
            (self.least_wait.filter(|_| span < VALIDITY)).map_or(wait, |least| least.min(wait));
        if wait <= standing || span > USUAL_SILENCE {
            self.short_at = now;
        }
        let is_overloaded = now - self.short_at >= care.patience
            && wait > care.overloaded
            && least_wait > standing
            && wait > self.wait.mul_f64(CLEARS_BY_ITSELF);
        (self.measured_at, self.wait) = (now, wait);
        self.least_wait = Some(if drain.is_some() { wait } else { least_wait });
        self.prove(now, old, &care, &demands);
        let drain = drain.filter(|_| least_wait > standing / 2 && wait > standing);
        let (measured, tried, stood_at) = match (old, drain) {
            (None, Some(drain)) if is_overloaded => (drain, drain, now),
            (None, _) => return self.overload = None,
            (Some(old), Some(drain)) => {
                let drain = drain.min(MOST_RISE * old.tried);
                (old.measured.midpoint(drain), old.tried.midpoint(drain), now)
            }
            (Some(old), None) if wait > standing => (old.measured, old.tried, old.stood_at),
            (Some(old), None) => {
                let growth = GROWTH
                    * (now - old.stood_at)
                        .div_duration_f64(care.doubling)
                        .exp2()
                        .min(1.0 / GROWTH);
                let grown = old.tried * (1.0 + growth * span.min(USUAL_SILENCE).as_secs_f64());
                let proven = self.proven.take_if(|proven| *proven > grown);
                (old.measured, proven.unwrap_or(grown), old.stood_at)
            }
        };
        let is_over = now - stood_at > care.calm
            && AMPLE * share::greediest(&demands) < share::fair(tried, demands);
        self.overload = (!is_over).then_some(Overload {
            measured,
            tried,
            stood_at,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_limited_after(waits_ms: &[u64], has_light: bool) -> bool {
        let (mut queue, mut now) = (Queue::default(), Time(1));
        let demand = Demand {
            rate: 1000.0,
            weight: 1.0,
        };
        for (nth, wait) in waits_ms.iter().enumerate() {
            now = now + Duration::from_millis(200);
            let (wait, drain) = (Duration::from_millis(*wait), (nth > 0).then_some(500.0));
            queue.measure(now, Passage { wait, drain }, has_light, vec![demand]);
        }
        queue.budget(now, has_light).is_some()
    }

    #[test]
    fn after_a_passing_queue_a_node_goes_back_to_what_it_sent_before() {
        let (mut queue, mut now) = (Queue::default(), Time::default() + LONGEST_SILENCE);
        let mut budget_after = |echoes: usize, wait_ms: u64, drain: f64| {
            for _ in 0..echoes {
                now = now + Duration::from_millis(200);
                let (wait, drain) = (Duration::from_millis(wait_ms), Some(drain));
                queue.measure(
                    now,
                    Passage { wait, drain },
                    true,
                    vec![Demand {
                        rate: 1000.0,
                        weight: 1.0,
                    }],
                );
            }
            queue.budget(now, true)
        };
        assert_eq!(budget_after(20, 5, 1000.0), None);
        assert!(budget_after(3, 300, 100.0).unwrap() < 100.0);
        assert!(budget_after(1, 5, 100.0).unwrap() > 1000.0);
        budget_after(10, 300, 100.0);
        assert!(budget_after(1, 5, 100.0).unwrap() < 100.0, "only once");
    }

    #[test]
    fn only_a_queue_that_stands_or_grows_limits_a_flow() {
        assert!(is_limited_after(&[5, 100, 200], true));
        assert!(!is_limited_after(&[5, 100, 200], false));
        assert!(!is_limited_after(&[5, 400, 800], false));
        assert!(is_limited_after(&[800; 15], false));
        assert!(!is_limited_after(&[5, 900, 5], true), "one late echo");
        assert!(
            !is_limited_after(&[600, 450, 300, 150], true),
            "held packets"
        );
    }
}
