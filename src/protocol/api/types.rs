//! The nouns that the router shares with its drivers.

use std::fmt;
use std::net::IpAddr;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::wire::Session;

/// Nanoseconds on the driver's monotonic clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    /// The time that long before this one, or the clock's start.
    pub fn before(self, span: Duration) -> Self {
        Self((self.0).saturating_sub(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Add<Duration> for Time {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        Self(
            self.0
                .saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)),
        )
    }
}

impl Sub for Time {
    type Output = Duration;
    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::V4
        } else {
            Self::V6
        }
    }
}

/// The driver's number for a configured interface, below [`InterfaceId::LIMIT`]. Not an ifindex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u8);

impl InterfaceId {
    pub const LIMIT: u8 = 32;
}

/// Bit N stands for interface N.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct InterfaceSet(pub u32);

impl InterfaceSet {
    pub const NONE: Self = Self(0);
    /// Every mesh interface that the node has.
    pub const ALL: Self = Self(u32::MAX);

    pub fn contains(self, id: InterfaceId) -> bool {
        self.0 >> id.0 & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl FromIterator<InterfaceId> for InterfaceSet {
    fn from_iter<I: IntoIterator<Item = InterfaceId>>(ids: I) -> Self {
        Self(ids.into_iter().fold(0, |bits, id| bits | 1 << id.0))
    }
}

/// A neighbour as one of our interfaces hears it. The address is the source of its control packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link {
    pub interface: InterfaceId,
    pub address: IpAddr,
}

/// The packets of one source to one group. Flows sort by group first.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, minicbor::Encode, minicbor::Decode,
)]
pub struct Flow {
    #[n(0)]
    pub group: IpAddr,
    #[n(1)]
    pub source: IpAddr,
}

impl Flow {
    pub fn of(session: &Session) -> Self {
        Self {
            group: session.group,
            source: session.source,
        }
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}, {})", self.source, self.group)
    }
}

/// The group of every flow of broadcasts, whether they are for this address or for a subnet's.
pub const BROADCAST: IpAddr = IpAddr::V4(std::net::Ipv4Addr::BROADCAST);

/// The group of the packets for a multicast or broadcast address.
pub fn group_of(address: IpAddr) -> IpAddr {
    if address.is_multicast() {
        address
    } else {
        BROADCAST
    }
}

/// Whether `group` is a multicast group that may leave its link (RFC 5771 section 4, RFC 4291 section 2.7).
pub fn is_routable_group(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.is_multicast() && !matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 0x0f > 2,
    }
}

/// Received signal in whole dBm, as a driver reports it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dbm(pub i8);

/// Bits a second. Files write it with a unit: `"500kb/s"`, `"6 Mb/s"`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BitRate(pub u64);

impl BitRate {
    pub const fn kbps(kilobits: u64) -> Self {
        Self(kilobits * 1000)
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64
    }
}

impl FromStr for BitRate {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let bad = || format!("`{text}` is not a bit rate; write it like \"500kb/s\" or \"6Mb/s\"");
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).ok_or_else(bad)?);
        let unit = unit.trim_end();
        // A capital B would mean bytes, so only the prefix may be in either case.
        let prefix = ["bit/s", "b/s", "bps", "bit"]
            .iter()
            .find_map(|suffix| unit.strip_suffix(suffix));
        let scale = match prefix.ok_or_else(bad)? {
            "" => 1.0,
            "k" | "K" => 1e3,
            "m" | "M" => 1e6,
            "g" | "G" => 1e9,
            _ => return Err(bad()),
        };
        let bits = number.trim().parse::<f64>().map_err(|_| bad())? * scale;
        if (0.0..=1e12).contains(&bits) {
            Ok(Self(bits.round() as u64))
        } else {
            Err(bad())
        }
    }
}

impl TryFrom<String> for BitRate {
    type Error = String;
    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0..1000 => write!(f, "{}b/s", self.0),
            1000..1_000_000 => write!(f, "{}kb/s", self.as_f64() / 1e3),
            _ => write!(f, "{}Mb/s", self.as_f64() / 1e6),
        }
    }
}

impl From<BitRate> for String {
    fn from(rate: BitRate) -> Self {
        rate.to_string()
    }
}
