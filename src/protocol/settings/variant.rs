//! The variants, each a named choice of mechanisms. No other code asks which variant is running.

use std::time::Duration;

use super::{MprSettings, Settings, named_enum};

named_enum! {
    #[derive(Default)]
    pub enum Variant {
        Odmrp = "odmrp",
        Flood = "flood",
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
    Mesh,
    SourceTree,
    SharedTree,
}

named_enum! {
    /// A reason not to pass a query on.
    pub enum QueryFilter {
        Mpr = "mpr",
        Fuzzy = "fuzzy",
    }
}

named_enum! {
    /// Which copy of a query gives a node its upstream.
    pub enum Upstream {
        First = "first",
        FewestForwarders = "fewest-forwarders",
        Stable = "stable",
        Cheapest = "cheapest",
    }
}

named_enum! {
    /// How a source times its queries.
    pub enum Refresh {
        Periodic = "periodic",
        Feedback = "feedback",
        Backoff = "backoff",
    }
}

named_enum! {
    /// What a node does between queries about a link that breaks.
    pub enum Repair {
        Prediction = "prediction",
        TopologyChange = "topology-change",
        Backup = "backup",
        Local = "local",
    }
}

named_enum! {
    pub enum Admission {
        None = "none",
        Bandwidth = "bandwidth",
    }
}

named_enum! {
    /// What a forwarder relays: every source of the group, or only the flows it was asked for.
    pub enum ForwardingFlag {
        Group = "group",
        Flow = "flow",
    }
}

impl Variant {
    pub fn engine(self) -> EngineKind {
        match self {
            Self::Flood => EngineKind::Flood,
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
        let on_demand = |repair: Repair| Self {
            refresh_interval: seconds(30),
            repair: vec![repair],
            ..base.clone()
        };
        match variant {
            Variant::Odmrp => base,
            Variant::Flood => Self {
                hello_interval: Duration::ZERO,
                ..base
            },
            Variant::Fuzzy => Self {
                query_filters: vec![QueryFilter::Fuzzy],
                ..base
            },
            Variant::Feedback => Self {
                refresh: Refresh::Feedback,
                refresh_interval: seconds(4),
                ..base
            },
            Variant::Fnrlp => Self {
                upstream: Upstream::FewestForwarders,
                ..on_demand(Repair::Prediction)
            },
            Variant::Lm => on_demand(Repair::Prediction),
            Variant::Gm => on_demand(Repair::TopologyChange),
            Variant::Mpr => Self {
                query_filters: vec![QueryFilter::Mpr],
                ..base
            },
            Variant::Ncr => Self {
                query_filters: vec![QueryFilter::Mpr],
                upstream: Upstream::Stable,
                repair: vec![Repair::Backup],
                // With one relay to each two-hop neighbour, a receiver would hear of only one path.
                mpr: MprSettings { coverage: 3 },
                hello_interval: seconds(1),
                ..base
            },
            Variant::Qos => Self {
                admission: Admission::Bandwidth,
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
                refresh: Refresh::Backoff,
                repair: vec![Repair::Local],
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
