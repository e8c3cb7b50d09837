//! What the host knows of its radios, its battery and its motion.
//!
//! Drivers and sensors can stall a caller for seconds, so all are read on a thread of their own.
//! The daemon only ever looks at the latest [`Snapshot`].

mod battery;
mod drivers;
mod file;
mod gpsd;
mod nl80211;
mod radio;
mod sampler;
mod setup;
mod snapshot;
mod usage;

use std::{io, thread};

use tokio::sync::watch;

pub use drivers::Driver;
#[cfg(fuzzing)]
pub use gpsd::fuzz_gpsd;
pub use radio::is_radio;
pub use setup::{MeshSetup, Mode, Setup};
pub use snapshot::{NeighborReadings, Reading, Snapshot};
#[cfg(feature = "sim")]
pub use usage::Usage;

use crate::config::ReadingsKeys;

/// Starts reading, for the mesh interfaces named. Reading ends when the receiver is dropped.
///
/// The receiver always holds the latest snapshot, but is woken only when [`Snapshot::host`] changes.
pub fn spawn(
    config: ReadingsKeys,
    interfaces: Vec<String>,
) -> io::Result<watch::Receiver<Snapshot>> {
    let fixed = Snapshot::given(&config.fixed, snapshot::Source::Config, None);
    let (sender, receiver) = watch::channel(fixed);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .enable_time()
        .build()?;
    thread::Builder::new()
        .name("readings".into())
        .spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    () = sampler::run(&config, &interfaces, &sender) => {}
                    () = sender.closed() => {}
                }
            });
        })?;
    Ok(receiver)
}
