//! The router: events and the time go in, actions come out.
//!
//! It has no sockets, clock, threads or ambient randomness, so one seed gives one trace.

mod action;
mod event;
mod router;
mod settings;
mod snapshot;
mod types;

pub use action::*;
pub use event::*;
pub use router::Router;
pub use settings::*;
pub use snapshot::*;
pub use types::*;
