//! Every key of the router, with its default. `docs/configuration.md` explains them.

mod groups;
mod mechanisms;
mod names;
mod trees;
mod validate;
mod variant;

use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::BitRate;

pub use groups::{GroupPolicy, GroupSettings};
pub use mechanisms::*;
pub(crate) use names::named_enum;
pub use trees::{BranchSettings, EmcrSettings, MaodvSettings};
pub use validate::BadSetting;
pub use variant::{
    Admission, EngineKind, ForwardingFlag, QueryFilter, Refresh, Repair, Upstream, Variant,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Settings {
    pub variant: Variant,

    pub query_filters: Vec<QueryFilter>,
    pub upstream: Upstream,
    pub refresh: Refresh,
    pub repair: Vec<Repair>,
    pub admission: Admission,
    pub forwarding_flag: ForwardingFlag,
    pub unicast_frames: bool,

    #[serde(with = "humantime_serde")]
    pub data_jitter: Duration,
    #[serde(with = "humantime_serde")]
    pub refresh_interval: Duration,
    #[serde(with = "humantime_serde")]
    pub min_refresh_interval: Duration,
    /// Three refresh intervals if unset.
    #[serde(with = "humantime_serde")]
    pub forwarding_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub source_timeout: Duration,
    #[serde(with = "humantime_serde")]
    pub first_packet_wait: Duration,
    #[serde(with = "humantime_serde")]
    pub query_jitter: Duration,
    #[serde(with = "humantime_serde")]
    pub reply_delay: Duration,
    #[serde(with = "humantime_serde")]
    pub ack_timeout: Duration,
    pub reply_transmissions: u8,
    #[serde(with = "humantime_serde")]
    pub blacklist_timeout: Duration,
    pub hop_limit: u8,
    /// Zero turns Hello off.
    #[serde(with = "humantime_serde")]
    pub hello_interval: Duration,
    /// A few Hello intervals if unset.
    #[serde(with = "humantime_serde")]
    pub neighbor_timeout: Option<Duration>,

    /// The radio's bit rate, where no reading tells it.
    pub channel_capacity: BitRate,

    pub fuzzy: FuzzySettings,
    pub feedback: FeedbackSettings,
    pub prediction: PredictionSettings,
    pub mpr: MprSettings,
    pub ncr: NcrSettings,
    pub qos: QosSettings,
    pub maodv: MaodvSettings,
    pub emcr: EmcrSettings,
    pub adaptive: AdaptiveSettings,
    pub limits: Limits,
    #[serde(rename = "group")]
    pub groups: Vec<GroupSettings>,
}

impl Default for Settings {
    /// Plain ODMRP.
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            variant: Variant::Odmrp,
            query_filters: Vec::new(),
            upstream: Upstream::First,
            refresh: Refresh::Periodic,
            repair: Vec::new(),
            admission: Admission::None,
            forwarding_flag: ForwardingFlag::Group,
            unicast_frames: false,
            data_jitter: ms(10),
            refresh_interval: ms(3000),
            min_refresh_interval: ms(1000),
            forwarding_timeout: None,
            source_timeout: ms(6000),
            first_packet_wait: ms(500),
            query_jitter: ms(10),
            reply_delay: ms(25),
            ack_timeout: ms(75),
            reply_transmissions: 3,
            blacklist_timeout: ms(10_000),
            hop_limit: 64,
            hello_interval: ms(2000),
            neighbor_timeout: None,
            channel_capacity: BitRate::kbps(6000),
            fuzzy: FuzzySettings::default(),
            feedback: FeedbackSettings::default(),
            prediction: PredictionSettings::default(),
            mpr: MprSettings::default(),
            ncr: NcrSettings::default(),
            qos: QosSettings::default(),
            maodv: MaodvSettings::default(),
            emcr: EmcrSettings::default(),
            adaptive: AdaptiveSettings::default(),
            limits: Limits::default(),
            groups: Vec::new(),
        }
    }
}

impl Settings {
    /// How long routes and forwarders last, when the next query is due in `interval`.
    pub fn membership_time(&self, interval: Duration) -> Duration {
        let intervals = self.forwarding_timeout.map_or(3.0, |timeout| {
            timeout.div_duration_f64(self.refresh_interval)
        });
        interval.mul_f64(intervals)
    }

    pub fn neighbor_timeout(&self) -> Duration {
        // A relay that keeps branches stops serving a neighbour that it thinks lost, so it waits longer.
        let hellos = if self.keeps_branches() { 5 } else { 3 };
        self.neighbor_timeout
            .unwrap_or(hellos * self.hello_interval)
    }

    pub fn uses_mpr(&self) -> bool {
        self.query_filters.contains(&QueryFilter::Mpr)
            || self.variant.engine() == EngineKind::SourceTree
    }

    /// Whether nodes keep exact lists of their downstream neighbours.
    pub fn keeps_branches(&self) -> bool {
        self.upstream == Upstream::Cheapest || self.unicast_frames
    }

    /// Whether a flow that falls silent starts a repair.
    pub fn watches_silence(&self) -> bool {
        self.repair.contains(&Repair::Backup) || self.repair.contains(&Repair::Local)
    }

    pub fn sample_interval(&self) -> Duration {
        Duration::from_millis(if self.watches_silence() { 50 } else { 250 })
    }

    pub fn uses_readings(&self) -> bool {
        self.query_filters.contains(&QueryFilter::Fuzzy)
            || self.repair.contains(&Repair::Prediction)
            || self.upstream == Upstream::Cheapest
            || self.unicast_frames
            || self.admission != Admission::None
            || self.variant.engine() == EngineKind::SourceTree
    }

    /// What holds for a group's address, or for all of a range.
    pub fn policy(&self, groups: impl Into<IpNet>) -> GroupPolicy {
        GroupPolicy::of(
            groups.into(),
            &self.groups,
            self.variant.engine() == EngineKind::Flood,
        )
    }
}

/// Each holds for one address family, but the mesh's routes of both count toward `flows`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    pub neighbors: usize,
    pub flows: usize,
    /// Packets of one flow that may wait for a route.
    pub held_packets: usize,
    /// New queries a second.
    pub queries_per_originator: u32,
    pub queries_per_neighbor: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            neighbors: 1024,
            flows: 4096,
            held_packets: 1024,
            queries_per_originator: 1500,
            queries_per_neighbor: 3000,
        }
    }
}
