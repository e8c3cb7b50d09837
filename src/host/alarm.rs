//! A timer that wakes the daemon once for each deadline.
//!
//! tokio's timer wheel wakes the thread again at each of its levels, and whenever a deadline moves
//! closer. That was a third of an idle daemon's wake-ups.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::protocol::Time;

/// Deadlines within one step share a wake-up, and one that has passed cannot make the loop spin.
const STEP_NS: u64 = 1_000_000;

struct Timer(TimerFd);

impl AsRawFd for Timer {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub struct Alarm {
    timer: AsyncFd<Timer>,
    set_for: Time,
}

impl Alarm {
    pub fn open() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = Timer(TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?);
        // SAFETY: the timer owns its descriptor, and is never replaced.
        let timer = unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?;
        let set_for = Time::default();
        Ok(Self { timer, set_for })
    }

    /// Returns at the first step after the deadline. It may be cancelled and called again.
    pub async fn until(&mut self, deadline: Time) {
        let due = Time((deadline.max(super::now()).0 / STEP_NS + 1) * STEP_NS);
        if std::mem::replace(&mut self.set_for, due) != due {
            let once = Expiration::OneShot(Duration::from_nanos(due.0).into());
            let set = (self.timer.get_ref().0).set(once, TimerSetTimeFlags::TFD_TIMER_ABSTIME);
            set.expect("a timer takes any time on its own clock");
        }
        // Each expiry is a new edge, so the count of expiries need not be read.
        while super::now() < due {
            let ready = self.timer.readable().await;
            ready.expect("the runtime outlives the loop").clear_ready();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::host::now;

    #[test]
    fn it_rings_after_each_deadline_even_one_that_has_moved_closer_or_passed() -> io::Result<()> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build()?.block_on(async {
            let mut alarm = Alarm::open()?;
            let far = now() + Duration::from_secs(3600);
            assert_eq!(alarm.until(far).now_or_never(), None);
            for wait in [5, 0, 5].map(Duration::from_millis) {
                let deadline = now() + wait;
                tokio::time::timeout(netns_testbed::PATIENCE, alarm.until(deadline)).await?;
                assert!((deadline..far).contains(&now()));
            }
            Ok(())
        })
    }
}
