//! The `[mpr]` table, of multipoint relays.

use serde::{Deserialize, Serialize};

use crate::protocol::Settings;
use crate::protocol::settings::check::{Checked, within};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MprSettings {
    /// How many relays are to reach each two-hop neighbour.
    pub coverage: u8,
}

impl Default for MprSettings {
    fn default() -> Self {
        Self { coverage: 1 }
    }
}

pub(super) fn check(settings: &Settings) -> Checked {
    within("mpr.coverage", settings.mpr.coverage, 1..=8)
}
