//! The variants, each a named choice of mechanisms. No other code asks which variant is running.

use std::time::Duration;

use super::{
    AdmissionRule, Filter, MprSettings, Need, RefreshRule, RepairRule, Settings, Upstream,
};
use crate::protocol::named_enum;

named_enum! {
    #[derive(Default)]
    pub enum Variant {
        Odmrp = "odmrp",
        Flood = "flood",
        Smf = "smf",
        Fuzzy = "fuzzy",
        Feedback = "feedback",
        Fnrlp = "fnrlp",
        Lm = "lm",
        Gm = "gm",
        Mpr = "mpr",
        Ncr = "ncr",
        Qos = "qos",
        Emcr = "emcr",
        Maodv = "maodv",
        #[default]
        Adaptive = "adaptive",
    }
}

/// The state machine behind a variant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EngineKind {
    Flood,
    Smf,
    Mesh,
    SourceTree,
    SharedTree,
}

named_enum! {
    /// What a forwarder relays: every source of the group, or only the flows it was asked for.
    pub enum ForwardingFlag {
        Group = "group",
        Flow = "flow",
    }
}

impl EngineKind {
    /// As Hello carries it. Nodes route together only if it is the same.
    pub fn protocol(self) -> u8 {
        match self {
            Self::Flood | Self::Mesh => 0,
            Self::SharedTree => 1,
            Self::SourceTree => 2,
            Self::Smf => 3,
        }
    }

    pub(super) fn needs(self) -> &'static [Need] {
        match self {
            Self::Flood | Self::Mesh => &[],
            Self::SourceTree => &[
                Need::MultipointRelays,
                Need::Readings,
                Need::Hellos("multipoint relays are chosen"),
                Need::HellosFromAll,
            ],
            Self::Smf => &[Need::Hellos("relays are elected")],
            Self::SharedTree => &[
                Need::Hellos("broken branches are seen"),
                Need::HellosFromAll,
            ],
        }
    }
}

impl Variant {
    pub fn engine(self) -> EngineKind {
        match self {
            Self::Flood => EngineKind::Flood,
            Self::Smf => EngineKind::Smf,
            Self::Emcr => EngineKind::SourceTree,
            Self::Maodv => EngineKind::SharedTree,
            _ => EngineKind::Mesh,
        }
    }
}

impl Settings {
    /// A variant's defaults.
    pub fn of(variant: Variant) -> Self {
        let seconds = Duration::from_secs;
        let base = Self {
            variant,
            ..Self::default()
        };
        let on_demand = |repair: RepairRule| Self {
            refresh_interval: seconds(30),
            repair: vec![repair],
            ..base.clone()
        };
        match variant {
            Variant::Odmrp | Variant::Smf => base,
            Variant::Flood => Self {
                hello_interval: Duration::ZERO,
                ..base
            },
            Variant::Fuzzy => Self {
                query_filters: vec![Filter::Fuzzy],
                ..base
            },
            Variant::Feedback => Self {
                refresh: RefreshRule::Feedback,
                refresh_interval: seconds(4),
                ..base
            },
            Variant::Fnrlp => Self {
                upstream: Upstream::FewestForwarders,
                ..on_demand(RepairRule::Prediction)
            },
            Variant::Lm => on_demand(RepairRule::Prediction),
            Variant::Gm => on_demand(RepairRule::TopologyChange),
            Variant::Mpr => Self {
                query_filters: vec![Filter::Mpr],
                ..base
            },
            Variant::Ncr => Self {
                query_filters: vec![Filter::Mpr],
                upstream: Upstream::Stable,
                repair: vec![RepairRule::Backup],
                // With one relay to each two-hop neighbour, a receiver would hear of only one path.
                mpr: MprSettings { coverage: 3 },
                hello_interval: seconds(1),
                ..base
            },
            Variant::Qos => Self {
                admission: AdmissionRule::Bandwidth,
                forwarding_flag: ForwardingFlag::Flow,
                refresh_interval: seconds(4),
                forwarding_timeout: Some(seconds(4)),
                neighbor_timeout: Some(seconds(4)),
                ..base
            },
            Variant::Emcr | Variant::Maodv => Self {
                // A tree has no second path, so a link is given up less readily.
                reply_transmissions: 4,
                hello_interval: seconds(1),
                ..base
            },
            Variant::Adaptive => Self {
                upstream: Upstream::Cheapest,
                refresh: RefreshRule::Backoff,
                repair: vec![RepairRule::Local],
                forwarding_flag: ForwardingFlag::Flow,
                unicast_frames: true,
                refresh_interval: seconds(8),
                hello_interval: seconds(1),
                reply_delay: Duration::from_millis(10),
                ack_timeout: Duration::from_millis(25),
                reply_transmissions: 5,
                blacklist_timeout: seconds(3),
                ..base
            },
        }
    }
}
