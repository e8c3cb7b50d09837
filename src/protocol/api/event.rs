//! What a driver tells the router.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::repair::{Place, Surprise};
use super::types::{BitRate, Dbm, Family, Flow, InterfaceId, Link, Time};

#[derive(Debug, Clone)]
pub enum Event<'a> {
    /// A mesh interface can send control packets from `address`: its IPv4 address, or its IPv6
    /// link-local one. Sent again when anything in it changes.
    InterfaceUp {
        id: InterfaceId,
        address: IpAddr,
        /// Names this node across the mesh. The same as `address`, or a global IPv6 address.
        identity: IpAddr,
        mtu: usize,
        /// The system knows it for a wireless interface.
        is_wireless: bool,
    },
    InterfaceDown {
        id: InterfaceId,
        family: Family,
    },
    /// The payload of a UDP datagram to port 269.
    Datagram {
        from: Link,
        bytes: &'a [u8],
    },
    /// The time of `Router::next_deadline` has come.
    Timer,
    /// A flow enters the mesh at this node, from a local application or a LAN, and its first packet
    /// is being held. Sent whenever a packet is held for want of a `Forwarding` of the flow's own.
    FlowStarted(Flow),
    /// Sent every `Router::sample_interval` for each flow whose counters have moved.
    Counters(Flow, &'a FlowCounters),
    /// Sent at once, for the groups whose lost packets are repaired.
    Surprise(Flow, Surprise),
    /// The answer to `Action::Resend`: how many packets were sent, and their IP lengths in all.
    Resent {
        flow: Flow,
        to: Link,
        packets: u64,
        bytes: u64,
    },
    /// Who listens on this node and its LANs. `None` when the last listener has left.
    Membership {
        group: IpAddr,
        filter: Option<SourceFilter>,
    },
    Readings(HostReadings),
    /// Sent about twice a second for each neighbour heard since the last one.
    LinkReading(Link, LinkReading),
    /// The answer to `Action::CountFrames`, if the data path can tell the neighbour's frames apart.
    Frames(Link, LinkFrames),
    /// The data path's running totals of its own broadcasts, by [`FrameSize`]. They may wrap.
    Broadcasts(InterfaceId, Family, [u32; 2]),
}

/// The sources that a group's listeners want (RFC 3376 section 3.2).
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SourceFilter {
    Include(BTreeSet<IpAddr>),
    Exclude(BTreeSet<IpAddr>),
}

impl SourceFilter {
    pub const ANY: Self = Self::Exclude(BTreeSet::new());

    pub fn wants(&self, source: IpAddr) -> bool {
        match self {
            Self::Include(sources) => sources.contains(&source),
            Self::Exclude(sources) => !sources.contains(&source),
        }
    }
}

/// The data path's running totals for one flow. They restart from zero if it forgets the flow.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct FlowCounters {
    /// Packets that passed the sieve; at the source, packets that the application sent.
    pub packets: u64,
    /// The IP lengths of `packets`.
    pub bytes: u64,
    /// When the last of `packets` came.
    pub last_packet: Time,
    /// Whether it came from a local application or a LAN.
    pub enters_here: bool,
    /// Where the furthest packet ended, if the flow's lost packets are repaired.
    pub next: Option<Place>,
    /// The count of the datagram after the furthest, whether or not they are repaired.
    pub next_count: Option<u16>,
    /// Those of `packets` that a limit or a budget has dropped here.
    pub dropped: u64,
    /// That of the last packet (RFC 2474).
    pub dscp: u8,
    /// The neighbours most lately heard sending this flow, at most [`FlowCounters::MAX_HOPS`].
    pub hops: Vec<HopCounters>,
}

impl FlowCounters {
    pub const MAX_HOPS: usize = 8;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HopCounters {
    pub link: Link,
    /// Every copy from this neighbour, whether first or duplicate.
    pub copies: u64,
    pub last_copy: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrameSize {
    Small,
    Large,
}

impl FrameSize {
    /// The least IP length of a large frame: over half of the usual MTU.
    pub const LARGE: u64 = 800;

    pub fn of(ip_length: u64) -> Self {
        if ip_length < Self::LARGE {
            Self::Small
        } else {
            Self::Large
        }
    }
}

/// The data path's running totals of the frames of data on one link. They may wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LinkFrames {
    /// Broadcasts from the neighbour, by [`FrameSize`].
    pub broadcasts: [u32; 2],
    pub unicasts_received: u32,
    pub unicasts_sent: u32,
}

/// What the node knows of itself. `None` is unknown.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct HostReadings {
    /// Charge left, from 0 to 1. A node on mains reads 1.
    pub battery: Option<f64>,
    /// Metres a second.
    pub speed: Option<f64>,
    /// The rate at which the radio sends.
    pub bit_rate: Option<BitRate>,
    /// The share of recent time for which the channel was busy, from 0 to 1.
    pub channel_busy: Option<f64>,
}

/// What the radio knows of one neighbour.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LinkReading {
    /// Of the last frame heard.
    pub signal: Option<Dbm>,
    /// Of unicast frames to it.
    pub bit_rate: Option<BitRate>,
}
