//! The `[maodv]` and `[emcr]` tables. `docs/trees.md` explains them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::settings::check::{Checked, span, within};
use crate::protocol::{Dbm, Settings};

const SECOND: Duration = Duration::from_secs(1);
/// Three of these fit in the longest time that a message can carry.
const LONGEST_INTERVAL: Duration = Duration::from_secs(200);

/// How a node finds and keeps its branch. Both tables have these keys, with the same defaults.
#[derive(Debug, Clone, Copy)]
pub struct BranchSettings {
    /// The hop limits of the expanding ring search.
    pub ring_start: u8,
    pub ring_increment: u8,
    pub ring_threshold: u8,
    /// Requests to the whole mesh after the first.
    pub request_retries: u8,
    pub node_traversal_time: Duration,
    /// How long a request to the whole mesh waits for an answer.
    pub reply_wait: Duration,
    /// The longest pause between searches that fail.
    pub max_backoff: Duration,
    /// How long a relay that has lost its last child stays on the tree.
    pub prune_timeout: Duration,
    /// How long a parent may be silent while data flows.
    pub retransmit_time: Duration,
}

/// Declares a table of its own keys and those of [`BranchSettings`]. serde cannot both flatten a
/// struct and refuse unknown keys.
macro_rules! tree_table {
    ($name:ident { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr,)+ }) => {
        tree_table!($name { $($(#[$meta])* $key: $type = $default,)+ } {
            ring_start: u8 = 2,
            ring_increment: u8 = 2,
            ring_threshold: u8 = 5,
            request_retries: u8 = 2,
            #[serde(with = "humantime_serde")]
            node_traversal_time: Duration = Duration::from_millis(20),
            #[serde(with = "humantime_serde")]
            reply_wait: Duration = Duration::from_millis(500),
            #[serde(with = "humantime_serde")]
            max_backoff: Duration = 8 * SECOND,
            #[serde(with = "humantime_serde")]
            prune_timeout: Duration = 3 * SECOND,
            #[serde(with = "humantime_serde")]
            retransmit_time: Duration = Duration::from_millis(750),
        });
    };
    ($name:ident
        { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr,)+ }
        { $($(#[$both_meta:meta])* $both:ident: $both_type:ty = $both_default:expr,)+ }
    ) => {
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
        pub struct $name {
            $($(#[$meta])* pub $key: $type,)+
            $($(#[$both_meta])* $both: $both_type,)+
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)+ $($both: $both_default,)+ }
            }
        }

        impl $name {
            pub fn branches(&self) -> BranchSettings {
                BranchSettings { $($both: self.$both,)+ }
            }
        }
    };
}

tree_table!(MaodvSettings {
    #[serde(with = "humantime_serde")]
    group_hello_interval: Duration = 5 * SECOND,
});

tree_table!(EmcrSettings {
    /// The longest that a request, or a reply, may be on its way.
    #[serde(with = "humantime_serde")]
    time_limit: Duration = SECOND,
    /// How often a source floods its request again, for members that have not heard of it.
    #[serde(with = "humantime_serde")]
    request_interval: Duration = 10 * SECOND,
    #[serde(with = "humantime_serde")]
    tree_refresh_interval: Duration = 2 * SECOND,
    /// Whether an only child moves to a branch that it overhears.
    optimize: bool = true,
    /// Equation 1: the weight of the last period's bandwidth.
    alpha: f64 = 0.5,
    #[serde(with = "humantime_serde")]
    bandwidth_period: Duration = SECOND,
    /// Equation 3: the weakest signal that can be received.
    receive_threshold: Dbm = Dbm(-82),
    /// Equation 3: the share of a battery that relaying over a link at that threshold takes.
    link_power: f64 = 0.01,
    #[serde(with = "humantime_serde")]
    processing_delay: Duration = Duration::from_millis(1),
    #[serde(with = "humantime_serde")]
    propagation_delay: Duration = Duration::from_micros(1),
    /// Equation 5, in octets.
    packet_size: u16 = 1500,
});

impl BranchSettings {
    fn check(&self, table: &str) -> Checked {
        let key = |name: &str| format!("{table}.{name}");
        within(&key("ring-start"), self.ring_start, 1..=u8::MAX)?;
        within(&key("ring-increment"), self.ring_increment, 1..=u8::MAX)?;
        within(&key("request-retries"), self.request_retries, 0..=16)?;
        span(
            &key("node-traversal-time"),
            self.node_traversal_time,
            1,
            SECOND,
        )?;
        span(&key("reply-wait"), self.reply_wait, 50, 10 * SECOND)?;
        span(&key("max-backoff"), self.max_backoff, 500, LONGEST_INTERVAL)?;
        span(
            &key("prune-timeout"),
            self.prune_timeout,
            0,
            LONGEST_INTERVAL,
        )?;
        span(
            &key("retransmit-time"),
            self.retransmit_time,
            100,
            LONGEST_INTERVAL,
        )
    }
}

pub(super) fn check(settings: &Settings) -> Checked {
    let (maodv, emcr) = (&settings.maodv, &settings.emcr);
    let interval = |key, value| span(key, value, 100, LONGEST_INTERVAL);
    maodv.branches().check("maodv")?;
    interval("maodv.group-hello-interval", maodv.group_hello_interval)?;
    emcr.branches().check("emcr")?;
    interval("emcr.request-interval", emcr.request_interval)?;
    interval("emcr.tree-refresh-interval", emcr.tree_refresh_interval)?;
    interval("emcr.bandwidth-period", emcr.bandwidth_period)?;
    span("emcr.time-limit", emcr.time_limit, 1, 10 * SECOND)?;
    span("emcr.processing-delay", emcr.processing_delay, 0, SECOND)?;
    span("emcr.propagation-delay", emcr.propagation_delay, 0, SECOND)?;
    within("emcr.alpha", emcr.alpha, 0.0..=0.99)?;
    within("emcr.link-power", emcr.link_power, 0.0..=1.0)?;
    within("emcr.receive-threshold", emcr.receive_threshold.0, -120..=0)?;
    within("emcr.packet-size", emcr.packet_size, 1..=u16::MAX)
}
