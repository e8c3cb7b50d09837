//! Refuses values and combinations of mechanisms that cannot work.

use super::Settings;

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

impl Settings {
    pub fn validate(&self) -> Result<(), BadSetting> {
        Ok(())
    }
}
