//! Three routers in a line, put through arbitrary steps: for the property test and the fuzzer.
//!
//! They talk to each other between steps, so that bad packets meet real routes and trees.
//! Whatever they are given, they must send well-formed packets, keep their limits and come to rest.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::protocol::*;
use crate::wire::Message;
use crate::wire::rfc5444::Packet;
use crate::wire::seal::Key;

const NODES: usize = 3;
const MTU: usize = 1280;
const LIMIT: usize = 4;
/// No sound step comes near so many timers and packets at one instant.
const STORM: usize = 10_000;

/// Each number is taken modulo what there is to choose from.
#[derive(Debug, Clone)]
pub enum Step {
    /// (receiver, sender, bytes)
    Packet(u8, u8, Vec<u8>),
    /// (receiver, age, offset, octet): a packet that a router sent, with one octet changed.
    Tamper(u8, u8, u8, u8),
    /// (node, kind, value): something that a host tells its router.
    Event(u8, u8, u8),
    /// The square of this, in quarters of a millisecond.
    Wait(u8),
}

pub struct LineOfThree {
    now: Time,
    v6: bool,
    routers: [Router; NODES],
    /// The flows that have a rule, by node.
    rules: BTreeSet<(usize, Flow)>,
    counters: BTreeMap<Flow, u64>,
    deaf: [bool; NODES],
    in_flight: VecDeque<(usize, Vec<u8>)>,
    sent: VecDeque<(usize, Vec<u8>)>,
}

fn settings(variant: Variant) -> Settings {
    let mut settings = Settings::of(variant);
    (settings.limits.neighbors, settings.limits.flows) = (LIMIT, LIMIT);
    settings
}

impl LineOfThree {
    /// Node 0 streams to node 2 before the first step. `keyed` routers still take unsealed packets.
    pub fn new(variant: Variant, v6: bool, keyed: bool) -> Self {
        let mut line = Self {
            now: Time(1),
            v6,
            routers: std::array::from_fn(|n| Router::new(settings(variant), [n as u8; 32])),
            rules: BTreeSet::new(),
            counters: BTreeMap::new(),
            deaf: [false; NODES],
            in_flight: VecDeque::new(),
            sent: VecDeque::new(),
        };
        for node in 0..NODES {
            line.routers[node].set_keys(&Keyring {
                keys: Vec::from_iter(keyed.then(|| Key::new(&[1; 32]))),
                accept_unauthenticated: true,
            });
            line.bring_up(node, 0);
        }
        line.event(2, 0, 0);
        for _ in 0..2 {
            line.wait(Duration::from_millis(600));
            line.event(0, 2, 0);
        }
        line
    }

    pub fn take(&mut self, step: Step) {
        let node = |number: u8| usize::from(number) % NODES;
        match step {
            Step::Packet(to, from, bytes) => self.hear(node(to), usize::from(from % 6), &bytes),
            Step::Tamper(to, age, offset, octet) => {
                let index = usize::from(age) % self.sent.len().max(1);
                if let Some((from, mut bytes)) = self.sent.get(index).cloned() {
                    let offset = usize::from(offset) % bytes.len();
                    bytes[offset] = octet;
                    self.hear(node(to), from, &bytes);
                }
            }
            Step::Event(number, kind, value) => self.event(node(number), kind, value),
            Step::Wait(root) => self.wait(Duration::from_micros(250 * u64::from(root).pow(2))),
        }
        self.wait(Duration::ZERO);
        for router in &self.routers {
            let snapshot = router.snapshot(self.now);
            assert!(snapshot.neighbors.len() <= LIMIT && snapshot.trees.len() <= LIMIT);
            // A shared tree's senders have a limit of their own.
            assert!(snapshot.routes.len() <= 2 * LIMIT);
        }
    }

    /// With no listener, sender or neighbour left, every route and rule must go.
    pub fn finish(mut self) {
        self.deaf = [true; NODES];
        for node in 0..NODES {
            self.bring_up(node, 0);
            (0..2).for_each(|group| self.event(node, 1, group));
            self.tell(
                node,
                Event::InterfaceDown {
                    id: InterfaceId(1),
                    family: self.family(),
                },
            );
        }
        // A message can ask for up to 11 minutes. Long strides keep the Hellos in them few, and
        // there are more of them than a failing search has steps.
        for _ in 0..40 {
            self.now = self.now + Duration::from_secs(700);
            self.wait(Duration::ZERO);
        }
        for router in &self.routers {
            let left = router.snapshot(self.now);
            let empty = left.neighbors.is_empty()
                && left.repairs.is_empty()
                && left.routes.is_empty()
                && left.trees.is_empty();
            assert!(empty, "{left:?}");
        }
        assert_eq!(self.rules, BTreeSet::new());
    }

    fn event(&mut self, node: usize, kind: u8, value: u8) {
        let (group, share) = (self.group(value), f64::from(value) / 255.0);
        let rate = (value % 8 != 7).then(|| BitRate(u64::from(value).pow(4)));
        match kind % 10 {
            kind @ (0 | 1) => {
                let filter = (kind == 0).then_some(SourceFilter::ANY);
                self.tell(node, Event::Membership { group, filter });
            }
            2 | 3 => self.send(node, value),
            4 => self.deaf[node] ^= true,
            5 => {
                let readings = HostReadings {
                    battery: Some(share),
                    speed: Some(value.into()),
                    bit_rate: rate,
                    channel_busy: Some(1.0 - share),
                };
                self.tell(node, Event::Readings(readings));
            }
            6 => {
                let (signal, bit_rate) = (Some(Dbm(value as i8)), rate);
                let link = self.link(usize::from(kind / 10) % NODES);
                self.tell(
                    node,
                    Event::LinkReading(link, LinkReading { signal, bit_rate }),
                );
            }
            7 => self.bring_up(node, value % 2),
            8 => {
                let (id, family) = (InterfaceId(value % 2), self.family());
                self.tell(node, Event::InterfaceDown { id, family });
            }
            _ => {
                let variant = Variant::ALL[usize::from(value) % Variant::ALL.len()];
                self.routers[node].reconfigure(self.now, settings(variant));
                self.obey(node);
            }
        }
    }

    /// Data from `source`, which every node that is not deaf gets from the next one toward it.
    fn send(&mut self, source: usize, value: u8) {
        let flow = Flow {
            group: self.group(value),
            source: self.address(source),
        };
        if !self.rules.contains(&(source, flow)) {
            self.tell(source, Event::FlowStarted(flow));
        }
        let packets = self.counters.entry(flow).or_default();
        let before = *packets;
        // The data path starts again when it has forgotten a flow.
        *packets = if value == u8::MAX { 0 } else { *packets } + 1 + u64::from(value / 2);
        let packets = *packets;
        for node in 0..NODES {
            let hop = HopCounters {
                link: self.link(if node < source {
                    node + 1
                } else {
                    node.max(1) - 1
                }),
                copies: packets,
                last_copy: self.now,
            };
            let counters = FlowCounters {
                packets,
                bytes: if value % 4 < 2 { 540 } else { 1400 } * packets,
                last_packet: self.now,
                enters_here: node == source,
                next: Some(Place::of(packets as u16)),
                next_count: Some(packets as u16),
                dropped: packets * u64::from(value % 4) / 4,
                dscp: value % 64,
                hops: Vec::from_iter((node != source).then_some(hop)),
            };
            // Leaps forward and back, as after losses, repairs and a new count.
            let surprise = Surprise {
                packet: Span {
                    from: Place::of(packets as u16)
                        .plus(-i32::from(value) * i32::from(value % 3) * 999 - 1),
                    to: Place::of(packets as u16)
                        .plus(-i32::from(value) * i32::from(value % 3) * 999),
                },
                expected: (!value.is_multiple_of(5)).then(|| Place::of(before as u16)),
                from: Some(hop.link),
                is_late: value % 7 == 6,
                is_relayed: value % 7 < 5,
            };
            if node != source && !self.deaf[node] && value > 1 {
                self.tell(node, Event::Surprise(flow, surprise));
            }
            if node == source || !self.deaf[node] {
                self.tell(node, Event::Counters(flow, &counters));
                let totals = [packets as u32, value.into()];
                self.tell(
                    node,
                    Event::Broadcasts(InterfaceId(0), self.family(), totals),
                );
            }
        }
    }

    fn bring_up(&mut self, node: usize, id: u8) {
        let identity = self.address(node);
        let up = Event::InterfaceUp {
            id: InterfaceId(id),
            address: self.address(node + 8 * usize::from(id)),
            identity,
            mtu: MTU,
            is_wireless: id == 0,
        };
        self.tell(node, up);
    }

    fn wait(&mut self, span: Duration) {
        let (end, mut at_once) = (self.now + span, 0);
        loop {
            at_once += 1;
            assert!(at_once < STORM, "time stands still");
            let timers = (0..NODES).filter_map(|n| Some((self.routers[n].next_deadline()?, n)));
            let timer = timers.min().filter(|&(at, _)| at <= end);
            if let Some((from, bytes)) = self.in_flight.pop_front() {
                for to in 0..NODES {
                    if to.abs_diff(from) == 1 && !self.deaf[to] {
                        self.hear(to, from, &bytes);
                    }
                }
            } else if let Some((at, node)) = timer {
                if at > self.now {
                    (self.now, at_once) = (at, 0);
                }
                self.tell(node, Event::Timer);
            } else {
                return self.now = end;
            }
        }
    }

    fn hear(&mut self, to: usize, from: usize, bytes: &[u8]) {
        let from = self.link(from);
        self.tell(to, Event::Datagram { from, bytes });
    }

    fn tell(&mut self, node: usize, event: Event<'_>) {
        self.routers[node].handle(self.now, event);
        self.obey(node);
    }

    fn obey(&mut self, node: usize) {
        while let Some(action) = self.routers[node].poll_action() {
            let (flow, rule) = match action {
                Action::Limit(_, rate) => {
                    assert!(rate.is_none_or(|rate| rate.0 > 0), "a flow is stopped");
                    continue;
                }
                Action::Send {
                    interface, bytes, ..
                }
                | Action::SendTo(Link { interface, .. }, bytes) => {
                    check_packet(&bytes);
                    if interface == InterfaceId(0) {
                        self.sent.push_front((node, bytes.clone()));
                        self.sent.truncate(64);
                        self.in_flight.push_back((node, bytes));
                    }
                    continue;
                }
                Action::CountFrames(link) => {
                    // Totals that jump about, as those of a data path that has started afresh.
                    let total = (self.now.0 % 1000) as u32;
                    let frames = LinkFrames {
                        broadcasts: [total, total / 2],
                        unicasts_received: total,
                        unicasts_sent: 2 * total,
                    };
                    self.routers[node].handle(self.now, Event::Frames(link, frames));
                    continue;
                }
                Action::Resend(Resend {
                    flow,
                    to,
                    most_packets,
                    ..
                }) => {
                    let packets = most_packets.min(3) as u64;
                    let resent = Event::Resent {
                        flow,
                        to,
                        packets,
                        bytes: 540 * packets,
                    };
                    self.routers[node].handle(self.now, resent);
                    continue;
                }
                Action::Notice(_)
                | Action::Diagnostic(..)
                | Action::RivalSource(_)
                | Action::ForwardOthers(..)
                | Action::Backbone(..) => continue,
                Action::Forward(flow, rule) => (flow, rule),
                Action::ForwardGroup(group, rule) => (
                    Flow {
                        group,
                        source: group,
                    },
                    rule,
                ),
            };
            assert!(is_routable_group(flow.group), "a rule for {flow}");
            match rule {
                Some(rule) => {
                    assert!(rule.unicast.len() <= Forwarding::MAX_UNICAST);
                    self.rules.insert((node, flow))
                }
                None => self.rules.remove(&(node, flow)),
            };
        }
    }

    /// As the strategies of `wire::tests` draw them.
    fn address(&self, node: usize) -> IpAddr {
        match self.v6 {
            true => [0xfd00, 0, 0, 0, 0, 0, 0, node as u16 + 1].into(),
            false => [10, 0, 0, node as u8 + 1].into(),
        }
    }

    fn group(&self, number: u8) -> IpAddr {
        match self.v6 {
            true => [0xff15, 0, 0, 0, 0, 0, 0, u16::from(number % 2) + 1].into(),
            false => [239, 1, 1, number % 2 + 1].into(),
        }
    }

    fn link(&self, node: usize) -> Link {
        Link {
            interface: InterfaceId(0),
            address: self.address(node),
        }
    }

    fn family(&self) -> Family {
        Family::of(self.address(0))
    }
}

fn check_packet(bytes: &[u8]) {
    assert!(bytes.len() + 48 <= MTU, "a packet of {}", bytes.len());
    for envelope in Packet::read(bytes).expect("a packet").envelopes() {
        let message = envelope.and_then(|envelope| Message::read(&envelope));
        assert!(matches!(message, Ok(Some(_))), "{message:?} in {bytes:?}");
    }
}
