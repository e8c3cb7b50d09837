//! Logs to the journal or to standard error, and keeps a repeating fault to a line a minute.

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

const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

pub struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    /// For each kind of fault: when it was last logged, and how often it has come since.
    faults: BTreeMap<&'static str, (Time, u64)>,
    /// As they stood at the last look.
    counters: DataCounters,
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
        if let Some((logged, passed)) = self.faults.get_mut(kind)
            && now - *logged < REPEAT_INTERVAL
        {
            *passed += 1;
            return None;
        }
        Some(self.faults.insert(kind, (now, 0)).map_or(0, |old| old.1))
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

/// Each with the counter that shows it.
const DATA_FAULTS: [(&str, fn(&DataCounters) -> u64); 6] = [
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
            let (interface, cure) = (self.name_of(id), why::rp_filter_cure(self.name_of(id)));
            tracing::warn!(interface, source = %flow.source, group = %flow.group, "rp_filter keeps a flow from its listener; {cure}");
        }
    }
}
