//! Reads the flows' counters for the router: at each interval while packets keep coming, and otherwise only
//! after one has come. Waking costs the daemon far more than a packet costs the kernel.

use std::time::Duration;

use super::Daemon;
use crate::protocol::{Event, Time};

#[derive(Default)]
pub struct Sampling {
    pub due: Option<Time>,
    /// When a sample last found that counters had moved.
    moved_at: Time,
}

/// The first whole multiple of the interval after `now`.
fn next_beat(now: Time, interval: Duration) -> Time {
    let interval = interval.as_nanos() as u64;
    Time((now.0 / interval + 1) * interval)
}

impl Daemon {
    pub(super) fn sample_soon(&mut self, now: Time) {
        let soon = next_beat(now, self.router.sample_interval());
        self.sampling.due.get_or_insert(soon);
    }

    pub(super) fn sample(&mut self, now: Time) {
        let interval = self.router.sample_interval();
        let is_streaming = now - self.sampling.moved_at < interval * 3 / 2;
        self.sampling.due = is_streaming.then(|| next_beat(now, interval));
        // It comes first, so that no packet is both too late for this sample and too early to be told of.
        if !is_streaming {
            self.path.doze();
        }
        let since = self.sensing.last_report();
        for (flow, counters) in self.path.sample(now) {
            self.sampling.moved_at = now;
            for hop in counters.hops.iter().filter(|hop| hop.last_copy > since) {
                self.note_heard(hop.link);
            }
            self.check_reach(now, flow, &counters);
            self.tell_router(Event::Counters(flow, &counters));
        }
        self.tell_broadcasts();
    }

    /// A packet may have been relayed since the sample that counted it, and a Hello has to tell of that.
    pub(super) fn tell_broadcasts(&mut self) {
        for (id, family, totals) in self.path.take_broadcasts() {
            self.tell_router(Event::Broadcasts(id, family, totals));
        }
    }
}
