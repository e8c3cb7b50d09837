//! Logs to the journal or to standard error, and keeps a repeating fault from filling either.

mod journal;
mod outlet;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use self::outlet::Outlet;
use super::{Daemon, why};
use crate::config::LogLevel;
use crate::dataplane::DataCounters;
use crate::protocol::{InterfaceId, Time};

const LEAST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

pub struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    pub outlet: Outlet,
    faults: BTreeMap<&'static str, Throttle>,
    /// As they stood at the last look.
    pub counters: DataCounters,
}

impl Log {
    pub fn open(level: LogLevel) -> io::Result<Self> {
        let (filter, level) = reload::Layer::new(filter(level));
        let journal = journal::connect().map(Outlet::open).transpose()?;
        let has_journal = journal.is_some();
        let outlet = journal.map_or_else(|| Outlet::open(standard_error()?), Ok)?;
        let layer = || {
            let outlet = outlet.clone();
            fmt::layer().with_writer(move || outlet.clone())
        };
        let plain = layer()
            .with_target(false)
            .with_ansi(io::stderr().is_terminal());
        let layer = match has_journal {
            true => layer().event_format(journal::Format).boxed(),
            false => plain.boxed(),
        };
        Registry::default().with(filter).with(layer).init();
        Ok(Self {
            level,
            outlet,
            faults: BTreeMap::new(),
            counters: DataCounters::default(),
        })
    }

    pub fn set_level(&self, level: LogLevel) {
        // This fails only once the subscriber is gone.
        let _ = self.level.reload(filter(level));
    }

    /// If a fault of this kind is to be logged now, how many were passed over before it.
    pub fn admit(&mut self, now: Time, kind: &'static str) -> Option<u64> {
        self.faults.entry(kind).or_default().admit(now)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.outlet.drain();
    }
}

/// One kind of fault. The longer it lasts, the more rarely it is logged.
#[derive(Default)]
struct Throttle {
    pause: Duration,
    silent_until: Time,
    passed_over: u64,
}

impl Throttle {
    fn admit(&mut self, now: Time) -> Option<u64> {
        if now < self.silent_until {
            self.passed_over += 1;
            return None;
        }
        let lasting = self.pause * 2 * u32::from(self.passed_over > 0);
        self.pause = lasting.clamp(LEAST_PAUSE, LONGEST_PAUSE);
        self.silent_until = now + self.pause;
        Some(std::mem::take(&mut self.passed_over))
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    }
}

/// Gives what writes an entry there. It holds no lock while it waits, as `io::stderr` would.
fn standard_error() -> io::Result<impl Fn(&[u8]) -> io::Result<()>> {
    let file = File::from(io::stderr().as_fd().try_clone_to_owned()?);
    Ok(move |entry: &[u8]| (&file).write_all(entry))
}

/// The words for the log, and the counter that shows it.
type DataFault = (&'static str, fn(&DataCounters) -> u64);

const DATA_FAULTS: [DataFault; 9] = [
    ("dropped malformed data packets", |c| c.malformed),
    (
        "`limits.flows` is reached, and packets of new flows are dropped",
        |c| c.flows_refused,
    ),
    (
        "dropped packets that had no room to wait for a route; see `limits.held-packets`",
        |c| c.hold_overflow,
    ),
    (
        "the packet program reports faster than the daemon reads",
        |c| c.ring_full,
    ),
    ("dropped packets over a group's `rate-limit`", |c| {
        c.rate_capped
    }),
    ("dropped packets over the backbone's budget", |c| {
        c.over_budget
    }),
    (
        "dropped packets that could not wait for a second look",
        |c| c.wait_dropped,
    ),
    (
        "dropped packets that exceed an interface's MTU and may not be fragmented; `odmrpd why` names it",
        |c| c.too_big,
    ),
    (
        "dropped packets that had waited a second for a radio; the streams are too fast for it",
        |c| c.stale,
    ),
];

impl Daemon {
    pub(super) fn note_unsent(&mut self, id: InterfaceId, error: &io::Error) {
        self.counters.send_errors += 1;
        let trouble = why::host::unsent(self.name_of(id), error);
        self.troubles.note(crate::host::now(), trouble);
    }

    /// Logs what the data path has counted since the last call.
    pub(super) fn warn_of_faults(&mut self, now: Time) {
        let total = self.log.outlet.dropped();
        if self.log.outlet.is_idle()
            && total > std::mem::replace(&mut self.counters.log_dropped, total)
            && self.log.admit(now, "log").is_some()
        {
            tracing::warn!(total, "dropped lines of the log, because nothing took them");
        }
        let new = self.path.counters();
        let old = std::mem::replace(&mut self.log.counters, new);
        for (fault, count) in DATA_FAULTS {
            if count(&new) > count(&old) && self.log.admit(now, fault).is_some() {
                tracing::warn!(total = count(&new), "{fault}");
            }
        }
        if let Some(error) = self.path.take_fault()
            && let Some(repeats) = self.log.admit(now, "table")
        {
            tracing::error!(repeats, "{error}");
        }
        let filtered = self.path.rp_filtered().next();
        if let Some((flow, id)) = filtered
            && self.log.admit(now, "rp_filter").is_some()
        {
            let (interface, cure) = (self.name_of(id), why::rp_filter_cure(self.ip_name_of(id)));
            tracing::warn!(interface, source = %flow.source, group = %flow.group, "rp_filter keeps a flow from its listener; {cure}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_fault_is_logged_ever_more_rarely() {
        let mut throttle = Throttle::default();
        let at = |minute: u64| Time::default() + Duration::from_secs(minute * 60);
        let halves = (0..400).map(|half| at(half / 2) + Duration::from_secs(half % 2 * 30));
        let logged = Vec::from_iter(halves.filter(|&now| throttle.admit(now).is_some()));
        assert_eq!(logged, [0, 1, 3, 7, 15, 31, 63, 123, 183].map(at));
    }
}
