//! The applications: who sends and who listens under one seed, and what reaches them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rand::seq::SliceRandom;

use super::agenda::{Agenda, Step};
use super::packet::{fragment_lengths, identity};
use crate::model::Packet;
use crate::protocol::{Family, Flow, GroupPolicy};
use crate::sim::random::{Purpose, Random, stream};
use crate::sim::scenario::{FlowKeys, Nodes, Setup};
use crate::sim::{NEVER, Nanos, NodeId, SECOND, from_seconds, nanos};

/// How long Linux keeps the fragments of an unfinished datagram.
const REASSEMBLY_TIME: Nanos = 30 * SECOND;

#[derive(Default)]
pub struct Traffic {
    pub groups: Vec<Group>,
    pub flows: Vec<FlowEnds>,
    pub streams: Vec<Stream>,
    pub group_index: BTreeMap<IpAddr, usize>,
    pub flow_index: BTreeMap<Flow, usize>,
    /// One for each delivery.
    pub delays: Vec<Nanos>,
    pub duplicates: u64,
    /// Datagrams that came after their deadline, if any flow has one.
    pub late: Option<u64>,
}

pub struct Group {
    pub address: IpAddr,
    pub policy: GroupPolicy,
    pub listeners: BTreeMap<NodeId, Listener>,
}

pub struct Listener {
    since: Nanos,
    /// A node that has joined twice listens until it has left twice.
    sockets: usize,
}

#[derive(Clone, Copy)]
pub struct FlowEnds {
    pub flow: Flow,
    pub source: NodeId,
    pub group: usize,
}

/// One application sending at a constant rate.
pub struct Stream {
    pub flow: usize,
    pub payload: usize,
    pub fragments: Vec<u16>,
    pub ttl: u8,
    pub start: Nanos,
    pub stop: Nanos,
    rate: f64,
    deadline: Nanos,
    pub sent: u32,
    /// For each datagram, the listeners other than its sender.
    pub expected: u64,
    pub delivered: u64,
    inboxes: BTreeMap<NodeId, Inbox>,
}

#[derive(Default)]
struct Inbox {
    /// A bit for each sequence number.
    received: Vec<u64>,
    /// By sequence number: when the first fragment came, and a bit for each that has.
    unfinished: BTreeMap<u32, (Nanos, u64)>,
}

impl Traffic {
    /// Draws the sources and members, and schedules their joins, leaves and first datagrams.
    pub fn new(setup: &Setup, seed: u64, agenda: &mut Agenda) -> Self {
        let mut traffic = Self::default();
        let mut random = stream(seed, Purpose::Members, 0);
        let count = setup.layout.nodes();
        for keys in &setup.scenario.flows {
            let mut senders = Vec::new();
            for address in keys.group_addresses() {
                let group = traffic.group(address, setup);
                let (members, sources) = cast(keys, count, &mut random);
                for node in members {
                    agenda.add(
                        0,
                        node,
                        Step::Join {
                            group: group as u32,
                        },
                    );
                }
                senders.extend(sources.into_iter().map(|node| traffic.flow(node, group)));
            }
            traffic.add_streams(keys, &senders, setup);
            traffic.late = traffic.late.or(keys.deadline.map(|_| 0));
        }
        for keys in &setup.scenario.members {
            let group = traffic.group(keys.group, setup) as u32;
            for node in choose(&keys.nodes, &[], count, &mut random) {
                agenda.add(nanos(keys.join), node, Step::Join { group });
                agenda.add(keys.leave.map_or(NEVER, nanos), node, Step::Leave { group });
            }
        }
        traffic
    }

    fn group(&mut self, address: IpAddr, setup: &Setup) -> usize {
        *self.group_index.entry(address).or_insert_with(|| {
            self.groups.push(Group {
                address,
                policy: setup.settings.policy(address),
                listeners: BTreeMap::new(),
            });
            self.groups.len() - 1
        })
    }

    fn flow(&mut self, source: NodeId, group: usize) -> usize {
        let address = self.groups[group].address;
        let flow = Flow {
            group: address,
            source: identity(source, Family::of(address)),
        };
        *self.flow_index.entry(flow).or_insert_with(|| {
            self.flows.push(FlowEnds {
                flow,
                source,
                group,
            });
            self.flows.len() - 1
        })
    }

    fn add_streams(&mut self, keys: &FlowKeys, flows: &[usize], setup: &Setup) {
        let spread = keys.spread.map_or(1.0 / keys.rate, |s| s.as_secs_f64());
        let duration = setup.scenario.duration;
        let stop = nanos(keys.stop(duration).min(duration));
        for (rank, &flow) in flows.iter().enumerate() {
            let lag = match keys.turn {
                Some(turn) => nanos(turn.saturating_mul(rank as u32)),
                None => from_seconds(spread * rank as f64 / flows.len() as f64),
            };
            let start = nanos(keys.start) + lag;
            self.streams.push(Stream {
                flow,
                payload: keys.payload,
                fragments: fragment_lengths(keys.payload, Family::of(keys.group)),
                ttl: keys.ttl,
                start,
                stop: stop.min(start + keys.turn.map_or(NEVER, nanos)),
                rate: keys.rate,
                deadline: keys.deadline.map_or(NEVER, nanos),
                sent: 0,
                expected: 0,
                delivered: 0,
                inboxes: BTreeMap::new(),
            });
        }
    }

    pub fn flow_of(&self, packet: Packet) -> usize {
        self.streams[packet.stream as usize].flow
    }

    /// Counts a new datagram, and gives its sequence number.
    pub fn send(&mut self, stream: usize) -> u32 {
        let stream = &mut self.streams[stream];
        let ends = self.flows[stream.flow];
        let listeners = &self.groups[ends.group].listeners;
        let others = listeners.len() - usize::from(listeners.contains_key(&ends.source));
        stream.expected += others as u64;
        stream.sent += 1;
        stream.sent - 1
    }

    /// A packet has passed the sieve of a node other than its source.
    pub fn deliver(&mut self, node: NodeId, packet: Packet, now: Nanos) {
        let stream = &mut self.streams[packet.stream as usize];
        let group = &self.groups[self.flows[stream.flow].group];
        let Some(listener) = group.listeners.get(&node) else {
            return;
        };
        let sent = stream.time_of(packet.sequence);
        // What was sent before the node joined was not expected there, so it must not count.
        if sent < listener.since {
            return;
        }
        let inbox = stream.inboxes.entry(node).or_default();
        if !inbox.completes(packet, stream.fragments.len(), now) {
            return;
        }
        if !inbox.is_first(packet.sequence) {
            self.duplicates += 1;
        } else if now - sent > stream.deadline {
            *self.late.get_or_insert(0) += 1;
        } else {
            stream.delivered += 1;
            self.delays.push(now - sent);
        }
    }
}

impl Group {
    pub fn join(&mut self, node: NodeId, now: Nanos) {
        let new = Listener {
            since: now,
            sockets: 0,
        };
        self.listeners.entry(node).or_insert(new).sockets += 1;
    }

    pub fn leave(&mut self, node: NodeId) {
        match self.listeners.get_mut(&node) {
            Some(listener) if listener.sockets > 1 => listener.sockets -= 1,
            _ => drop(self.listeners.remove(&node)),
        }
    }
}

impl Stream {
    fn time_of(&self, sequence: u32) -> Nanos {
        self.start + from_seconds(f64::from(sequence) / self.rate)
    }

    pub fn next_time(&self) -> Option<Nanos> {
        Some(self.time_of(self.sent)).filter(|&time| time < self.stop)
    }
}

impl Inbox {
    fn completes(&mut self, packet: Packet, fragments: usize, now: Nanos) -> bool {
        if fragments == 1 {
            return true;
        }
        while let Some(oldest) = self.unfinished.first_entry()
            && oldest.get().0 + REASSEMBLY_TIME < now
        {
            oldest.remove();
        }
        let (_, present) = self.unfinished.entry(packet.sequence).or_insert((now, 0));
        *present |= 1 << packet.fragment;
        let is_whole = present.count_ones() as usize == fragments;
        if is_whole {
            self.unfinished.remove(&packet.sequence);
        }
        is_whole
    }

    fn is_first(&mut self, sequence: u32) -> bool {
        let (word, bit) = (sequence as usize / 64, 1 << (sequence % 64));
        self.received.resize(self.received.len().max(word + 1), 0);
        let is_first = self.received[word] & bit == 0;
        self.received[word] |= bit;
        is_first
    }
}

/// One group's members and sources.
fn cast(keys: &FlowKeys, count: usize, random: &mut Random) -> (Vec<NodeId>, Vec<NodeId>) {
    let members = (keys.members.as_ref()).map_or(Vec::new(), |m| choose(m, &[], count, random));
    let sources = match (keys.source, &keys.sources) {
        (Some(source), _) => vec![source],
        (None, sources) => {
            let sources = sources.as_ref().unwrap_or(&Nodes::Drawn(1));
            choose(sources, &members, count, random)
        }
    };
    (members, sources)
}

/// A count is drawn from `preferred` as far as they go.
fn choose(nodes: &Nodes, preferred: &[NodeId], count: usize, random: &mut Random) -> Vec<NodeId> {
    match nodes {
        Nodes::All => (0..count).collect(),
        Nodes::Listed(nodes) => nodes.clone(),
        Nodes::Drawn(wanted) => {
            let mut all: Vec<NodeId> = (0..count).collect();
            all.shuffle(random);
            all.sort_by_cached_key(|node| !preferred.contains(node));
            all.truncate(*wanted);
            all
        }
    }
}
