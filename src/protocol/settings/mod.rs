//! Every key of the router, with its default. `docs/configuration.md` explains them.

mod agreement;
mod broadcasts;
mod check;
mod groups;
mod mechanisms;
mod tables;
mod validate;
mod variant;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::protocol::{BROADCAST, BitRate, is_routable_group};

pub use agreement::AGREED_PARTS;
pub use broadcasts::BroadcastSettings;
pub use check::BadSetting;
pub use groups::{GroupPolicy, GroupRange, GroupSettings, Priority};
pub use mechanisms::{AdmissionRule, Filter, Need, RefreshRule, RepairRule, Upstream};
pub use tables::*;
pub use variant::{EngineKind, ForwardingFlag, Variant};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Settings {
    pub variant: Variant,

    pub query_filters: Vec<Filter>,
    pub upstream: Upstream,
    pub refresh: RefreshRule,
    pub repair: Vec<RepairRule>,
    pub admission: AdmissionRule,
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

    pub mpr: MprSettings,
    pub fuzzy: FuzzySettings,
    pub ncr: NcrSettings,
    pub adaptive: AdaptiveSettings,
    pub feedback: FeedbackSettings,
    pub prediction: PredictionSettings,
    pub qos: QosSettings,
    pub maodv: MaodvSettings,
    pub emcr: EmcrSettings,
    pub limits: Limits,
    #[serde(rename = "group")]
    pub groups: Vec<GroupSettings>,
    #[serde(rename = "broadcast")]
    pub broadcasts: Vec<BroadcastSettings>,
}

impl Default for Settings {
    /// Plain ODMRP.
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            variant: Variant::Odmrp,
            query_filters: Vec::new(),
            upstream: Upstream::First,
            refresh: RefreshRule::Periodic,
            repair: Vec::new(),
            admission: AdmissionRule::None,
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
            mpr: MprSettings::default(),
            fuzzy: FuzzySettings::default(),
            ncr: NcrSettings::default(),
            adaptive: AdaptiveSettings::default(),
            feedback: FeedbackSettings::default(),
            prediction: PredictionSettings::default(),
            qos: QosSettings::default(),
            maodv: MaodvSettings::default(),
            emcr: EmcrSettings::default(),
            limits: Limits::default(),
            groups: Vec::new(),
            broadcasts: Vec::new(),
        }
    }
}

impl Settings {
    /// Unless `forwarding-timeout` is set, forwarders last this many refresh intervals, and so
    /// outlive two lost rounds.
    const INTERVALS_TO_TIME_OUT: u32 = 3;
    /// Unless `neighbor-timeout` is set, a neighbour lasts this many Hello intervals (RFC 6130 section 15.2).
    pub const HELLOS_TO_TIME_OUT: u32 = 3;
    /// The same where a mechanism needs lasting neighbours.
    pub const HELLOS_TO_OUTLAST: u32 = 5;
    /// How often the data path's counters are read: fast enough to keep sources alive, or, where
    /// that is needed, to notice a break within a few packets.
    const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
    const FREQUENT_SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

    /// The backbone needs Hellos. It would also carry flows that admission has refused, and it has
    /// its own use for the groups' rules.
    pub fn has_backbone(&self) -> bool {
        self.variant == Variant::Adaptive
            && self.adaptive.backbone
            && !self.hello_interval.is_zero()
            && self.admission == AdmissionRule::None
            && self.forwarding_flag == ForwardingFlag::Flow
    }

    /// Hellos tell which neighbours can be asked for a lost packet.
    pub fn repairs_packets(&self) -> bool {
        self.variant == Variant::Adaptive && self.needs(Need::CountedFrames)
    }

    /// How long routes and forwarders last, when the next query is due in `interval`.
    pub fn membership_time(&self, interval: Duration) -> Duration {
        interval.mul_f64(self.intervals_to_time_out())
    }

    pub fn intervals_to_time_out(&self) -> f64 {
        match self.forwarding_timeout {
            Some(timeout) => timeout.div_duration_f64(self.refresh_interval),
            None => Self::INTERVALS_TO_TIME_OUT.into(),
        }
    }

    pub fn neighbor_timeout(&self) -> Duration {
        let hellos = if self.needs(Need::LastingNeighbors) {
            Self::HELLOS_TO_OUTLAST
        } else {
            Self::HELLOS_TO_TIME_OUT
        };
        self.neighbor_timeout
            .unwrap_or(hellos * self.hello_interval)
    }

    pub fn sample_interval(&self) -> Duration {
        if self.needs(Need::FrequentCounters) {
            Self::FREQUENT_SAMPLE_INTERVAL
        } else {
            Self::SAMPLE_INTERVAL
        }
    }

    /// Whether a group's packets may leave their link at all.
    pub fn leaves_link(&self, group: IpAddr) -> bool {
        is_routable_group(group) || self.policy(group).flood
    }

    /// What holds for a group's address, or for all of a range.
    pub fn policy(&self, groups: impl Into<IpNet>) -> GroupPolicy {
        let groups = groups.into();
        if groups.addr() == BROADCAST {
            return self.broadcast_policy();
        }
        GroupPolicy::of(
            groups,
            &self.groups,
            self.variant.engine() == EngineKind::Flood,
            self.repairs_packets(),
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
