//! What the router and its drivers say to each other.

mod action;
mod bucket;
pub mod data_path;
mod event;
mod names;
mod repair;
mod second_look;
mod snapshot;
mod types;
mod way;

pub use action::*;
pub use bucket::Bucket;
pub use event::*;
pub(crate) use names::named_enum;
pub use repair::*;
pub use second_look::*;
pub use snapshot::*;
pub use types::*;
pub use way::{Reason, Way};
