//! Routers on a graph of perfect links, in virtual time, with a minimal data path.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::config::Document;
use crate::protocol::*;
use crate::wire::Message;
use crate::wire::tests::read_all;

pub const GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(239, 1, 1, 1));
pub const WLAN: InterfaceId = InterfaceId(0);
const LATENCY: Duration = Duration::from_millis(1);

pub fn address(node: usize) -> IpAddr {
    IpAddr::from([10, 0, 0, node as u8 + 1])
}

pub fn link(node: usize) -> Link {
    Link {
        interface: WLAN,
        address: address(node),
    }
}

pub fn flow(source: usize) -> Flow {
    Flow {
        group: GROUP,
        source: address(source),
    }
}

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn settings(toml: &str) -> Settings {
    Document::new(Path::new("test"), toml.to_owned())
        .parse_with_router::<toml::Table>(&[])
        .unwrap()
        .1
}

pub fn sent_by(net: &Net, node: usize) -> impl Iterator<Item = Message> {
    (net.hosts[node].sent.iter()).flat_map(|bytes| read_all(bytes).unwrap())
}

pub struct Host {
    pub router: Router,
    pub notices: Vec<Notice>,
    pub flows: BTreeMap<Flow, Forwarding>,
    pub groups: BTreeMap<IpAddr, Forwarding>,
    others: Option<Forwarding>,
    backbone: Option<Backbone>,
    /// Every control packet that it has sent.
    pub sent: Vec<Vec<u8>>,
    pub data_frames: usize,
    /// Data packets that reached it.
    pub received: usize,
    counters: BTreeMap<Flow, FlowCounters>,
    held: BTreeMap<Flow, usize>,
    frames: BTreeMap<Link, LinkFrames>,
    broadcasts: u32,
}

impl Host {
    fn rule(&self, flow: Flow) -> Option<&Forwarding> {
        let shared = self.groups.get(&flow.group).or(self.others.as_ref());
        self.flows.get(&flow).or(shared)
    }

    fn sender(&self, node: usize) -> Option<&Sender> {
        let mut senders = self.backbone.as_ref()?.senders.iter();
        senders.find(|sender| sender.link == link(node))
    }

    /// Whether a packet passes its second look, if it has to take one.
    fn is_needed(&self, rule: &Forwarding, coverage: Coverage) -> bool {
        let slots = self.backbone.as_ref().map(|table| table.slots);
        (rule.second_look).is_none_or(|needy| {
            !coverage
                .lacking(needy & slots.unwrap_or_default())
                .is_empty()
        })
    }
}

/// Control packets, each with its sender.
type Backlog = Vec<(usize, Vec<u8>)>;

pub struct Net {
    pub now: Time,
    pub hosts: Vec<Host>,
    /// The share of frames that each receiver misses.
    pub loss: f64,
    /// (sender, receiver)
    links: BTreeSet<(usize, usize)>,
    in_flight: VecDeque<(Time, usize, Vec<u8>)>,
    /// A node whose router is not running, and the control packets that wait for it.
    stalled: Option<(usize, Backlog)>,
    rng: ChaCha8Rng,
}

impl Net {
    pub fn new(nodes: usize, pairs: &[(usize, usize)], toml: &str) -> Self {
        Self::seeded(nodes, pairs, toml, 1)
    }

    pub fn seeded(nodes: usize, pairs: &[(usize, usize)], toml: &str, seed: u64) -> Self {
        let links = pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        let mut net = Self {
            now: Time(1),
            hosts: Vec::new(),
            loss: 0.0,
            links,
            in_flight: VecDeque::new(),
            stalled: None,
            rng: ChaCha8Rng::seed_from_u64(seed),
        };
        (0..nodes).for_each(|node| net.restart(node, toml));
        net
    }

    pub fn line(nodes: usize, toml: &str) -> Self {
        Self::new(
            nodes,
            &(1..nodes).map(|n| (n - 1, n)).collect::<Vec<_>>(),
            toml,
        )
    }

    /// 0 reaches 3 through 1 or 2.
    pub fn diamond(toml: &str) -> Self {
        Self::new(4, &[(0, 1), (0, 2), (1, 3), (2, 3)], toml)
    }

    /// Gives the node a new router, which remembers nothing.
    pub fn restart(&mut self, node: usize, toml: &str) {
        let router = Router::new(settings(toml), self.rng.random());
        let (flows, groups, counters, held) = Default::default();
        let host = Host {
            router,
            notices: vec![],
            flows,
            groups,
            others: None,
            backbone: None,
            sent: vec![],
            data_frames: 0,
            received: 0,
            counters,
            held,
            frames: BTreeMap::new(),
            broadcasts: 0,
        };
        if node == self.hosts.len() {
            self.hosts.push(host)
        } else {
            self.hosts[node] = host
        }
        self.tell(
            node,
            Event::InterfaceUp {
                id: WLAN,
                address: address(node),
                identity: address(node),
                mtu: 1500,
                is_wireless: true,
            },
        );
    }

    pub fn tell(&mut self, node: usize, event: Event) {
        self.hosts[node].router.handle(self.now, event);
        let host = &mut self.hosts[node];
        let (mut opened, mut counted) = (Vec::new(), Vec::new());
        while let Some(action) = host.router.poll_action() {
            match action {
                Action::Send { bytes, .. } => {
                    host.sent.push(bytes.clone());
                    self.in_flight.push_back((self.now + LATENCY, node, bytes));
                }
                Action::Forward(flow, rule) => {
                    if rule.as_ref().is_none_or(|rule| rule.gate != Gate::Hold) {
                        opened.extend(
                            host.held
                                .remove(&flow)
                                .filter(|_| rule.is_some() || host.groups.contains_key(&flow.group))
                                .map(|count| (flow, count)),
                        );
                    }
                    host.flows.remove(&flow);
                    host.flows.extend(rule.map(|rule| (flow, rule)));
                }
                Action::ForwardGroup(group, rule) => {
                    host.groups.remove(&group);
                    host.groups.extend(rule.map(|rule| (group, rule)));
                }
                Action::ForwardOthers(_, rule) => host.others = rule,
                Action::Backbone(_, table) => host.backbone = table,
                Action::CountFrames(link) => {
                    counted.push((link, *host.frames.entry(link).or_default()))
                }
                Action::Diagnostic(..) | Action::RivalSource(_) => {}
                Action::Notice(notice) => host.notices.push(notice),
            }
        }
        for (link, frames) in counted {
            self.tell(node, Event::Frames(link, frames));
        }
        for (flow, count) in opened {
            (0..count).for_each(|_| self.spread(node, flow));
        }
    }

    /// The node's router gets no time, as on an overloaded machine. Its data path goes on.
    pub fn stall(&mut self, node: usize) {
        self.stalled = Some((node, Vec::new()));
    }

    pub fn resume(&mut self) {
        let (node, waiting) = self.stalled.take().expect("a stalled node");
        for (sender, bytes) in waiting {
            self.hear(node, sender, &bytes);
        }
    }

    fn is_running(&self, node: usize) -> bool {
        self.stalled.as_ref().is_none_or(|(one, _)| *one != node)
    }

    fn hear(&mut self, node: usize, sender: usize, bytes: &[u8]) {
        let from = link(sender);
        match &mut self.stalled {
            Some((one, waiting)) if *one == node => waiting.push((sender, bytes.to_vec())),
            _ => self.tell(node, Event::Datagram { from, bytes }),
        }
    }

    pub fn join(&mut self, node: usize) {
        self.tell(
            node,
            Event::Membership {
                group: GROUP,
                filter: Some(SourceFilter::ANY),
            },
        );
    }

    pub fn leave(&mut self, node: usize) {
        self.tell(
            node,
            Event::Membership {
                group: GROUP,
                filter: None,
            },
        );
    }

    pub fn connect(&mut self, a: usize, b: usize) {
        self.links.extend([(a, b), (b, a)]);
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.cut_one_way(a, b);
        self.cut_one_way(b, a);
    }

    pub fn cut_one_way(&mut self, sender: usize, receiver: usize) {
        self.links.remove(&(sender, receiver));
    }

    fn hearers(&mut self, sender: usize) -> Vec<usize> {
        let in_range = self
            .links
            .range((sender, 0)..(sender + 1, 0))
            .map(|&(_, receiver)| receiver);
        in_range
            .filter(|_| !self.rng.random_bool(self.loss))
            .collect()
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            let timer = (0..self.hosts.len())
                .filter(|&n| self.is_running(n))
                .filter_map(|n| Some((self.hosts[n].router.next_deadline()?, n)))
                .min();
            let timer = timer.filter(|&(at, _)| at <= end);
            if let Some((at, sender, bytes)) = self
                .in_flight
                .pop_front_if(|(at, ..)| *at <= timer.map_or(end, |timer| timer.0))
            {
                self.now = at;
                for node in self.hearers(sender) {
                    self.hear(node, sender, &bytes);
                }
            } else if let Some((at, node)) = timer {
                self.now = self.now.max(at);
                self.tell(node, Event::Timer);
            } else {
                return self.now = end;
            }
        }
    }

    /// The source's application sends one packet.
    pub fn send(&mut self, source: usize, flow: Flow) {
        let host = &self.hosts[source];
        if !host.flows.contains_key(&flow) && host.others.is_none() {
            self.tell(source, Event::FlowStarted(flow));
        }
        self.count(source, flow, None, true);
        self.spread(source, flow);
    }

    /// Each source sends 20 packets a second. Gives how many each sent.
    pub fn stream(&mut self, sources: &[usize], span: Duration) -> usize {
        let packets = (span.as_millis() / 50) as usize;
        for _ in 0..packets {
            sources
                .iter()
                .for_each(|&source| self.send(source, flow(source)));
            self.run(ms(50));
        }
        packets
    }

    /// Carries one packet from `start` as far as the rules take it, in no time. Relays send in the
    /// order of their least waits.
    fn spread(&mut self, start: usize, flow: Flow) {
        let mut seen = BTreeMap::from([(start, Coverage::default())]);
        let mut senders = VecDeque::from([(Duration::ZERO, start)]);
        while let Some((at, sender)) = senders.pop_front() {
            let host = &mut self.hosts[sender];
            let Some(rule) = host.rule(flow).cloned() else {
                continue;
            };
            if rule.gate == Gate::Hold {
                *host.held.entry(flow).or_default() += 1;
            }
            let relays = rule.interfaces.contains(WLAN) && host.is_needed(&rule, seen[&sender]);
            if rule.gate != Gate::Open || !relays && address(sender) != flow.source {
                continue;
            }
            host.data_frames += rule.unicast.len().max(1);
            self.count_sent(sender, &rule.unicast);
            let mut hearers = self.hearers(sender);
            hearers.retain(|&node| rule.unicast.is_empty() || rule.unicast.contains(&link(node)));
            for node in hearers {
                let is_first = address(node) != flow.source && !seen.contains_key(&node);
                let frames = self.hosts[node].frames.entry(link(sender)).or_default();
                match rule.unicast.iter().filter(|to| **to == link(node)).count() {
                    0 => frames.broadcasts[0] += 1,
                    copies => frames.unicasts_received += copies as u32,
                }
                let known = self.hosts[node].sender(sender).copied();
                let reach = known
                    .filter(|_| rule.unicast.is_empty())
                    .map(|one| one.reach);
                let coverage = seen.entry(node).or_default();
                *coverage = *coverage + reach.unwrap_or_default();
                self.hosts[node].received += usize::from(is_first);
                self.count(node, flow, Some(link(sender)), is_first);
                if is_first {
                    let due = at + LATENCY + known.map_or(Duration::ZERO, |one| one.wait.least);
                    senders.insert(
                        senders.partition_point(|(other, _)| *other <= due),
                        (due, node),
                    );
                }
            }
        }
    }

    fn count_sent(&mut self, node: usize, unicast: &[Link]) {
        let host = &mut self.hosts[node];
        for to in unicast {
            host.frames.entry(*to).or_default().unicasts_sent += 1;
        }
        host.broadcasts += u32::from(unicast.is_empty());
        let totals = [host.broadcasts, 0];
        if self.is_running(node) {
            self.tell(node, Event::Broadcasts(WLAN, Family::V4, totals));
        }
    }

    fn count(&mut self, node: usize, flow: Flow, from: Option<Link>, is_first: bool) {
        let counters = self.hosts[node].counters.entry(flow).or_default();
        if is_first {
            (counters.packets, counters.bytes, counters.last_packet) =
                (counters.packets + 1, counters.bytes + 540, self.now);
            counters.enters_here = from.is_none();
        }
        if let Some(link) = from {
            let copies = counters
                .hops
                .iter()
                .find(|hop| hop.link == link)
                .map_or(0, |hop| hop.copies)
                + 1;
            counters.hops.retain(|hop| hop.link != link);
            counters.hops.push(HopCounters {
                link,
                copies,
                last_copy: self.now,
            });
        }
        let counters = counters.clone();
        if self.is_running(node) {
            self.tell(node, Event::Counters(flow, &counters));
        }
    }

    pub fn snapshot(&self, node: usize) -> Snapshot {
        self.hosts[node].router.snapshot(self.now)
    }

    pub fn route(&self, node: usize, source: usize) -> RouteView {
        self.snapshot(node)
            .routes
            .into_iter()
            .find(|route| route.flow == flow(source))
            .expect("a route")
    }

    /// The node that `node` gets the flow of `source` from.
    pub fn upstream(&self, node: usize, source: usize) -> usize {
        let upstream = self.route(node, source).upstream.expect("an upstream");
        (0..self.hosts.len())
            .find(|&n| link(n) == upstream)
            .unwrap()
    }

    /// The nodes other than its source that would relay a flow with no second look.
    pub fn relays(&self, source: usize) -> Vec<usize> {
        let relays = |host: &Host| {
            let rule = host.rule(flow(source));
            rule.is_some_and(|rule| !rule.interfaces.is_empty() && rule.second_look.is_none())
        };
        (0..self.hosts.len())
            .filter(|&n| n != source && relays(&self.hosts[n]))
            .collect()
    }

    /// Why `node` treats the flow of `source` as it does.
    pub fn reason(&self, node: usize, source: usize) -> Reason {
        self.snapshot(node).ways[&flow(source)]
    }

    /// The data frames that each node has sent since the last call.
    pub fn take_frames(&mut self) -> Vec<usize> {
        let frames = self.hosts.iter_mut().map(|host| &mut host.data_frames);
        frames.map(std::mem::take).collect()
    }

    pub fn stats(&self, node: usize) -> Statistics {
        self.hosts[node].router.statistics()
    }

    pub fn total(&self) -> Statistics {
        (0..self.hosts.len())
            .map(|node| self.stats(node))
            .fold(Statistics::default(), |sum, stats| sum + stats)
    }
}
