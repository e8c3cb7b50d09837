//! The tables of the config that belong to one mechanism or one engine, each with its checks.

mod adaptive;
mod feedback;
mod fuzzy;
mod mpr;
mod ncr;
mod prediction;
mod qos;
mod trees;

pub use adaptive::AdaptiveSettings;
pub use feedback::FeedbackSettings;
pub use fuzzy::{FuzzySettings, Level};
pub use mpr::MprSettings;
pub use ncr::NcrSettings;
pub use prediction::PredictionSettings;
pub use qos::QosSettings;
pub use trees::{BranchSettings, EmcrSettings, MaodvSettings};

use super::Settings;
use super::check::Checked;

/// A table is checked even if its mechanism is off.
pub(super) fn check(settings: &Settings) -> Checked {
    let checks = [
        mpr::check,
        fuzzy::check,
        ncr::check,
        adaptive::check,
        feedback::check,
        prediction::check,
        qos::check,
        trees::check,
    ];
    checks.iter().try_for_each(|check| check(settings))
}
