//! Each source's path to this node, from what every node says it receives and sends. The fields are
//! the JSON of `odmrpd trace`: add, but never rename.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::account::{Count, Fault, Flow, Health};
use super::culprit::{self, Culprit, Suspect};
use super::topology::{State, Topology};
use crate::daemon::report::Finding;

const MAX_PATHS: usize = 128;
/// A flow with fewer packets than this while the survey watched is judged by its totals.
const LEAST_RECENT: u64 = 5;
/// A node has such a flow if its last packet is at most this much older than the source's.
const LAG_MS: u32 = 3000;

// What a hop costs in the search for a path. Packets have come over the cheapest ones.
const HOP: u64 = 10;
/// More for one that has brought none of the node's packets, and in proportion for some.
const MISSED: u64 = 20;
const HOP_TO_UNANSWERED: u64 = 40;
const HOP_WITHOUT_PACKETS: u64 = 10_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Trace {
    pub group: IpAddr,
    pub paths: Vec<Path>,
    pub answered: usize,
    pub unanswered: Vec<Unanswered>,
    /// Some node had more to say than an answer holds.
    pub truncated: bool,
    /// The faults on this node.
    pub why: Vec<Finding>,
    /// For a trace of the past: the nodes that answered, and have no record of that time.
    #[serde(default)]
    pub without_history: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Path {
    pub source: IpAddr,
    pub arrives: bool,
    pub stops_at: Option<String>,
    pub loses: Option<Culprit>,
    /// From the source's end.
    pub hops: Vec<Hop>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hop {
    pub node: String,
    pub name: Option<String>,
    pub state: State,
    /// These two are of the link from the hop before.
    pub signal_dbm: Option<i8>,
    pub loss: Option<f64>,
    pub packets_in: Option<u64>,
    pub packets_out: Option<u64>,
    /// These three are of the packets that were missing at this node.
    pub lost: Option<u64>,
    pub repaired: Option<u64>,
    pub given_up: Option<u64>,
    /// The share of the recent packets that never came.
    pub missing: Option<f64>,
    pub ttl: Option<u8>,
    pub last_packet_s: Option<f64>,
    pub why: Vec<Finding>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Unanswered {
    pub node: String,
    pub state: State,
}

impl Trace {
    pub fn new(group: IpAddr, topology: &Topology<'_>) -> Self {
        let accounts = || topology.nodes.iter().filter_map(|node| node.account);
        let sources = accounts()
            .flat_map(|account| &account.flows)
            .map(|flow| flow.source);
        let sources = BTreeSet::from_iter(sources);
        let paths = sources.iter().flat_map(|&source| {
            let starts = starts(topology, source).into_iter();
            starts.filter_map(move |start| Search::new(topology, source, start).path())
        });
        let paths = Vec::from_iter(paths.take(MAX_PATHS));
        let silent = topology.nodes.iter().filter(|node| node.account.is_none());
        let own = topology.nodes.first().and_then(|own| own.account);
        Self {
            group,
            answered: accounts().count(),
            unanswered: Vec::from_iter(silent.map(|node| Unanswered {
                node: node.id.clone(),
                state: node.state,
            })),
            truncated: paths.len() == MAX_PATHS || accounts().any(|account| account.is_cut),
            why: Vec::from_iter(own.into_iter().flat_map(|own| &own.faults).map(finding)),
            without_history: (topology.nodes.iter())
                .filter(|node| node.account.is_some_and(|one| one.recalled_s == Some(0)))
                .map(|node| node.id.clone())
                .collect(),
            paths,
        }
    }
}

fn finding(fault: &Fault) -> Finding {
    Finding {
        code: fault.code.clone(),
        text: fault.text.clone(),
        cure: Some(fault.cure.clone()),
        source: fault.source,
    }
}

fn flow_at<'a>(topology: &Topology<'a>, place: usize, source: IpAddr) -> Option<&'a Flow> {
    let flows = &topology.nodes[place].account?.flows;
    flows.iter().find(|flow| flow.source == source)
}

/// The nodes where a source's packets enter the mesh. If none has answered, the nearest that is known.
fn starts(topology: &Topology<'_>, source: IpAddr) -> Vec<usize> {
    let places = 0..topology.nodes.len();
    let flows = places.filter_map(|place| Some((place, flow_at(topology, place, source)?)));
    let entries = flows.clone().filter(|(_, flow)| flow.starts_here);
    let entries = Vec::from_iter(entries.map(|(place, _)| place));
    if !entries.is_empty() {
        return entries;
    }
    let own_node = topology
        .nodes
        .iter()
        .position(|node| node.address == source);
    let nearest = || {
        let (place, flow) = flows.max_by_key(|(_, flow)| flow.ttl)?;
        let senders = flow.copies.iter().filter_map(|&(entry, count)| {
            let (sender, _) = topology.nodes[place].neighbor(entry.into())?;
            topology.nodes[sender]
                .account
                .is_none()
                .then_some((count.total, sender))
        });
        Some(senders.max().map_or(place, |(_, sender)| sender))
    };
    Vec::from_iter(own_node.or_else(nearest))
}

/// The search for the path from one start.
struct Search<'a> {
    topology: &'a Topology<'a>,
    source: IpAddr,
    start: usize,
    /// Whether counts are of the packets that came while the survey watched.
    is_brisk: bool,
    /// The least age of any node's last packet.
    age_ms: u32,
}

impl<'a> Search<'a> {
    fn new(topology: &'a Topology<'a>, source: IpAddr, start: usize) -> Self {
        let flows = (0..topology.nodes.len()).filter_map(|place| flow_at(topology, place, source));
        Self {
            topology,
            source,
            start,
            is_brisk: flows
                .clone()
                .any(|flow| flow.received.recent >= LEAST_RECENT),
            age_ms: flows.filter_map(|flow| flow.age_ms).min().unwrap_or(0),
        }
    }

    fn flow(&self, place: usize) -> Option<&Flow> {
        flow_at(self.topology, place, self.source)
    }

    fn count(&self, count: Count) -> u64 {
        if self.is_brisk {
            count.recent
        } else {
            count.total
        }
    }

    fn has_packets(&self, place: usize) -> bool {
        self.flow(place).is_some_and(|flow| {
            let is_current = flow
                .age_ms
                .is_some_and(|age| age <= self.age_ms.saturating_add(LAG_MS));
            // A node that sends from the same address drops the other's packets.
            self.count(flow.received) > 0
                && is_current
                && (!flow.starts_here || place == self.start)
        })
    }

    fn copies(&self, from: usize, to: usize) -> u64 {
        let all = self.flow(to).into_iter().flat_map(|flow| &flow.copies);
        let is_from = |entry: u16| {
            (self.topology.nodes[to].neighbor(entry.into())).is_some_and(|(other, _)| other == from)
        };
        let theirs = all.filter(|(entry, _)| is_from(*entry));
        theirs
            .map(|&(_, count)| self.count(count))
            .max()
            .unwrap_or(0)
    }

    fn cost(&self, from: usize, to: usize) -> u64 {
        let received = self.flow(to).map_or(0, |flow| self.count(flow.received));
        match self.copies(from, to) {
            _ if self.topology.nodes[to].account.is_none() && self.has_packets(from) => {
                HOP_TO_UNANSWERED
            }
            copies @ 1.. if self.has_packets(to) => {
                let missed = received.saturating_sub(copies) as f64 / received as f64;
                HOP + (MISSED as f64 * missed) as u64
            }
            _ => HOP_WITHOUT_PACKETS,
        }
    }

    /// Dijkstra's algorithm, from this node back to the start.
    fn places(&self) -> Option<Vec<usize>> {
        let mut links: Vec<BTreeSet<usize>> = vec![BTreeSet::new(); self.topology.nodes.len()];
        for (place, node) in self.topology.nodes.iter().enumerate() {
            for (other, _) in node.hears() {
                links[place].insert(other);
                links[other].insert(place);
            }
        }
        let mut next_of = BTreeMap::new();
        let mut frontier = BTreeSet::from([(0, 0, None)]);
        while !next_of.contains_key(&self.start) {
            let (cost, place, next) = frontier.pop_first()?;
            if next_of.contains_key(&place) {
                continue;
            }
            next_of.insert(place, next);
            let open = links[place]
                .iter()
                .filter(|other| !next_of.contains_key(other));
            frontier
                .extend(open.map(|&other| (cost + self.cost(other, place), other, Some(place))));
        }
        Some(std::iter::successors(Some(self.start), |place| next_of[place]).collect())
    }

    fn path(&self) -> Option<Path> {
        let places = self.places()?;
        let before = [None].into_iter().chain(places.iter().copied().map(Some));
        let hops = Vec::from_iter(before.zip(&places).map(|(from, &to)| self.hop(from, to)));
        let arrives = self.has_packets(0);
        let last = places
            .iter()
            .rposition(|&place| self.has_packets(place))
            .unwrap_or(0);
        // A fault may take effect further on, as a TTL of 1 does, or keep the packets from being asked for.
        let is_at_fault = |(place, hop): (usize, &Hop)| {
            hop.why.iter().any(|why| match &*why.code {
                "denied" | "link-local" => true,
                "no-listener" | "no-packets" => false,
                _ => why.source.is_some() && place <= last,
            })
        };
        let faulty = hops.iter().enumerate().position(is_at_fault);
        let suspects = places.iter().zip(&hops).map(|(&place, hop)| Suspect {
            address: self.topology.nodes[place].address,
            health: self.flow(place).and_then(|flow| flow.health),
            link_loss: hop.loss,
        });
        Some(Path {
            loses: culprit::find(&Vec::from_iter(suspects)),
            source: self.source,
            arrives,
            stops_at: (!arrives).then(|| hops[faulty.unwrap_or(last)].node.clone()),
            hops,
        })
    }

    fn hop(&self, from: Option<usize>, to: usize) -> Hop {
        let (node, flow) = (&self.topology.nodes[to], self.flow(to));
        let link = node.hears().find(|&(other, _)| Some(other) == from);
        let total = |count: Option<Count>| node.account.map(|_| count.unwrap_or_default().total);
        let faults = node.account.into_iter().flat_map(|account| &account.faults);
        let faults = faults.filter(|fault| fault.source.is_none_or(|source| source == self.source));
        let repairs = flow.and_then(|flow| flow.repairs);
        Hop {
            node: node.id.clone(),
            name: node.account.map(|account| account.name.clone()),
            state: node.state,
            signal_dbm: link.and_then(|(_, link)| link.signal_dbm),
            loss: match node.account.map(|account| account.recalled_s) {
                None => None,
                // No two nodes' periods begin and end together, so their counts cannot be compared.
                Some(Some(_)) => {
                    link.and_then(|(_, link)| Some(f64::from(link.loss_percent?) / 100.0))
                }
                Some(None) => from.and_then(|from| self.loss(from, to)),
            },
            packets_in: total(flow.map(|flow| flow.received)),
            packets_out: total(flow.map(|flow| flow.sent)),
            lost: repairs.map(|(repaired, given_up)| repaired.saturating_add(given_up)),
            repaired: repairs.map(|(repaired, _)| repaired),
            given_up: repairs.map(|(_, given_up)| given_up),
            missing: flow.and_then(|flow| Some(Health::share(flow.health?.missing))),
            ttl: flow.and_then(|flow| flow.ttl),
            last_packet_s: flow
                .and_then(|flow| flow.age_ms)
                .map(|ms| f64::from(ms) / 1000.0),
            why: faults.map(finding).collect(),
        }
    }

    fn loss(&self, from: usize, to: usize) -> Option<f64> {
        let sent = Some(self.count(self.flow(from)?.sent)).filter(|&sent| sent > 0)?;
        let copies = self.copies(from, to);
        // The two nodes did not start and stop counting at quite the same moments.
        let is_all = copies > 0 && sent.saturating_sub(copies) <= 1;
        Some(if is_all {
            0.0
        } else {
            (sent - copies) as f64 / sent as f64
        })
    }
}
