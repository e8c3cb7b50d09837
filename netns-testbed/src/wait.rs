//! Waiting for a condition, in place of sleeping and hoping.

use std::panic::Location;
use std::thread;
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// A deadline for what should happen soon, with room for a loaded or emulated machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds. The error names the caller's line.
#[track_caller]
pub fn wait_until(deadline: Duration, mut condition: impl FnMut() -> Result<bool>) -> Result {
    let start = Instant::now();
    while !condition()? {
        let waited = start.elapsed();
        if waited >= deadline {
            let caller = Location::caller();
            return Err(Error::Timeout(format!("after {deadline:?} at {caller}")));
        }
        thread::sleep((waited / 4).clamp(Duration::from_millis(5), Duration::from_millis(100)));
    }
    Ok(())
}
