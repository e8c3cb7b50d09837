//! What the router asks of its driver.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use super::repair::Resend;
use super::second_look::{Backbone, NeighborSet};
use super::types::{BitRate, Family, Flow, InterfaceId, InterfaceSet, Link};
use crate::wire::diagnostic::Diagnostic;

/// The data path treats a packet by its flow's `Forwarding` if there is one, or else by its group's,
/// or else by that of its address family's other groups. With none of the three it is not relayed.
///
/// A flow that enters the mesh here and has no `Forwarding` of its own is held, unless its family has
/// a `ForwardOthers`. It is then treated as any other, until a packet is over the backbone's budget.
/// That one and all after it are held, until the flow gets a `Forwarding` of its own.
///
/// The router leaves groups that `Settings::policy` floods or denies to the driver. A flooded group
/// is never held, and is relayed on every mesh interface after up to `data-jitter`.
#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// Send to UDP port 269 of the IPv4 broadcast address, or of ff02::6d.
    Send {
        interface: InterfaceId,
        family: Family,
        bytes: Vec<u8>,
    },
    /// The same, in a frame for one neighbour if its hardware address is known. The radio retries that.
    SendTo(Link, Vec<u8>),
    /// Answer with `Event::Resent`.
    Resend(Resend),
    /// Set or withdraw the treatment of one flow.
    Forward(Flow, Option<Forwarding>),
    /// Set or withdraw the treatment of a group's other flows. Its gate is always open.
    ForwardGroup(IpAddr, Option<Forwarding>),
    /// Set or withdraw the treatment of a family's other groups. Its gate is always open, and a flow
    /// that enters the mesh here goes out on every mesh interface, whichever it names.
    ForwardOthers(Family, Option<Forwarding>),
    /// Set or withdraw the most that a flow may send where it enters the mesh. The rest is dropped.
    Limit(Flow, Option<BitRate>),
    /// Set or withdraw what a family's second looks go by. Without it they relay nothing.
    Backbone(Family, Option<Backbone>),
    /// Answer with `Event::Frames`.
    CountFrames(Link),
    /// A message that is not about routing has come, and is authentic.
    Diagnostic(Link, Diagnostic),
    /// Another node has sent a query for a flow whose packets are entering the mesh here.
    RivalSource(Flow),
    /// Tell the operator.
    Notice(Notice),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Forwarding {
    pub gate: Gate,
    /// The mesh interfaces to send on.
    pub interfaces: InterfaceSet,
    /// The wait of a relayed packet. On the backbone, it is that of a local application's packet instead.
    pub wait: Wait,
    /// If any of these is on an interface, it carries one unicast frame for each of them in place
    /// of a broadcast. At most [`Forwarding::MAX_UNICAST`].
    pub unicast: Vec<Link>,
    /// Present if the flow travels on the backbone: the neighbours that need its packets. A packet
    /// is then broadcast only after a second look and within the budget, and the frames for `unicast` go
    /// at once and besides. One that enters the mesh here takes no second look.
    pub second_look: Option<NeighborSet>,
}

impl Forwarding {
    pub const MAX_UNICAST: usize = 8;

    pub fn broadcast(gate: Gate, interfaces: InterfaceSet, jitter: Duration) -> Self {
        Self {
            gate,
            interfaces,
            wait: Wait::up_to(jitter),
            unicast: Vec::new(),
            second_look: None,
        }
    }

    pub fn on_backbone(needy: NeighborSet, entry_jitter: Duration) -> Self {
        Self {
            second_look: Some(needy),
            ..Self::broadcast(Gate::Open, InterfaceSet::ALL, entry_jitter)
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gate {
    /// Packets go out, the held ones first.
    Open,
    /// Packets wait in a bounded queue. Local listeners still get them at once.
    Hold,
    /// Nothing goes out, and what was held is dropped.
    Shut,
}

impl Gate {
    /// Held packets leave this many times faster than they came. One burst would collide with
    /// its own relays two hops on.
    pub const DRAIN_SPEEDUP: u32 = 4;
}

/// A relayed packet waits `least`, plus a uniform time of up to `jitter`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wait {
    pub least: Duration,
    pub jitter: Duration,
}

impl Wait {
    pub fn up_to(jitter: Duration) -> Self {
        Self {
            least: Duration::ZERO,
            jitter,
        }
    }
}

/// The constraint that kept a flow out of the mesh.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    Bandwidth {
        needed: BitRate,
    },
    Power {
        needed: f64,
    },
    Delay {
        allowed: Duration,
    },
    TimeLimit {
        allowed: Duration,
    },
    /// The node's table of flows is full.
    FlowLimit,
}

impl Refusal {
    /// The name in JSON.
    pub fn constraint(&self) -> &'static str {
        match self {
            Self::Bandwidth { .. } => "bandwidth",
            Self::Power { .. } => "power",
            Self::Delay { .. } => "delay",
            Self::TimeLimit { .. } => "time-limit",
            Self::FlowLimit => "flow-limit",
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bandwidth { needed } => write!(
                f,
                "no path has {needed} free; lower the group's `bandwidth` or stop another flow"
            ),
            Self::Power { needed } => write!(
                f,
                "no path has {:.0}% battery on every relay; charge one or lower the group's `min-power`",
                needed * 100.0
            ),
            Self::Delay { allowed } => write!(
                f,
                "no path has a delay under {allowed:?}; raise the group's `max-delay`"
            ),
            Self::TimeLimit { allowed } => write!(
                f,
                "no path answers within {allowed:?}; raise `emcr.time-limit`"
            ),
            Self::FlowLimit => write!(f, "the table of flows is full; raise `limits.flows`"),
        }
    }
}

/// Worth a warning in the log. Each is raised at a bounded rate.
#[derive(Debug, Clone, PartialEq)]
pub enum Notice {
    OneWayLink(Link),
    /// A tree protocol heard a mesh one, or the reverse.
    OtherProtocol(Link),
    Unauthenticated(Link),
    Refused(Flow, Refusal),
    /// Names the key under `[limits]`.
    LimitReached(&'static str),
    /// The mesh listens to more groups than this, which is all that the backbone tells apart.
    TooManyGroups(usize),
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OneWayLink(link) => write!(
                f,
                "neighbour {} does not hear this node; routing round it",
                link.address
            ),
            Self::OtherProtocol(link) => write!(
                f,
                "neighbour {} runs a variant that cannot route with ours; give both nodes an ODMRP variant, or the same tree protocol",
                link.address
            ),
            Self::Unauthenticated(link) => write!(
                f,
                "neighbour {} shares no key with this node; give both the same key file",
                link.address
            ),
            Self::Refused(flow, why) => write!(f, "flow {flow} is refused: {why}"),
            Self::TooManyGroups(limit) => write!(
                f,
                "the mesh has listeners for more than {limit} groups, so the backbone carries every group"
            ),
            Self::LimitReached(key) => write!(
                f,
                "`limits.{key}` is reached, and what exceeds it is refused"
            ),
        }
    }
}
