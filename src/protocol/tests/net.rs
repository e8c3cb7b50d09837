//! Routers on a graph of perfect links, in virtual time, with the model of the data path.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::config::{Bundle, Document};
use crate::model::{Arrival, Frame, Model, Outside, Packet, Task};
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
    let document = Document::new(Path::new("test"), toml.to_owned());
    Bundle::parse::<toml::Table>(vec![document], &[]).unwrap().2
}

pub fn sent_by(net: &Net, node: usize) -> impl Iterator<Item = Message> {
    (net.hosts[node].sent.iter()).flat_map(|bytes| read_all(bytes).unwrap())
}

pub struct Host {
    pub router: Router,
    pub notices: Vec<Notice>,
    pub path: Model,
    /// Every control packet that it has sent.
    pub sent: Vec<Vec<u8>>,
    pub data_frames: usize,
    /// Data packets that reached it.
    pub received: usize,
    settings: Settings,
}

/// The tasks of all data paths, in order of time and then of scheduling.
type Tasks = VecDeque<(Time, usize, Flow, Task)>;

/// The net as one node's data path sees it.
struct Surroundings<'a> {
    node: usize,
    flow: Flow,
    now: Time,
    settings: &'a Settings,
    rng: &'a mut ChaCha8Rng,
    tasks: &'a mut Tasks,
}

impl Outside for Surroundings<'_> {
    fn now(&self) -> Time {
        self.now
    }

    fn settings(&self) -> &Settings {
        self.settings
    }

    fn jitter(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.rng.random())
    }

    fn knows(&self, _: Link) -> bool {
        true
    }

    fn schedule(&mut self, at: Time, task: Task) {
        let place = self.tasks.partition_point(|(other, ..)| *other <= at);
        self.tasks.insert(place, (at, self.node, self.flow, task));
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
    /// Each with its sender, and its receiver unless it is a broadcast.
    in_flight: VecDeque<(Time, usize, Option<Link>, Vec<u8>)>,
    tasks: Tasks,
    /// Data packets that have been sent.
    packets: u32,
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
            tasks: Tasks::new(),
            packets: 0,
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
        let host = Host {
            router: Router::new(settings(toml), self.rng.random()),
            notices: vec![],
            path: Model::default(),
            sent: vec![],
            data_frames: 0,
            received: 0,
            settings: settings(toml),
        };
        self.tasks.retain(|(_, owner, ..)| *owner != node);
        if node == self.hosts.len() {
            self.hosts.push(host)
        } else {
            self.hosts[node] = host
        }
        self.bring_up(node, true);
    }

    pub fn bring_up(&mut self, node: usize, is_wireless: bool) {
        self.tell(
            node,
            Event::InterfaceUp {
                id: WLAN,
                address: address(node),
                identity: address(node),
                mtu: 1500,
                is_wireless,
            },
        );
    }

    pub fn tell(&mut self, node: usize, event: Event) {
        self.hosts[node].router.handle(self.now, event);
        while let Some(action) = self.hosts[node].router.poll_action() {
            let host = &mut self.hosts[node];
            match action {
                Action::Send { bytes, .. } => {
                    host.sent.push(bytes.clone());
                    self.in_flight
                        .push_back((self.now + LATENCY, node, None, bytes));
                }
                Action::SendTo(to, bytes) => {
                    host.sent.push(bytes.clone());
                    self.in_flight
                        .push_back((self.now + LATENCY, node, Some(to), bytes));
                }
                Action::Resend(wish) => {
                    let sent = self
                        .with_path(node, wish.flow, |path, outside| path.resend(&wish, outside));
                    self.tell(node, wish.done(sent));
                }
                Action::Forward(flow, rule) => self.with_path(node, flow, |path, outside| {
                    path.forward(flow, rule, outside)
                }),
                Action::Limit(flow, rate) => host.path.limit(flow, rate),
                Action::ForwardGroup(group, rule) => host.path.forward_group(group, rule),
                Action::ForwardOthers(family, rule) => {
                    host.path.rules.others[family as usize] = rule
                }
                Action::Backbone(family, table) => {
                    host.path.rules.backbones[family as usize] = table
                }
                Action::CountFrames(link) => {
                    let frames = host.path.frames.of(link);
                    self.tell(node, Event::Frames(link, frames));
                }
                Action::Diagnostic(..) | Action::RivalSource(_) => {}
                Action::Notice(notice) => host.notices.push(notice),
            }
        }
    }

    fn with_path<T>(
        &mut self,
        node: usize,
        flow: Flow,
        work: impl FnOnce(&mut Model, &mut Surroundings) -> T,
    ) -> T {
        let host = &mut self.hosts[node];
        let mut surroundings = Surroundings {
            node,
            flow,
            now: self.now,
            settings: &host.settings,
            rng: &mut self.rng,
            tasks: &mut self.tasks,
        };
        work(&mut host.path, &mut surroundings)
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

    fn hearers(&mut self, sender: usize, to: Option<Link>) -> Vec<usize> {
        let in_range = self
            .links
            .range((sender, 0)..(sender + 1, 0))
            .map(|&(_, receiver)| receiver);
        in_range
            .filter(|_| !self.rng.random_bool(self.loss))
            .filter(|&node| to.is_none_or(|to| to == link(node)))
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
            let until = timer.map_or(end, |timer| timer.0);
            let next_packet = self
                .in_flight
                .front()
                .map_or(until, |(at, ..)| until.min(*at));
            if let Some((at, node, flow, task)) =
                self.tasks.pop_front_if(|(at, ..)| *at <= next_packet)
            {
                self.now = at;
                if let Some(frame) =
                    self.with_path(node, flow, |path, outside| path.take(flow, task, outside))
                {
                    self.transmit(node, flow, frame);
                }
            } else if let Some((at, sender, to, bytes)) =
                self.in_flight.pop_front_if(|(at, ..)| *at <= until)
            {
                self.now = at;
                for node in self.hearers(sender, to) {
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

    /// Runs until no data packet is on its way.
    pub fn land(&mut self) {
        while let Some(&(at, ..)) = self.tasks.back() {
            self.run(at - self.now);
        }
    }

    /// The source's application sends one packet.
    pub fn send(&mut self, source: usize, flow: Flow) {
        self.packets += 1;
        let packet = Packet {
            stream: 0,
            sequence: self.packets,
            fragment: 0,
            ttl: 64,
            length: 540,
            parts: 1,
            number: 0,
        };
        if self.with_path(source, flow, |path, outside| {
            path.originate(flow, packet, outside)
        }) {
            self.tell(source, Event::FlowStarted(flow));
        }
        self.report_counters(source, flow);
    }

    /// Each source sends 20 packets a second, and the last of them land. Gives how many each sent.
    pub fn stream(&mut self, sources: &[usize], span: Duration) -> usize {
        let packets = (span.as_millis() / 50) as usize;
        for _ in 0..packets {
            sources
                .iter()
                .for_each(|&source| self.send(source, flow(source)));
            self.run(ms(50));
        }
        self.land();
        packets
    }

    /// A frame of data takes no time.
    fn transmit(&mut self, sender: usize, flow: Flow, Frame { packet, to }: Frame) {
        self.hosts[sender].data_frames += 1;
        self.report_counters(sender, flow);
        let arrival = Arrival {
            from: link(sender),
            is_unicast: to.is_some(),
        };
        for node in self.hearers(sender, to) {
            let (is_first, surprise) = self.with_path(node, flow, |path, outside| {
                path.receive(flow, packet, arrival, outside)
            });
            self.hosts[node].received += usize::from(is_first);
            if let Some(surprise) = surprise.filter(|_| self.is_running(node)) {
                self.tell(node, Event::Surprise(flow, surprise));
            }
            self.report_counters(node, flow);
        }
    }

    fn report_counters(&mut self, node: usize, flow: Flow) {
        if self.is_running(node) {
            let mut counters = FlowCounters::default();
            self.hosts[node]
                .path
                .read_counters(flow, |_| true, &mut counters);
            self.tell(node, Event::Counters(flow, &counters));
            while let Some((family, totals)) = self.hosts[node].path.frames.take_broadcasts() {
                self.tell(node, Event::Broadcasts(WLAN, family, totals));
            }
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
            let policy = host.settings.policy(GROUP);
            let rule = (host.path.rules).for_relay(flow(source), &policy, &host.settings);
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
