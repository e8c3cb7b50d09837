//! Plays one random trace of rules and packets through the kernel's program and through the model that
//! the simulator runs, and compares what they do with each packet.
//!
//! Each round is a new flow. A wait is none or `LONG`, and a limit is free or spent by one packet, so
//! that no decision turns on how fast the test runs. `ODMRPD_SEED` chooses another trace.

use std::collections::VecDeque;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::wire::{Radio, Seen, packet_lengths};
use super::*;
use crate::model::{self, Arrival, Model, Outside, Packet, Task};
use crate::protocol::{FlowCounters, Place, Resend, Span, Surprise};

const ROUNDS: u8 = 60;
/// The budget of all flows stays spent, so only the last rounds have one.
const ROUNDS_WITH_TOTAL: u8 = 6;
const PHASES: usize = 3;
/// The nodes 0, 2 and 3 are neighbours whose hardware addresses are known, and node 4 is a stranger.
const SENDERS: [usize; 4] = [0, 2, 3, 4];
/// The third part of a group's address chooses among these.
const POLICIES: [&str; 5] = [
    "rate-limit = '8b/s'",
    "flood = true",
    "deny = true",
    "ttl = 5",
    "repair = false",
];

/// The model's surroundings, on a clock of its own.
struct Clock {
    now: Time,
    settings: Settings,
    known: Vec<Link>,
    tasks: VecDeque<(Time, Task)>,
}

impl Outside for Clock {
    fn now(&self) -> Time {
        self.now
    }

    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn jitter(&mut self, _: Duration) -> Duration {
        Duration::ZERO
    }

    fn knows(&self, link: Link) -> bool {
        self.known.contains(&link)
    }

    fn schedule(&mut self, at: Time, task: Task) {
        let place = self.tasks.partition_point(|(other, _)| *other <= at);
        self.tasks.insert(place, (at, task));
    }
}

struct Duel<'a, 'b> {
    bench: &'a mut Bench<'b>,
    radio: Radio<'b>,
    model: Model,
    clock: Clock,
    rng: ChaCha8Rng,
    /// What each has sent of this round's flow, and whether each has told that it started. The kernel is first.
    sent: [Vec<Seen>; 2],
    has_started: [bool; 2],
    /// The datagrams that each has reported as out of turn, and whether they were the flow's first.
    surprises: [Vec<(u16, bool)>; 2],
    /// The round so far, for a failure's message.
    story: Vec<String>,
}

fn group(family: Family, policy: u8, round: u8) -> IpAddr {
    match family {
        Family::V4 => [239, 7, policy, round].into(),
        Family::V6 => [0xff15, 0, 0, 0, 0, 7, policy.into(), round.into()].into(),
    }
}

fn summary(surprise: &Surprise) -> (u16, bool) {
    (surprise.packet.from.number(), surprise.expected.is_none())
}

fn settings(family: Family) -> Settings {
    let prefix = if family == Family::V4 { 24 } else { 112 };
    let tables = (0..).zip(POLICIES).map(|(number, policy)| {
        format!(
            "[[group]]\nrange = '{}/{prefix}'\n{policy}\n",
            group(family, number, 0)
        )
    });
    let text = format!(
        "variant = 'adaptive'\ndata-jitter = '0s'\nlimits.held-packets = {BATCH}\n{}",
        String::from_iter(tables)
    );
    let document = crate::config::Document::new("test".as_ref(), text);
    crate::config::Bundle::parse::<toml::Table>(vec![document], &[])
        .unwrap()
        .2
}

impl Duel<'_, '_> {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    fn any_set(&mut self) -> NeighborSet {
        NeighborSet(self.rng.random::<u64>()) & slots(&[0, 2, 3, 4])
    }

    fn any_rule(&mut self, gates: &[Gate]) -> Option<Forwarding> {
        let interfaces = self.pick(&[
            InterfaceSet::ALL,
            InterfaceSet::ALL,
            InterfaceSet::ALL,
            InterfaceSet::NONE,
        ]);
        let mut rule = Forwarding::broadcast(self.pick(gates), interfaces, Duration::ZERO);
        match self.rng.random_range(0..8) {
            0 | 1 => return None,
            2 => {}
            3 => {
                rule.unicast = Vec::from_iter(
                    self.pick(&[&[2][..], &[3, 2, 3], &[2, 4]])
                        .iter()
                        .map(|&node| self.bench.link(node)),
                )
            }
            kind => {
                rule.second_look = Some(self.any_set() | self.any_set());
                rule.unicast.extend((kind == 4).then(|| self.bench.link(3)));
            }
        }
        Some(rule)
    }

    fn any_backbone(&mut self, round: u8) -> Backbone {
        let mut senders = Vec::new();
        for node in [0, 2, 3] {
            let (quarter, half, whole) = (
                self.any_set().0,
                self.any_set().0,
                (self.any_set() & self.any_set()).0,
            );
            senders.push(Sender {
                link: self.bench.link(node.into()),
                own: slots(&[node]),
                reach: Coverage {
                    quarter,
                    half,
                    whole,
                },
                wait: self.pick(&[NO_WAIT, NO_WAIT, LONG]),
            });
        }
        let has_total = round >= ROUNDS - ROUNDS_WITH_TOTAL;
        let budget = Budget {
            overhead: 50,
            flow_cost: self.pick(&[0, 0, RUINOUS]),
            total_cost: if has_total { RUINOUS } else { 0 },
        };
        Backbone {
            senders,
            budget,
            ..backbone(NO_WAIT)
        }
    }

    fn play_round(&mut self, round: u8) -> Result {
        let family = self.bench.family();
        let policy = self.pick(&[0, 0, 1, 2, 3, 4, 9, 9, 9, 9, 9, 9]);
        let source = self.pick(&[0, 0, 1]);
        let flow = Flow {
            group: group(family, policy, round),
            source: self.bench.link(source).address,
        };
        self.bench.flow = flow;
        let [others, of_group] = [(); 2].map(|()| self.any_rule(&[Gate::Open]));
        self.story = vec![format!("{flow}: others {others:?}, group {of_group:?}")];
        self.bench.path.forward_others(family, others.clone());
        self.bench.path.forward_group(flow.group, of_group.clone());
        self.model.rules.others[family as usize] = others;
        self.model.forward_group(flow.group, of_group);
        (self.sent, self.has_started, self.surprises) = Default::default();
        let mut sequence = 0;
        for phase in 0..PHASES {
            let backbone = Some(self.any_backbone(round)).filter(|_| self.rng.random_bool(0.9));
            let rule = self.any_rule(&[Gate::Open, Gate::Open, Gate::Open, Gate::Hold, Gate::Shut]);
            self.story.push(format!("{backbone:?}, {rule:?}"));
            self.bench.path.tick(host::now());
            self.bench.path.set_backbone(family, backbone.clone());
            self.bench.path.forward(flow, rule.clone());
            self.model.rules.backbones[family as usize] = backbone;
            self.model.forward(flow, rule, &mut self.clock);
            // One packet uses up such a share. Only a flow that has sent can have one.
            let limit = Some(crate::protocol::BitRate(8))
                .filter(|_| phase > 0 && self.rng.random_bool(0.3));
            self.story.push(format!("limit {limit:?}"));
            self.bench.path.limit(flow, limit);
            self.model.limit(flow, limit);
            // Without this, new packets come behind those that were held.
            if self.rng.random_bool(0.5) || self.has_nothing_to_drain() {
                self.settle()?;
            }
            for _ in 0..self.rng.random_range(1..10) {
                sequence += 1;
                self.play_datagram(sequence, source == 1)?;
            }
            self.settle()?;
        }
        if source == 0 {
            self.resend_all(sequence)?;
        }
        Ok(())
    }

    /// Both have kept the same packets, and send them again in the same frames.
    fn resend_all(&mut self, last: u32) -> Result {
        let wish = Resend {
            flow: self.bench.flow,
            spans: Vec::from_iter(Span::new(Place::of(2), Place::of(last as u16))),
            since: Time(0),
            most_packets: self.pick(&[3, 100]),
            to: self.bench.link(2),
            is_unicast: self.rng.random(),
        };
        self.story.push(format!("{wish:?}"));
        // However long the round has taken, none is too old.
        let sent = self.bench.path.resend(Time(0), &wish);
        let expected = self.model.resend(&wish, &mut self.clock);
        assert_eq!(sent, expected, "{}", self.story.join("\n"));
        self.settle()
    }

    fn has_nothing_to_drain(&self) -> bool {
        self.clock.tasks.is_empty()
    }

    fn play_datagram(&mut self, sequence: u32, is_local: bool) -> Result {
        let (flow, ttl) = (self.bench.flow, self.pick(&[1, 2, 9, 9, 9, 9]));
        let payload = self.pick(&[100, 100, 1000, 3000]);
        let lengths = packet_lengths(payload, self.bench.family());
        let first = u8::from(lengths.len() > 1);
        let parts = lengths.len() as u16;
        let packets = (first..).zip(lengths).map(|(fragment, length)| Packet {
            stream: 0,
            sequence,
            fragment,
            ttl,
            length,
            parts,
            number: sequence as u16,
        });
        if is_local {
            self.story
                .push(format!("sends {sequence}: {payload} bytes, TTL {ttl}"));
            self.radio.send_datagram(flow, sequence, payload, ttl)?;
        }
        for packet in packets {
            if is_local {
                self.has_started[1] |= self.model.originate(flow, packet, &mut self.clock);
                self.pass_a_moment();
                continue;
            }
            for _ in 0..self.pick(&[0, 1, 1, 1, 1, 2, 2, 3]) {
                let (sender, is_unicast) = (self.pick(&SENDERS), self.rng.random_bool(0.2));
                self.story.push(format!(
                    "hears {packet:?} from {sender}, unicast: {is_unicast}"
                ));
                self.radio
                    .inject(flow, packet, payload, sender, is_unicast)?;
                let from = self.bench.link(sender);
                let arrival = Arrival { from, is_unicast };
                let (_, surprise) = self.model.receive(flow, packet, arrival, &mut self.clock);
                self.surprises[1].extend(surprise.as_ref().map(summary));
                self.pass_a_moment();
            }
        }
        Ok(())
    }

    /// The daemon does nothing meanwhile, so held packets stay.
    fn pass_a_moment(&mut self) {
        let end = self.clock.now + Duration::from_micros(100);
        let is_due = |(at, task): &(Time, Task)| *at <= end && !matches!(task, Task::Drain);
        while let Some(place) = self.clock.tasks.iter().position(is_due) {
            self.take_task(place);
        }
        self.clock.now = end;
    }

    fn take_task(&mut self, place: usize) {
        let (at, task) = self.clock.tasks.remove(place).unwrap();
        self.clock.now = self.clock.now.max(at);
        if let Some(model::Frame { packet, to }) =
            self.model.take(self.bench.flow, task, &mut self.clock)
        {
            let to = to.map(|to| {
                *SENDERS
                    .iter()
                    .find(|&&node| self.bench.link(node) == to)
                    .unwrap()
            });
            self.sent[1].push(Seen {
                sequence: packet.sequence,
                length: packet.length,
                ttl: packet.ttl,
                to,
            });
        }
    }

    /// Lets both finish all that they have begun, and compares them.
    fn settle(&mut self) -> Result {
        while !self.clock.tasks.is_empty() {
            self.take_task(0);
        }
        let (flow, mut expected) = (self.bench.flow, FlowCounters::default());
        self.model.read_counters(flow, |_| true, &mut expected);
        let copies = |counters: &FlowCounters| {
            BTreeMap::from_iter(counters.hops.iter().map(|hop| (hop.link, hop.copies)))
        };
        let all_copies: u64 = copies(&expected).values().sum();
        let finished = wait_until(PATIENCE, || {
            let (path, now, mut news) = (&mut self.bench.path, host::now(), Vec::new());
            path.tick(now);
            let view = self.bench.view();
            let path = &mut self.bench.path;
            let has_all =
                view.counters.packets + view.duplicates >= all_copies.max(expected.packets);
            if !has_all {
                return Ok(false);
            }
            while path.read_news(now, &mut news) {}
            self.has_started[0] |= news.iter().any(|one| matches!(one, News::FlowStarted(_)));
            self.surprises[0].extend(news.iter().filter_map(|one| match one {
                News::Surprise(_, surprise) => Some(summary(surprise)),
                _ => None,
            }));
            path.release(now);
            let is_waiting =
                (path.program.flows.get(&flow.into(), 0)).is_ok_and(|state| state.has_waiters(now));
            let is_draining = path
                .next_release()
                .is_some_and(|at| at - now < Duration::from_secs(1));
            self.sent[0].extend(self.radio.take_sent(flow));
            Ok(!is_waiting && !is_draining && self.sent[0].len() >= self.sent[1].len())
        });
        let story = self.story.join("\n");
        assert_eq!(self.sent[0], self.sent[1], "{story}");
        assert_eq!(self.has_started[0], self.has_started[1], "{story}");
        assert_eq!(self.surprises[0], self.surprises[1], "{story}");
        let counters = self.bench.view().counters;
        expected.hops.retain(|hop| self.clock.knows(hop.link));
        let figures = |one: &FlowCounters| (one.packets, one.bytes, one.enters_here, copies(one));
        assert_eq!(figures(&counters), figures(&expected), "{story}");
        finished
    }

    /// Drops what is still held, which would otherwise grow stale in a later round.
    fn end_round(&mut self) -> Result {
        let shut = Some(Forwarding::broadcast(
            Gate::Shut,
            InterfaceSet::NONE,
            Duration::ZERO,
        ));
        self.bench.path.forward(self.bench.flow, shut.clone());
        self.model.forward(self.bench.flow, shut, &mut self.clock);
        self.settle()?;
        for link in self.clock.known.clone() {
            self.bench.path.heard(host::now(), link, &[0]);
            assert_eq!(
                self.bench.path.frames(link),
                Some(self.model.frames.of(link)),
                "{}",
                self.story.join("\n")
            );
        }
        Ok(())
    }
}

fn duel(bench: &mut Bench) -> Result {
    let settings = settings(bench.family());
    bench.path.configure(&settings);
    let known = Result::<Vec<_>>::from_iter([0, 2, 3].map(|node| bench.meet(node)))?;
    assert!(known.iter().all(|link| bench.path.frames(*link).is_some()));
    let seed =
        std::env::var("ODMRPD_SEED").map_or(bench.family() as u64, |seed| seed.parse().unwrap());
    let mut duel = Duel {
        radio: Radio::open(bench.mesh)?,
        bench,
        model: Model::default(),
        clock: Clock {
            now: Time(1),
            settings,
            known,
            tasks: VecDeque::new(),
        },
        rng: ChaCha8Rng::seed_from_u64(seed),
        sent: Default::default(),
        has_started: [false; 2],
        surprises: Default::default(),
        story: Vec::new(),
    };
    let mut frames = 0;
    for round in 0..ROUNDS {
        duel.play_round(round)?;
        duel.end_round()?;
        frames += duel.sent[0].len();
    }
    assert!(frames > 3 * usize::from(ROUNDS), "{frames}");
    let counters = duel.bench.path.counters();
    assert_eq!(
        counters.hold_overflow + counters.hold_dropped,
        duel.model.held_drops
    );
    Ok(())
}

#[test]
fn the_kernel_and_the_model_agree_on_a_random_trace_of_ipv4() -> Result {
    require!();
    on_mesh(star(), GROUP_V4, ForwarderChoice::Tc, duel)
}

#[test]
fn the_kernel_and_the_model_agree_on_a_random_trace_of_ipv6() -> Result {
    require!();
    on_mesh(star(), GROUP_V6, ForwarderChoice::Tc, duel)
}
