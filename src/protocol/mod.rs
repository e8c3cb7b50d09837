//! The router: events and the time go in, actions come out.
//!
//! It has no sockets, clock, threads or ambient randomness, so one seed gives one trace.

mod action;
mod auth;
mod backbone;
mod control_budget;
pub mod data_path;
mod engine;
mod event;
mod hello;
mod load;
mod mesh;
mod neighbors;
mod node;
#[cfg(any(test, fuzzing))]
pub mod random_steps;
mod rate_limit;
mod router;
mod second_look;
mod settings;
mod smf;
mod snapshot;
mod spare_hellos;
mod stack;
#[cfg(test)]
mod tests;
mod timers;
mod traffic;
mod tree;
mod types;
mod way;

pub use action::*;
pub use auth::Keyring;
pub use event::*;
pub use node::percent;
pub use rate_limit::Bucket;
pub use router::Router;
pub use second_look::*;
pub use settings::*;
pub use snapshot::*;
pub use types::*;
pub use way::{Reason, Way};
