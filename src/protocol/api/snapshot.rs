//! The router's state, as `odmrpd show` and `odmrpd why` need it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{BitRate, Flow, Link, Reason, Refusal, RepairCounts};

#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub neighbors: Vec<NeighborView>,
    pub routes: Vec<RouteView>,
    pub trees: Vec<TreeView>,
    /// Only where there is a backbone.
    pub ways: BTreeMap<Flow, Reason>,
    /// For each flow, the neighbours that it has been asked of or sent again to.
    pub repairs: BTreeMap<Flow, BTreeMap<Link, RepairCounts>>,
    /// What overload allows the flows that enter the mesh here.
    pub limits: BTreeMap<Flow, BitRate>,
    /// What this node can send, while its queue has to be kept short.
    pub drain: Option<BitRate>,
    /// Whether some node in the mesh listens, for each group that the backbone knows of.
    pub listened: BTreeMap<IpAddr, bool>,
    /// Whether this node is an elected relay of the backbone, or of SMF.
    pub is_relay: bool,
    /// Nodes lately heard that share no key with us, though one of the two has keys.
    pub unauthenticated: Vec<Link>,
}

impl Snapshot {
    pub fn repairs_of(&self, flow: Flow) -> impl Iterator<Item = (Link, RepairCounts)> {
        let hops = self.repairs.get(&flow).into_iter().flatten();
        hops.map(|(link, counts)| (*link, *counts))
    }
}

#[derive(Debug, Clone)]
pub struct NeighborView {
    pub link: Link,
    pub last_heard: Duration,
    /// Whether it hears us. Unknown without Hellos.
    pub symmetric: Option<bool>,
    /// It did not acknowledge our replies, and is not used as an upstream for now.
    pub blacklisted: bool,
    /// It is still heard, and does not hear us.
    pub one_way: bool,
    /// Its name in the mesh, as its Hello tells.
    pub identity: Option<IpAddr>,
    /// It takes part in the backbone, or in SMF.
    pub elects_relays: bool,
    /// The share of its broadcasts that we miss.
    pub loss: Option<f64>,
    /// The share of our broadcasts that it misses.
    pub loss_to: Option<f64>,
    /// Enough of its frames have been counted for `loss` to be close.
    pub is_sure: bool,
    /// The share of its large broadcasts that we miss, if that is clearly more than `loss`.
    pub large_loss: Option<f64>,
    /// The share of our unicast frames that it misses, if that is clearly more than `loss_to`.
    pub unicast_loss: Option<f64>,
    /// Over all flows.
    pub repairs: RepairCounts,
    /// As its Hello tells.
    pub battery: Option<f64>,
    /// Those that it listens to, as its Hello tells.
    pub groups: Vec<IpAddr>,
    /// We chose it as a multipoint relay.
    pub mpr: bool,
    /// It runs a tree protocol where we run a mesh one, or the reverse.
    pub other_protocol: bool,
}

/// One flow's place in the mesh, or in its source's tree.
#[derive(Debug, Clone)]
pub struct RouteView {
    pub flow: Flow,
    /// The node that speaks for the source: itself, or its gateway.
    pub originator: IpAddr,
    /// `None` where the flow enters the mesh, or while a branch is cut off.
    pub upstream: Option<Link>,
    pub hops: u8,
    /// Neighbours that asked this node for the flow.
    pub downstream: Vec<Link>,
    /// Node-disjoint paths to the source, the one in use first, each from the source's end.
    pub paths: Vec<Vec<IpAddr>>,
    pub refresh_interval: Duration,
    pub refused: Option<Refusal>,
}

/// One group's shared tree.
#[derive(Debug, Clone)]
pub struct TreeView {
    pub group: IpAddr,
    pub leader: Option<IpAddr>,
    pub is_leader: bool,
    pub upstream: Option<Link>,
    pub downstream: Vec<Link>,
    pub hops: u8,
}

/// Running totals, over both address families.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Statistics {
    pub packets_sent: u64,
    pub bytes_sent: u64,
    pub packets_received: u64,
    /// Those that passed every check and had a message for us.
    pub packets_accepted: u64,
    pub malformed: u64,
    pub unauthenticated: u64,
    pub replayed: u64,
    pub queries_originated: u64,
    pub queries_relayed: u64,
    /// Copies of queries that a filter or a constraint kept from being passed on.
    pub queries_filtered: u64,
    pub queries_rate_limited: u64,
    pub replies_sent: u64,
    pub replies_retried: u64,
    pub hellos_sent: u64,
    /// Local repairs, and reports to a source, that this node began.
    pub repairs: u64,
    /// Neighbours, flows and messages refused because a table was full.
    pub over_limit: u64,
    /// Detours that this node asked for.
    pub detours: u64,
    /// Messages that were not sent because `adaptive.control-share` was used up.
    pub over_budget: u64,
    /// This and the next three are the totals of `RepairCounts`.
    pub data_lost: u64,
    pub data_repaired: u64,
    pub data_given_up: u64,
    pub data_resent: u64,
    pub nacks_sent: u64,
    pub inventories_sent: u64,
    /// Nacks that were not sent or not answered, because `adaptive.repair-share` was used up.
    pub nacks_over_budget: u64,
    pub echoes_sent: u64,
}

impl std::ops::Add for Statistics {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            packets_sent: self.packets_sent + other.packets_sent,
            bytes_sent: self.bytes_sent + other.bytes_sent,
            packets_received: self.packets_received + other.packets_received,
            packets_accepted: self.packets_accepted + other.packets_accepted,
            malformed: self.malformed + other.malformed,
            unauthenticated: self.unauthenticated + other.unauthenticated,
            replayed: self.replayed + other.replayed,
            queries_originated: self.queries_originated + other.queries_originated,
            queries_relayed: self.queries_relayed + other.queries_relayed,
            queries_filtered: self.queries_filtered + other.queries_filtered,
            queries_rate_limited: self.queries_rate_limited + other.queries_rate_limited,
            replies_sent: self.replies_sent + other.replies_sent,
            replies_retried: self.replies_retried + other.replies_retried,
            hellos_sent: self.hellos_sent + other.hellos_sent,
            repairs: self.repairs + other.repairs,
            over_limit: self.over_limit + other.over_limit,
            detours: self.detours + other.detours,
            over_budget: self.over_budget + other.over_budget,
            data_lost: self.data_lost + other.data_lost,
            data_repaired: self.data_repaired + other.data_repaired,
            data_given_up: self.data_given_up + other.data_given_up,
            data_resent: self.data_resent + other.data_resent,
            nacks_sent: self.nacks_sent + other.nacks_sent,
            inventories_sent: self.inventories_sent + other.inventories_sent,
            nacks_over_budget: self.nacks_over_budget + other.nacks_over_budget,
            echoes_sent: self.echoes_sent + other.echoes_sent,
        }
    }
}
