//! The router: events and the time go in, actions come out.
//!
//! It has no sockets, clock, threads or ambient randomness, so one seed gives one trace.
//!
//! Each of its parts uses only those after it: `router`, `engines`, `node`, `link`, `settings`, `api`.

mod api;
mod engines;
mod link;
mod node;
mod router;
mod settings;
#[cfg(test)]
mod tests;

pub use api::*;
pub use node::auth::Keyring;
pub use node::percent;
pub use router::Router;
#[cfg(fuzzing)]
pub use router::random_steps;
pub use settings::*;
