//! What a soak saw, and whether that passes.

use std::fmt;
use std::time::Duration;

use crate::PATIENCE;

/// Data frames a packet, as a multiple of flooding's. Held packets can leave in a later window.
const DATA_STORM: f64 = 2.0;
/// Control frames a node and second.
const CONTROL_STORM: f64 = 25.0;
const GROWTH_KIB: u64 = 256;

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub nodes: usize,
    pub elapsed: Duration,
    pub kills: usize,
    pub cuts: usize,
    pub reloads: usize,
    /// The share of packets that arrived until the faults stopped.
    pub delivery: f64,
    /// From the end of the faults to the last lost packet. `None` if losses went on.
    pub recovery: Option<Duration>,
    pub duplicates: usize,
    /// On a node whose daemon was starting, and so had an empty sieve.
    pub duplicates_at_restart: usize,
    /// Data frames for each packet sent, in the busiest window.
    pub peak_data: f64,
    /// Control frames a node and second, in the busiest window.
    pub peak_control: f64,
    /// The most heap and stack of a daemon that ran throughout, and the most that one gained after
    /// the first third.
    pub memory_kib: u64,
    pub growth_kib: u64,
}

impl Outcome {
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            nodes,
            ..Self::default()
        }
    }

    pub fn passes(&self) -> bool {
        self.checks().iter().all(|(holds, _)| *holds)
    }

    /// The faults so far, in a line.
    pub fn faults(&self) -> String {
        let Self {
            kills,
            cuts,
            reloads,
            ..
        } = self;
        let seconds = self.elapsed.as_secs();
        format!("{seconds} s: {kills} kills, {cuts} cuts, {reloads} reloads")
    }

    fn checks(&self) -> [(bool, String); 5] {
        let Self {
            duplicates,
            duplicates_at_restart,
            peak_data,
            peak_control,
            memory_kib,
            growth_kib,
            ..
        } = *self;
        let data_storm = DATA_STORM * self.nodes as f64;
        let recovery = match self.recovery {
            Some(time) => format!("full delivery {:.1} s after the faults", time.as_secs_f64()),
            None => format!("packets are still lost {PATIENCE:?} after the faults"),
        };
        [
            (
                duplicates == 0,
                format!(
                    "{duplicates} duplicates, and {duplicates_at_restart} more at a listener's own restart"
                ),
            ),
            (
                peak_data <= data_storm,
                format!("at most {peak_data:.1} data frames a packet (limit {data_storm})"),
            ),
            (
                peak_control <= CONTROL_STORM,
                format!(
                    "at most {peak_control:.1} control frames a node and second (limit {CONTROL_STORM})"
                ),
            ),
            (
                growth_kib <= GROWTH_KIB,
                format!(
                    "heap and stack grew by at most {growth_kib} KiB (limit {GROWTH_KIB}), to at most {memory_kib} KiB"
                ),
            ),
            (self.recovery.is_some(), recovery),
        ]
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (nodes, faults, percent) = (self.nodes, self.faults(), 100.0 * self.delivery);
        writeln!(
            f,
            "{nodes} daemons, {faults}; {percent:.1}% delivered meanwhile"
        )?;
        for (holds, text) in self.checks() {
            writeln!(f, "{:6}  {text}", if holds { "ok" } else { "FAILED" })?;
        }
        Ok(())
    }
}
