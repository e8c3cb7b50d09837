//! A discrete-event simulator around the daemon's own router.
//!
//! It models what the router cannot see in a namespace: 802.11 contention, propagation, motion and
//! batteries. One scenario and one seed give one result.

mod mobility;
mod pcap;
mod radio;
mod random;
mod replay;
mod results;
mod scenario;
pub mod sweep;
mod world;

use std::time::Duration;

#[cfg(fuzzing)]
pub use mobility::Trace;
pub use pcap::Capture;
#[cfg(test)]
pub use scenario::Scenario;
pub use scenario::{Override, ScenarioFile};
pub use world::{Ns3Error, World};

/// Simulated time since the start of the run, or a span of it.
type Nanos = u64;

/// A node's number in the scenario, from 0.
type NodeId = usize;

const MICROSECOND: Nanos = 1_000;
const MILLISECOND: Nanos = 1_000_000;
const SECOND: Nanos = 1_000_000_000;

/// Later than any run ends, and small enough that a few can be added.
const NEVER: Nanos = Nanos::MAX / 8;

fn nanos(span: Duration) -> Nanos {
    span.as_nanos().min(NEVER.into()) as Nanos
}

fn seconds(time: Nanos) -> f64 {
    time as f64 / 1e9
}

fn from_seconds(seconds: f64) -> Nanos {
    ((seconds * 1e9).round() as Nanos).min(NEVER)
}
