//! What the daemon answers. The fields are the JSON of `odmrpd show`: add, but never rename.
//!
//! `docs/operation.md` explains each. A name ends in its unit, and `None` is unknown.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::config::{ForwarderChoice, Position, Role};
use crate::dataplane::{DataCounters, Ignored, Origin};
use crate::history::Loss;
use crate::protocol::{
    BitRate, Keyring, Priority, Reason, RepairCounts, Statistics, Variant, Way, named_enum,
};

macro_rules! reports {
    ($($(#[$meta:meta])* struct $name:ident { $($(#[$note:meta])* $field:ident: $type:ty,)+ })+) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, Serialize, Deserialize)]
        pub struct $name { $($(#[$note])* pub $field: $type,)+ }
    )+};
}

reports! {
    struct Status {
        version: String,
        variant: Variant,
        forwarder: ForwarderChoice,
        uptime_s: f64,
        auth: Option<Auth>,
        interfaces: Vec<Interface>,
        neighbors: usize,
        groups: usize,
        flows: usize,
        readings: Readings,
        channel_capacity_bps: Option<u64>,
        drain_bps: Option<u64>,
        #[serde(default)]
        troubles: Vec<Finding>,
        control: Statistics,
        data: DataCounters,
        daemon: DaemonCounters,
    }
    struct Auth {
        key_ids: Vec<String>,
        accept_unauthenticated: bool,
    }
    struct Interface {
        name: String,
        role: Role,
        state: State,
        problem: Option<String>,
        addresses: Vec<IpNet>,
        mtu: Option<usize>,
        bridge: Option<String>,
        pacing: bool,
        rp_filter: u8,
        lan_ipv4: Option<Lan>,
        lan_ipv6: Option<Lan>,
    }
    struct Lan {
        gateway: bool,
        other_gateway: Option<IpAddr>,
        querier: IpAddr,
    }
    struct Readings {
        battery: Option<Reading<f64>>,
        speed_mps: Option<Reading<f64>>,
        position: Option<Reading<Position>>,
        bit_rate_bps: Option<Reading<u64>>,
        channel_busy: Option<Reading<f64>>,
    }
    #[derive(Default, Copy)]
    struct DaemonCounters {
        send_errors: u64,
        lan_malformed: u64,
        lan_refused: u64,
        reloads: u64,
        reloads_refused: u64,
        #[serde(default)]
        surveys_refused: u64,
        #[serde(default)]
        log_dropped: u64,
    }
    struct Neighbor {
        address: IpAddr,
        interface: String,
        mac: Option<String>,
        last_heard_s: f64,
        symmetric: Option<bool>,
        blacklisted: bool,
        #[serde(default)]
        one_way: bool,
        loss: Option<f64>,
        loss_to: Option<f64>,
        large_loss: Option<f64>,
        unicast_loss: Option<f64>,
        #[serde(default)]
        unsure: bool,
        #[serde(flatten)]
        repairs: RepairCounts,
        signal_dbm: Option<i8>,
        bit_rate_bps: Option<u64>,
        battery: Option<f64>,
        #[serde(default)]
        groups: Vec<IpAddr>,
        mpr: bool,
        other_family: bool,
        readings: LinkReadings,
    }
    struct LinkReadings {
        signal_dbm: Option<Reading<i8>>,
        bit_rate_bps: Option<Reading<u64>>,
    }
    struct Group {
        group: IpAddr,
        local: Vec<String>,
        lans: Vec<String>,
        filter: Option<Filter>,
        forwarding: Vec<String>,
        flows: usize,
        join: bool,
        flood: bool,
        deny: bool,
        ttl: Option<u8>,
        rate_limit_bps: Option<u64>,
        repair_s: Option<f64>,
        priority: Option<Priority>,
        tree: Option<Tree>,
        mesh_listens: Option<bool>,
    }
    struct Filter {
        mode: Mode,
        sources: Vec<IpAddr>,
    }
    struct Tree {
        leader: Option<IpAddr>,
        is_leader: bool,
        upstream: Option<IpAddr>,
        downstream: Vec<IpAddr>,
        hops: u8,
    }
    struct Flow {
        source: IpAddr,
        group: IpAddr,
        origin: Option<Origin>,
        interface: Option<String>,
        ignored: Option<Ignored>,
        originator: Option<IpAddr>,
        upstream: Option<IpAddr>,
        hops: Option<u8>,
        downstream: Vec<IpAddr>,
        paths: Vec<Vec<IpAddr>>,
        refresh_interval_s: Option<f64>,
        refused: Option<Refused>,
        way: Option<Way>,
        way_reason: Option<Reason>,
        gate: Gate,
        outputs: Vec<String>,
        unicast: Vec<IpAddr>,
        cached: bool,
        packets: u64,
        bytes: u64,
        forwarded: u64,
        duplicates: u64,
        ttl_expired: u64,
        rate_capped: u64,
        #[serde(default)]
        spared: u64,
        #[serde(default)]
        over_budget: u64,
        #[serde(default)]
        too_big: u64,
        too_big_for: Option<String>,
        held: usize,
        ttl: Option<u8>,
        packets_per_second: f64,
        bits_per_second: f64,
        last_packet_s: Option<f64>,
        last_capped_s: Option<f64>,
        last_over_budget_s: Option<f64>,
        last_too_big_s: Option<f64>,
        rp_filtered_on: Option<String>,
        heard_from: Vec<Hop>,
        #[serde(flatten)]
        repairs: RepairCounts,
        #[serde(default)]
        repairs_by_hop: Vec<HopRepairs>,
        #[serde(default)]
        missing: u64,
        repaired_lately: Option<f64>,
        suffers: Option<Loss>,
        #[serde(default)]
        shed: u64,
        last_shed_s: Option<f64>,
        limit_bps: Option<u64>,
    }
    struct HopRepairs {
        address: IpAddr,
        #[serde(flatten)]
        repairs: RepairCounts,
    }
    struct Refused {
        constraint: String,
        reason: String,
    }
    struct Hop {
        address: IpAddr,
        copies: u64,
    }
    struct Finding {
        code: String,
        text: String,
        cure: Option<String>,
        source: Option<IpAddr>,
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reading<T> {
    pub value: T,
    pub source: String,
    pub age_s: Option<f64>,
}

named_enum! {
    pub enum State {
        Up = "up",
        NoAddress = "no-address",
        Down = "down",
        Absent = "absent",
        Failed = "failed",
    }
}

named_enum! {
    pub enum Mode {
        Include = "include",
        Exclude = "exclude",
    }
}

named_enum! {
    pub enum Gate {
        Open = "open",
        Hold = "hold",
        Shut = "shut",
    }
}

/// As in "a, b", or `none` if there are no items.
pub fn list<T: ToString>(items: impl IntoIterator<Item = T>, none: &str) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    Some(items.join(", "))
        .filter(|_| !items.is_empty())
        .unwrap_or(none.into())
}

impl Status {
    /// What to say, and the cure, if the node's queue drains far more slowly than its radio should send.
    pub fn slow_channel(&self) -> Option<(String, &'static str)> {
        const FAR_SLOWER: f64 = 0.6;
        let (drain, capacity) = self.drain_bps.zip(self.channel_capacity_bps)?;
        let (drain, capacity) = (BitRate(drain / 10_000 * 10_000), BitRate(capacity));
        (drain.as_f64() < FAR_SLOWER * capacity.as_f64()).then(|| (
            format!("This node can send only about {drain}, though `channel-capacity` is {capacity}. It limits heavy flows to fit."),
            "set `channel-capacity` to the rate at which the radios broadcast; if it is right, other nodes or networks take the rest of the channel",
        ))
    }
}

impl Auth {
    /// `None` if there are no keys.
    pub fn of(keyring: &Keyring) -> Option<Self> {
        (!keyring.keys.is_empty()).then(|| Self {
            key_ids: keyring.keys.iter().map(|key| key.id()).collect(),
            accept_unauthenticated: keyring.accept_unauthenticated,
        })
    }
}

impl fmt::Display for Auth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = match self.accept_unauthenticated {
            true => "optional",
            false => "required",
        };
        write!(
            f,
            "authentication {mode} (key {})",
            self.key_ids.join(" or ")
        )
    }
}

impl Filter {
    pub fn wants(&self, source: IpAddr) -> bool {
        self.sources.contains(&source) == (self.mode == Mode::Include)
    }
}
