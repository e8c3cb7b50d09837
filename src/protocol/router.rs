//! The router that the daemon and the simulator both drive.

use std::time::Duration;

use super::{Action, Event, Settings, Snapshot, Statistics, Time};

pub struct Router {
    settings: Settings,
}

impl Router {
    /// `seed` is the router's only randomness. A daemon takes a new one from the system at each start.
    pub fn new(settings: Settings, _seed: [u8; 32]) -> Self {
        Self { settings }
    }

    pub fn handle(&mut self, _now: Time, _event: Event<'_>) {}

    /// Call until `None` after every `handle` and `reconfigure`.
    pub fn poll_action(&mut self) -> Option<Action> {
        None
    }

    /// When to send `Event::Timer`.
    pub fn next_deadline(&self) -> Option<Time> {
        None
    }

    /// Applies new settings. Running flows go on.
    pub fn reconfigure(&mut self, _now: Time, settings: Settings) {
        self.settings = settings;
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// How often the driver reads the data path's counters.
    pub fn sample_interval(&self) -> Duration {
        Duration::from_millis(250)
    }

    /// Whether any mechanism in use decides by `Event::Readings` or `Event::LinkReading`.
    pub fn uses_readings(&self) -> bool {
        false
    }

    pub fn snapshot(&self, _now: Time) -> Snapshot {
        Snapshot::default()
    }

    pub fn statistics(&self) -> Statistics {
        Statistics::default()
    }
}
