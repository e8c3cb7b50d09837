//! The error for a bad setting, and the tests that most keys need.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use humantime::format_duration;

/// Messages carry times of up to about 11 minutes.
pub const LONGEST: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{key}`: {reason}")]
pub struct BadSetting {
    /// Dotted, as in `limits.flows`.
    pub key: String,
    pub reason: String,
}

impl BadSetting {
    pub fn new(key: &str, reason: impl Into<String>) -> Self {
        Self {
            key: key.to_owned(),
            reason: reason.into(),
        }
    }
}

pub type Checked = Result<(), BadSetting>;

pub fn require(holds: bool, key: &str, reason: impl Into<String>) -> Checked {
    if holds {
        Ok(())
    } else {
        Err(BadSetting::new(key, reason))
    }
}

pub fn within<T: PartialOrd + Display>(key: &str, value: T, range: RangeInclusive<T>) -> Checked {
    require(
        range.contains(&value),
        key,
        format!(
            "{value} is out of range; use {} to {}",
            range.start(),
            range.end()
        ),
    )
}

/// Checks that `value` is from `least_ms` to `most`.
pub fn span(key: &str, value: Duration, least_ms: u64, most: Duration) -> Checked {
    let least = Duration::from_millis(least_ms);
    let [shown, from, to] = [value, least, most].map(format_duration);
    require(
        (least..=most).contains(&value),
        key,
        format!("{shown} is out of range; use {from} to {to}"),
    )
}
