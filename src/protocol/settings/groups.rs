//! Settings for one group or a range of them: the `[[group]]` tables.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::protocol::{BitRate, named_enum};

named_enum! {
    #[derive(Default)]
    pub enum Priority {
        Low = "low",
        #[default]
        Normal = "normal",
        High = "high",
    }
}

impl Priority {
    /// High is what RFC 8325, section 4.3, gives to Wi-Fi's categories for voice and video, and low is its
    /// background, with RFC 8622's code point.
    pub fn of_dscp(dscp: u8) -> Self {
        match dscp {
            1 | 8 => Self::Low,
            24 | 26 | 28 | 30 | 32 | 34 | 36 | 38 | 40 | 44 | 46 | 48 => Self::High,
            _ => Self::Normal,
        }
    }
}

/// A multicast address or prefix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct GroupRange(pub IpNet);

impl GroupRange {
    /// Those of IPv4, and those of IPv6.
    pub const EVERY_GROUP: [Self; 2] = [
        Self(IpNet::new_assert(
            IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)),
            4,
        )),
        Self(IpNet::new_assert(
            IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)),
            8,
        )),
    ];

    /// Whether it lies within 224.0.0.0/24, or within the IPv6 groups whose scope is one link.
    pub fn is_link_local(self) -> bool {
        match self.0 {
            IpNet::V4(net) => {
                net.prefix_len() >= 24 && matches!(net.addr().octets(), [224, 0, 0, _])
            }
            IpNet::V6(net) => net.prefix_len() >= 16 && net.addr().octets()[1] & 0x0f == 2,
        }
    }
}

impl TryFrom<String> for GroupRange {
    type Error = String;
    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        let net = text
            .parse()
            .ok()
            .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        match net {
            Some(net) if net.network().is_multicast() => Ok(Self(net.trunc())),
            _ => Err(format!(
                "`{text}` is not a multicast address or prefix, such as \"239.1.1.1\" or \"ff15::/16\""
            )),
        }
    }
}

/// For how long after a later packet a lost one is still delivered. `None` turns repair off. Files write
/// a time, or `false`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "toml::Value")]
pub struct RepairLimit(pub Option<Duration>);

impl RepairLimit {
    /// About the most that a call's jitter buffer waits.
    pub(super) const DEFAULT: Self = Self(Some(Duration::from_millis(250)));
}

impl TryFrom<toml::Value> for RepairLimit {
    type Error = String;
    fn try_from(value: toml::Value) -> Result<Self, String> {
        let time = (value.as_str()).and_then(|text| humantime::parse_duration(text.trim()).ok());
        match (value.as_bool(), time) {
            (Some(true), _) => Ok(Self::DEFAULT),
            (Some(false), _) | (_, Some(Duration::ZERO)) => Ok(Self(None)),
            (_, Some(_)) => Ok(Self(time)),
            _ => Err(format!(
                "{value} is no limit for repair; write a time such as \"500ms\", or false to turn it off"
            )),
        }
    }
}

impl From<RepairLimit> for toml::Value {
    fn from(RepairLimit(limit): RepairLimit) -> Self {
        limit.map_or(false.into(), |time| {
            humantime::format_duration(time).to_string().into()
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct GroupSettings {
    pub range: GroupRange,
    pub join: Option<bool>,
    pub flood: Option<bool>,
    pub deny: Option<bool>,
    pub ttl: Option<u8>,
    pub rate_limit: Option<BitRate>,
    pub priority: Option<Priority>,
    pub repair: Option<RepairLimit>,
    pub bandwidth: Option<BitRate>,
    pub min_power: Option<f64>,
    #[serde(default, with = "humantime_serde")]
    pub max_delay: Option<Duration>,
}

/// What holds for one group. Each key comes from the narrowest range that sets it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct GroupPolicy {
    /// Act as if this node, and each of its LANs, had a listener.
    pub join: bool,
    /// Relay every packet, with no routing.
    pub flood: bool,
    /// Neither send nor relay.
    pub deny: bool,
    /// Raise a lower TTL to this where the flow enters the mesh.
    pub ttl: Option<u8>,
    pub rate_limit: Option<BitRate>,
    /// If it is unset, the packets' DSCP decides.
    pub priority: Option<Priority>,
    /// If lost packets are repaired: for how long after a later one a packet is still delivered.
    pub repair: Option<Duration>,
    /// What each flow needs, for the variants that admit flows.
    pub bandwidth: Option<BitRate>,
    pub min_power: Option<f64>,
    pub max_delay: Option<Duration>,
}

impl GroupPolicy {
    pub(super) fn of(range: IpNet, groups: &[GroupSettings], flood: bool, repairs: bool) -> Self {
        let mut matching: Vec<&GroupSettings> = groups
            .iter()
            .filter(|g| g.range.0.contains(&range))
            .collect();
        matching.sort_by_key(|g| g.range.0.prefix_len());
        // Hosts need not report that they listen to a link-local group, so it can only be flooded.
        let flood = if GroupRange(range).is_link_local() {
            let mut naming = matching
                .iter()
                .filter(|g| g.range.is_link_local())
                .peekable();
            naming.peek().is_some() && naming.rev().find_map(|g| g.flood) != Some(false)
        } else {
            flood || matching.iter().rev().find_map(|g| g.flood) == Some(true)
        };
        let widest = Self {
            repair: RepairLimit::DEFAULT.0,
            ..Self::default()
        };
        let mut policy = matching.iter().fold(widest, |wider, g| Self {
            join: g.join.unwrap_or(wider.join),
            flood,
            deny: g.deny.unwrap_or(wider.deny),
            ttl: g.ttl.or(wider.ttl),
            rate_limit: g.rate_limit.or(wider.rate_limit),
            priority: g.priority.or(wider.priority),
            repair: g.repair.map_or(wider.repair, |limit| limit.0),
            bandwidth: g.bandwidth.or(wider.bandwidth),
            min_power: g.min_power.or(wider.min_power),
            max_delay: g.max_delay.or(wider.max_delay),
        });
        policy.flood = flood && !policy.deny;
        policy.repair = policy.repair.filter(|_| repairs && policy.is_routed());
        policy
    }

    /// Whether the router decides who relays the group.
    pub fn is_routed(&self) -> bool {
        !self.flood && !self.deny
    }
}
