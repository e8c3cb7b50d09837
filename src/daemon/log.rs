//! Logs to the journal or to standard error, and keeps a repeating fault from filling either.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, fmt, reload};

use super::{Daemon, why};
use crate::config::LogLevel;
use crate::dataplane::DataCounters;
use crate::protocol::{InterfaceId, Time};

const LEAST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

pub struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    faults: BTreeMap<&'static str, Throttle>,
    /// As they stood at the last look.
    pub counters: DataCounters,
}

impl Log {
    pub fn open(level: LogLevel) -> Self {
        let (filter, level) = reload::Layer::new(filter(level));
        let journal = stderr_is_journal().then(tracing_journald::layer);
        let journal = journal.and_then(Result::ok);
        let plain = fmt::layer().with_writer(io::stderr).with_target(false);
        let plain = (journal.is_none()).then(|| plain.with_ansi(io::stderr().is_terminal()));
        let journal = journal.map(|layer| layer.with_field_prefix(None));
        Registry::default()
            .with(filter)
            .with(journal)
            .with(plain)
            .init();
        Self {
            level,
            faults: BTreeMap::new(),
            counters: DataCounters::default(),
        }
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

/// See `$JOURNAL_STREAM` in systemd.exec(5).
fn stderr_is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|s| format!("{}:{}", s.st_dev, s.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// The words for the log, and the counter that shows it.
type DataFault = (&'static str, fn(&DataCounters) -> u64);

const DATA_FAULTS: [DataFault; 10] = [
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
    (
        "packets with a TTL of 1 are not relayed; raise it in the application, or set the group's `ttl`",
        |c| c.ttl_expired,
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
        if let Some(repeats) = self.log.admit(crate::host::now(), "send") {
            let interface = self.name_of(id);
            tracing::warn!(interface, %error, repeats, "the interface takes no control packets");
        }
    }

    /// Logs what the data path has counted since the last call.
    pub(super) fn warn_of_faults(&mut self, now: Time) {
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
