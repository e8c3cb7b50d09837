//! What has happened on this node in the last day. `docs/history.md` describes it.
//!
//! Like the router, it has no clock and no files. Each second the daemon gives the `Recorder` what it
//! observes. That judges each flow's `health`, and gives a `Period` for the `Record`. A `Story` tells a
//! part of the record.

mod cause;
mod health;
#[cfg(any(test, fuzzing))]
pub mod hostile;
mod missing;
pub mod period;
mod record;
mod recorder;
pub mod story;
#[cfg(test)]
mod tests;
mod totals;
mod watch;

pub use cause::{Blame, Cause};
pub use health::{Loss, NOTICEABLE};
pub use record::{MAX_BYTES, Record, Window};
pub use recorder::{FlowSeen, NeighborSeen, News, Observation, Recorder};
pub use totals::GroupTotals;
