//! The variants, each a named choice of mechanisms. No other code asks which variant is running.

use std::time::Duration;

use super::{Settings, named_enum};
use crate::protocol::mesh::adaptive::{backoff::BACKOFF, cheapest::CHEAPEST};
use crate::protocol::mesh::mechanisms::{
    backup::BACKUP, bandwidth::BANDWIDTH, feedback::FEEDBACK, forwarder_count::FEWEST_FORWARDERS,
    fuzzy::FUZZY, local_repair::LOCAL, mpr::MPR, mpr::MprSettings, prediction::PREDICTION,
    stability::STABLE, topology_change::TOPOLOGY_CHANGE,
};
use crate::protocol::mesh::{Mechanism, Need, Repair};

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
        let on_demand = |repair: Mechanism<dyn Repair>| Self {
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
                query_filters: vec![FUZZY],
                ..base
            },
            Variant::Feedback => Self {
                refresh: FEEDBACK,
                refresh_interval: seconds(4),
                ..base
            },
            Variant::Fnrlp => Self {
                upstream: FEWEST_FORWARDERS,
                ..on_demand(PREDICTION)
            },
            Variant::Lm => on_demand(PREDICTION),
            Variant::Gm => on_demand(TOPOLOGY_CHANGE),
            Variant::Mpr => Self {
                query_filters: vec![MPR],
                ..base
            },
            Variant::Ncr => Self {
                query_filters: vec![MPR],
                upstream: STABLE,
                repair: vec![BACKUP],
                // With one relay to each two-hop neighbour, a receiver would hear of only one path.
                mpr: MprSettings { coverage: 3 },
                hello_interval: seconds(1),
                ..base
            },
            Variant::Qos => Self {
                admission: BANDWIDTH,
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
                upstream: CHEAPEST,
                refresh: BACKOFF,
                repair: vec![LOCAL],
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
