//! What one run measured. `docs/simulator.md` defines each field.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use serde::Serialize;

use super::NodeId;
use super::scenario::Engine;
use crate::table;

/// The version of the JSON that `sim` and `sweep` write. A new field does not change it.
pub const FORMAT: u32 = 1;

/// A ratio is `None` when its divisor is zero. Bytes are IP lengths.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Results {
    pub format: u32,
    pub scenario: String,
    pub variant: String,
    pub engine: Engine,
    pub seed: u64,
    pub nodes: usize,
    pub duration_s: f64,

    pub sent: u64,
    pub expected: u64,
    pub delivered: u64,
    pub duplicates: u64,
    /// Only where some flow has a deadline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub late: Option<u64>,
    pub delivery: Option<f64>,
    pub delay_ms: Option<f64>,
    pub delay_p95_ms: Option<f64>,
    pub throughput_kbps: Option<f64>,

    pub data_frames: u64,
    pub data_bytes: u64,
    pub frames_per_delivery: Option<f64>,
    pub forwarding_efficiency: Option<f64>,
    pub relays: usize,
    pub control_frames: u64,
    pub control_bytes: u64,
    pub control_frames_per_delivery: Option<f64>,
    pub control_bytes_per_delivery: Option<f64>,
    pub unicast_frames: u64,
    pub ack_frames: u64,

    pub airtime_s: f64,
    pub data_airtime_s: f64,
    pub control_airtime_s: f64,
    pub ack_airtime_s: f64,

    pub collisions: u64,
    pub queue_drops: u64,
    pub held_drops: u64,
    pub unicast_failures: u64,

    pub energy_j: f64,
    pub energy_per_delivery_mj: Option<f64>,
    pub dead_nodes: usize,
    pub first_death_s: Option<f64>,

    pub notices: u64,
    pub router: BTreeMap<String, u64>,
    pub flows: Vec<FlowResults>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct FlowResults {
    pub group: IpAddr,
    pub source: NodeId,
    pub sent: u64,
    pub delivery: Option<f64>,
}

/// Text from a file, made safe for one line of a terminal.
pub fn printable(text: &str) -> String {
    let escape = |c: char| match c.is_control() {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect()
}

fn fixed(value: Option<f64>, decimals: usize) -> String {
    value.map_or("-".to_owned(), |value| format!("{value:.decimals$}"))
}

impl Results {
    #[rustfmt::skip]
    fn lines(&self) -> [(&'static str, String); 8] {
        let deaths = match self.first_death_s {
            Some(time) => format!("; {} nodes died, the first at {time:.1} s", self.dead_nodes),
            None => String::new(),
        };
        let late = self.late.map_or(String::new(), |late| format!(", and {late} too late"));
        [
            ("delivery", format!("{} ({} of {}{late}), {} kb/s",
                fixed(self.delivery, 4), self.delivered, self.expected, fixed(self.throughput_kbps, 1))),
            ("delay", format!("{} ms mean, {} ms at the 95th percentile",
                fixed(self.delay_ms, 1), fixed(self.delay_p95_ms, 1))),
            ("data", format!("{} frames, {} bytes, {} frames per delivery",
                self.data_frames, self.data_bytes, fixed(self.frames_per_delivery, 3))),
            ("forwarding", format!("{} deliveries per frame, {} nodes relayed",
                fixed(self.forwarding_efficiency, 3), self.relays)),
            ("control", format!("{} frames, {} bytes, {} frames per delivery",
                self.control_frames, self.control_bytes, fixed(self.control_frames_per_delivery, 3))),
            ("airtime", format!("{:.3} s: {:.3} data, {:.3} control, {:.3} acknowledgements",
                self.airtime_s, self.data_airtime_s, self.control_airtime_s, self.ack_airtime_s)),
            ("losses", format!("{} collisions, {} queue drops, {} held packets, {} failed unicasts",
                self.collisions, self.queue_drops, self.held_drops, self.unicast_failures)),
            ("energy", format!("{:.1} J{deaths}", self.energy_j)),
        ]
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (title, variant) = (printable(&self.scenario), printable(&self.variant));
        let (seed, nodes, duration) = (self.seed, self.nodes, self.duration_s);
        let radios = match self.engine {
            Engine::BuiltIn => "",
            Engine::Ns3 => ", on ns-3's radios",
        };
        writeln!(
            f,
            "{title}: {variant}, seed {seed}, {nodes} nodes, {duration} s{radios}"
        )?;
        let rows = self.lines().map(|(name, text)| [name.to_owned(), text]);
        f.write_str(&table::align(&rows, "  ", 2))
    }
}
