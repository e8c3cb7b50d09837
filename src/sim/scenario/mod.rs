//! The keys of a scenario file. `docs/keys.md` explains them.

mod file;
mod links;
mod overrides;
mod validate;
mod values;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use humantime_serde::Serde;
use serde::{Deserialize, Serialize};

pub use file::{ScenarioFile, Setup};
pub use overrides::{Override, Parameter, plain};
pub use values::{Nodes, PerNode, Span};

use super::NodeId;
use crate::protocol::{BitRate, Settings, named_enum};

pub const MAX_NODES: usize = 100_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Scenario {
    pub title: Option<String>,
    #[serde(with = "humantime_serde")]
    pub duration: Duration,
    /// The results leave out the frames that are sent before then.
    #[serde(default, with = "humantime_serde")]
    pub warm_up: Duration,
    #[serde(default)]
    pub radio: RadioKeys,
    pub mobility: Option<MobilityKeys>,
    #[serde(default)]
    pub energy: EnergyKeys,
    #[serde(default, rename = "flow")]
    pub flows: Vec<FlowKeys>,
    #[serde(default, rename = "member")]
    pub members: Vec<MemberKeys>,
    #[serde(default)]
    pub sweep: SweepKeys,
    /// Parsed here so that a bad name or type gets its line. `Setup::settings` is what runs.
    #[serde(default)]
    router: Settings,
    #[serde(default, rename = "variant")]
    variants: BTreeMap<String, Settings>,
}

named_enum! {
    /// Whose model of a Wi-Fi card is used.
    pub enum Engine {
        BuiltIn = "built-in",
        Ns3 = "ns-3",
    }
}

named_enum! {
    pub enum Model {
        Disk = "disk",
        TwoRay = "two-ray",
        Shadowing = "shadowing",
    }
}

named_enum! {
    /// The standard, and the rate of broadcast frames in Mb/s.
    pub enum PhyName {
        A6 = "802.11a-6",
        B1 = "802.11b-1",
        B2 = "802.11b-2",
        N6 = "802.11n-6",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct RadioKeys {
    pub engine: Engine,
    pub model: Model,
    pub phy: PhyName,
    /// Metres at which the mean signal falls to `sensitivity`.
    pub range: f64,
    /// Metres. The same as `range` if unset.
    pub sense_range: Option<f64>,
    /// dBm that a broadcast frame needs.
    pub sensitivity: f64,
    /// dB by which a broadcast frame must exceed noise and interference.
    pub capture: Option<f64>,
    /// Metres at which free-space loss gives way to two-ray loss.
    pub crossover: f64,
    pub exponent: f64,
    /// The standard deviation, in dB.
    pub shadowing: f64,
    /// Metres that a link's ends travel before its shadowing is new.
    pub shadowing_distance: f64,
    /// 1 is Rayleigh fading, more is milder, and 0 is none.
    pub nakagami_m: u8,
    #[serde(with = "humantime_serde")]
    pub coherence_time: Duration,
    /// dB that a radio adds to every signal that it reports.
    pub signal_error: Option<PerNode<f64>>,
    /// dB by which interference raises the noise at a radio.
    pub interference: Option<PerNode<f64>>,
    /// The share of the time for which it does.
    pub interference_share: f64,
    /// A table of links, in place of `model` and `[mobility]`.
    pub links: Option<PathBuf>,
    /// Whether the routers get readings of their links.
    pub link_signals: bool,
    /// The mean length of the spells in which a link loses every frame. If unset, each is lost by itself.
    #[serde(with = "humantime_serde")]
    pub link_burst: Option<Duration>,
    /// Bytes of the longest IP packet that gets the table's delivery. If unset, all do.
    pub link_frame_size: Option<usize>,
    /// Whether a link loses acknowledgements as it does other frames.
    pub link_ack_loss: bool,
    pub collisions: bool,
    pub bit_rate: Option<PerNode<BitRate>>,
    /// Frames.
    pub queue: usize,
    #[serde(with = "humantime_serde")]
    pub queue_lifetime: Duration,
    /// Control packets pass queued data, as the daemon asks by marking them CS6.
    pub control_first: bool,
}

impl RadioKeys {
    /// By default, OFDM needs what ns-3 takes to find a preamble, and DSSS what ns-2's WaveLAN does.
    pub fn capture(&self) -> f64 {
        self.capture.unwrap_or(match self.phy {
            PhyName::A6 | PhyName::N6 => 4.0,
            PhyName::B1 | PhyName::B2 => 10.0,
        })
    }
}

impl Default for RadioKeys {
    fn default() -> Self {
        Self {
            engine: Engine::BuiltIn,
            model: Model::Disk,
            phy: PhyName::A6,
            range: 250.0,
            sense_range: None,
            sensitivity: -82.0,
            capture: None,
            // As in ns-2: antennas 1.5 m high, at 914 MHz.
            crossover: 86.0,
            exponent: 3.0,
            shadowing: 4.0,
            shadowing_distance: 50.0,
            nakagami_m: 1,
            // 0.423 over the Doppler shift of 10 m/s at 5.2 GHz.
            coherence_time: Duration::from_micros(2500),
            signal_error: None,
            interference: None,
            interference_share: 1.0,
            links: None,
            link_signals: true,
            link_burst: None,
            link_frame_size: None,
            link_ack_loss: true,
            collisions: true,
            bit_rate: None,
            queue: 500,
            queue_lifetime: Duration::from_millis(500),
            control_first: false,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct MobilityKeys {
    pub trace: Option<PathBuf>,
    pub positions: Option<Vec<[f64; 2]>>,
    pub nodes: Option<usize>,
    pub area: Option<[f64; 2]>,
    /// Metres a second.
    pub speed: Option<Span<f64>>,
    pub pause: Option<Span<Serde<Duration>>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct EnergyKeys {
    /// Joules when full. Nodes are on mains if unset.
    pub battery: Option<PerNode<f64>>,
    /// The share of `battery` left at the start.
    pub charge: PerNode<f64>,
    /// Watts.
    pub transmit: f64,
    pub receive: f64,
    pub idle: f64,
}

impl Default for EnergyKeys {
    fn default() -> Self {
        Self {
            battery: None,
            charge: PerNode::Drawn(Span { min: 1.0, max: 1.0 }),
            transmit: 1.4,
            receive: 1.0,
            idle: 0.83,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct FlowKeys {
    pub group: IpAddr,
    /// Repeats the table for this many consecutive groups.
    #[serde(default = "FlowKeys::default_groups")]
    pub groups: u16,
    pub source: Option<NodeId>,
    /// A count draws from the members first.
    pub sources: Option<Nodes>,
    pub members: Option<Nodes>,
    /// Packets a second from each source.
    pub rate: f64,
    /// Bytes of UDP payload.
    pub payload: usize,
    #[serde(default = "FlowKeys::default_ttl")]
    pub ttl: u8,
    #[serde(default = "FlowKeys::default_start", with = "humantime_serde")]
    pub start: Duration,
    #[serde(default, with = "humantime_serde")]
    stop: Option<Duration>,
    /// The sources start evenly over this time: one packet interval if unset.
    #[serde(default, with = "humantime_serde")]
    pub spread: Option<Duration>,
    /// The sources send one after another, each for this long.
    #[serde(default, with = "humantime_serde")]
    pub turn: Option<Duration>,
    /// A datagram that takes longer is not counted as delivered.
    #[serde(default, with = "humantime_serde")]
    pub deadline: Option<Duration>,
}

impl FlowKeys {
    fn default_groups() -> u16 {
        1
    }

    fn default_ttl() -> u8 {
        64
    }

    /// Every node has booted by then.
    fn default_start() -> Duration {
        Duration::from_secs(1)
    }

    /// By default the last packets have a second in which to arrive.
    pub fn stop(&self, duration: Duration) -> Duration {
        self.stop
            .unwrap_or(duration.saturating_sub(Duration::from_secs(1)))
    }

    pub fn group_addresses(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let first = self.group;
        (0..self.groups).map(move |step| match first {
            IpAddr::V4(a) => IpAddr::V4(a.to_bits().wrapping_add(step.into()).into()),
            IpAddr::V6(a) => IpAddr::V6(a.to_bits().wrapping_add(step.into()).into()),
        })
    }
}

/// Listeners that come and go.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct MemberKeys {
    pub group: IpAddr,
    pub nodes: Nodes,
    #[serde(default, with = "humantime_serde")]
    pub join: Duration,
    #[serde(default, with = "humantime_serde")]
    pub leave: Option<Duration>,
}

/// What `odmrpd sweep` does when its flags do not say.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct SweepKeys {
    pub variants: Vec<String>,
    pub parameter: Option<String>,
    pub values: Vec<toml::Value>,
}
