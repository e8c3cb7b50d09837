//! Nodes on lossy links, in virtual time.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::time::Duration;

use super::account::{Count, Fault, Flow, Neighbor, Profile};
use super::map::Map;
use super::topology::{State, Topology};
use super::*;
use crate::cli::map_table;
use crate::protocol::InterfaceId;
use crate::wire::diagnostic::{Piece, PieceId, Question};
use crate::wire::rfc5444::packet_header;
use crate::wire::tests::seeded;

fn address(node: usize) -> IpAddr {
    [10, 0, 0, node as u8 + 1].into()
}

fn link(node: usize) -> Link {
    Link {
        interface: InterfaceId(0),
        address: address(node),
    }
}

fn grid(columns: usize, rows: usize) -> Vec<(usize, usize)> {
    let across = (0..columns * rows).filter(|node| node % columns + 1 < columns);
    let down = (0..columns * (rows - 1)).map(|node| (node, node + columns));
    across.map(|node| (node, node + 1)).chain(down).collect()
}

struct Net {
    nodes: Vec<Diagnostics>,
    /// Who hears each node.
    hearers: Vec<Vec<usize>>,
    loss: f64,
    rng: ChaCha8Rng,
    now: Time,
    messages: usize,
    finished: Option<(Time, BTreeMap<Token, Account>)>,
}

impl Net {
    fn new(nodes: usize, pairs: &[(usize, usize)], loss: f64, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut hearers = vec![Vec::new(); nodes];
        for &(a, b) in pairs {
            hearers[a].push(b);
            hearers[b].push(a);
        }
        let nodes = Vec::from_iter((0..nodes).map(|_| Diagnostics::new(rng.random())));
        Self {
            nodes,
            hearers,
            loss,
            rng,
            now: Time(1),
            messages: 0,
            finished: None,
        }
    }

    fn run(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        let next = |nodes: &[Diagnostics]| {
            let deadlines = (0..nodes.len()).filter_map(|n| Some((nodes[n].next_deadline()?, n)));
            deadlines.min().filter(|&(at, _)| at <= end)
        };
        while let Some((at, node)) = next(&self.nodes) {
            self.now = self.now.max(at);
            for messages in self.nodes[node].handle_timer(self.now).into_values() {
                self.broadcast(node, &messages);
            }
            while let Some(task) = self.nodes[node].surveys.poll_task() {
                self.carry_out(node, task);
            }
        }
        self.now = end;
    }

    fn broadcast(&mut self, from: usize, messages: &[Diagnostic]) {
        self.messages += messages.len();
        for &to in &self.hearers[from] {
            if !self.rng.random_bool(self.loss) {
                for message in messages {
                    self.nodes[to].handle_message(self.now, link(from), message.clone());
                }
            }
        }
    }

    fn carry_out(&mut self, node: usize, task: Task) {
        match task {
            Task::Begin(..) => {}
            Task::Answer(survey, _) => {
                let neighbors =
                    self.nodes[node]
                        .surveys
                        .peers(survey)
                        .map(|(token, peer)| Neighbor {
                            token: Some(token),
                            flags: if peer.declines { Neighbor::DECLINES } else { 0 },
                            address: peer.links[0].address,
                            ..stranger(0)
                        });
                let account = Account {
                    neighbors: neighbors.collect(),
                    ..account(node)
                };
                self.nodes[node].answer(self.now, survey, account);
            }
            Task::Finish(_, _, accounts) => self.finished = Some((self.now, accounts)),
        }
    }

    /// The map from node 0, and how long it took.
    fn map(&mut self) -> (Map, Duration) {
        let began = self.now;
        self.nodes[0].ask(began, Topic::Map).unwrap();
        self.run(10_000);
        assert!(self.nodes.iter().all(|node| node.next_deadline().is_none()));
        let (at, accounts) = self.finished.take().unwrap();
        (
            Map::new(&Topology::new(self.nodes[0].token(), &accounts)),
            at - began,
        )
    }
}

fn account(node: usize) -> Account {
    Account {
        addresses: vec![address(node)],
        ..Account::default()
    }
}

fn stranger(node: usize) -> Neighbor {
    Neighbor {
        address: address(node),
        token: None,
        signal_dbm: None,
        loss_percent: None,
        loss_to_percent: None,
        flags: 0,
    }
}

fn answered(map: &Map) -> usize {
    let nodes = map.nodes.iter();
    nodes
        .filter(|node| node.properties.state == State::Answered)
        .count()
}

#[test]
fn a_hundred_nodes_answer_within_five_seconds_though_a_tenth_of_the_packets_is_lost() {
    let crowd = Vec::from_iter((0..100).flat_map(|a| (0..a).map(move |b| (a, b))));
    for pairs in [grid(10, 10), grid(50, 2), crowd] {
        for seed in 0..5 {
            let (map, took) = Net::new(100, &pairs, 0.1, seed).map();
            assert_eq!(
                (answered(&map), map.links.len()),
                (100, pairs.len()),
                "seed {seed}"
            );
            assert!(took < Duration::from_secs(5), "{took:?}");
        }
    }
}

#[test]
fn an_answer_goes_round_a_one_way_link_and_through_a_node_that_declines() {
    let mut net = Net::new(4, &grid(4, 1), 0.0, 0);
    net.hearers[0].push(3);
    net.nodes[1].surveys.declines = true;
    let states = net
        .map()
        .0
        .nodes
        .into_iter()
        .map(|node| (node.id, node.properties.state));
    let expected = [
        (0, State::Answered),
        (2, State::Answered),
        (3, State::Answered),
        (1, State::Silent),
    ];
    assert_eq!(
        Vec::from_iter(states),
        expected.map(|(node, state)| (address(node).to_string(), state))
    );
}

#[test]
fn made_up_questions_are_answered_only_once_a_second() {
    let mut net = Net::new(3, &grid(3, 1), 0.0, 0);
    for survey in 0..2000 {
        let question = Question {
            survey,
            topic: Topic::Map,
            sender: 7,
            parent: None,
            depth: 0,
            declines: false,
        };
        net.nodes[0].handle_message(net.now, link(9), Diagnostic::Question(question));
        net.run(10);
    }
    assert_eq!(2000 - net.nodes[0].surveys.refused, 26);
    assert!(net.messages < 26 * 300, "{}", net.messages);
}

#[test]
fn a_survey_brings_a_node_a_bounded_amount() {
    let mut net = Net::new(2, &grid(2, 1), 0.0, 0);
    let survey = net.nodes[0].ask(net.now, Topic::Map).unwrap();
    net.run(100);
    let to = net.nodes[1].token();
    for author in 0..5000 {
        let (id, contents) = (
            PieceId {
                author,
                index: 0,
                hops: 1,
            },
            vec![0; Piece::MAX_OCTETS],
        );
        let piece = Piece {
            survey,
            to,
            id,
            count: 1,
            contents,
        };
        net.nodes[1].handle_message(net.now, link(9), Diagnostic::Piece(piece));
    }
    net.run(10_000);
    assert!((500..800).contains(&net.messages), "{}", net.messages);
}

#[test]
fn a_node_that_asks_without_pause_is_never_refused_by_the_others() {
    let mut net = Net::new(3, &grid(3, 1), 0.0, 0);
    let mut asked = 0;
    for _ in 0..600 {
        asked += u32::from(net.nodes[0].ask(net.now, Topic::Map).is_some());
        net.run(100);
    }
    assert!((40..45).contains(&asked), "{asked}");
    assert!(net.nodes.iter().all(|node| node.surveys.refused == 0));
}

#[test]
fn a_long_account_is_cut_to_fit_and_a_name_keeps_only_its_text() {
    let listens_to = Vec::from_iter((0..5000).map(|n| IpAddr::from([0xff15, 0, 0, 0, 0, 0, 0, n])));
    let long = Account {
        name: "é\x1b[2J\n\u{202e}".repeat(100),
        neighbors: vec![stranger(1); 10],
        profile: Some(Profile {
            listens_to,
            ..Profile::default()
        }),
        ..account(0)
    };
    let bytes = long.encode_to_fit();
    assert!(bytes.len() <= Piece::MAX_COUNT * Piece::MAX_OCTETS);
    let short = Account::decode_plain(&bytes).unwrap();
    assert!(short.is_cut && short.neighbors.len() == 10);
    assert!(
        short.name.starts_with("é\u{fffd}[2J\u{fffd}\u{fffd}é") && short.name.chars().count() == 64
    );
}

#[test]
fn a_table_has_each_direction_from_the_end_that_knows_it() {
    let entry = |node: usize, losses: [Option<u8>; 2], flags| Neighbor {
        token: Some(node as u32),
        loss_percent: losses[0],
        loss_to_percent: losses[1],
        flags,
        ..stranger(node)
    };
    // Node 1 lost every copy of the question from node 0. Nodes 2, 3 and 4 do not answer.
    let own = vec![
        entry(1, [Some(10), Some(50)], 0),
        entry(2, [Some(20), Some(30)], Neighbor::IS_UNSURE),
        entry(3, [Some(40), None], Neighbor::DOES_NOT_HEAR_US),
        entry(4, [Some(5), None], 0),
    ];
    let lossy = Neighbor {
        token: None,
        signal_dbm: Some(-80),
        ..entry(0, [Some(60), Some(0)], 0)
    };
    let accounts = [(0, own), (1, vec![lossy])].map(|(node, neighbors)| {
        let account = account(node);
        (
            node as u32,
            Account {
                neighbors,
                ..account
            },
        )
    });
    let map = Map::new(&Topology::new(0, &accounts.into()));
    let table = map_table::render(&map).replace("10.0.0.", "");
    let expected = [
        "from to delivery signal_dbm signal_sd note",
        "1 2 0.40 -80  ",
        "2 1 0.90   ",
        "1 3 0.70   unsure",
        "3 1 0.80   unsure",
        "1 4 0.00   ",
        "4 1 0.60   ",
        "1 5 0.95   assumed",
        "5 1 0.95   ",
    ];
    assert_eq!(Vec::from_iter(table.replace('\t', " ").lines()), expected);
    assert!(map_table::caveat(&map).unwrap().contains("1 direction,"));
}

#[test]
fn releases_with_and_without_the_loss_toward_a_neighbour_read_each_others_entries() {
    #[derive(Debug, PartialEq, minicbor::Encode, minicbor::Decode)]
    struct Older(
        #[n(0)] IpAddr,
        #[n(1)] Option<u32>,
        #[n(2)] Option<i8>,
        #[n(3)] Option<u8>,
        #[n(4)] u8,
    );
    let older = || Older(address(1), None, None, None, 0);
    let newer = Neighbor {
        loss_to_percent: Some(25),
        ..stranger(1)
    };
    let bytes = minicbor::to_vec([&newer, &newer]).unwrap();
    assert_eq!(
        minicbor::decode::<[Older; 2]>(&bytes).unwrap(),
        [older(), older()]
    );
    let bytes = minicbor::to_vec(older()).unwrap();
    assert_eq!(minicbor::decode::<Neighbor>(&bytes).unwrap(), stranger(1));
}

#[test]
fn a_node_is_alone_soon_after_its_last_neighbor_stops_answering() {
    let mut net = Net::new(3, &[(0, 1), (0, 2)], 0.0, 0);
    net.nodes[0].pinger.set_wanted(net.now, true);
    net.run(10_000);
    assert!(net.messages < 25, "{}", net.messages);
    for (hearers, is_alone) in [
        (vec![1], false),
        (vec![2], false),
        (vec![], true),
        (vec![1], false),
    ] {
        net.hearers[0] = hearers;
        net.run(2300);
        assert_eq!(net.nodes[0].pinger.is_alone(|| true), is_alone);
    }
}

#[test]
fn word_of_a_clash_crosses_the_mesh_once_and_is_forgotten() {
    let mut net = Net::new(9, &grid(3, 3), 0.0, 0);
    let knowing = |net: &Net| {
        net.nodes
            .iter()
            .flat_map(|node| node.clashes.addresses(net.now))
            .count()
    };
    for expected in [0, 0, 0, 9, 9] {
        net.nodes[0].note_claim(net.now, address(5));
        net.run(500);
        assert_eq!(knowing(&net), expected);
    }
    net.run(30_000);
    assert_eq!((knowing(&net), net.messages), (0, 9));
}

/// Few addresses and tokens, so that accounts refer to each other and contradict each other.
fn any_account() -> impl Strategy<Value = Account> {
    use super::account::Health;
    use crate::history::Cause;
    use proptest::collection::vec;
    use proptest::option::of;
    let address = || (0..5usize).prop_map(address);
    let count = || {
        prop_oneof![0..9u64, Just(u64::MAX)].prop_map(|total| Count {
            total,
            recent: total / 2,
        })
    };
    let neighbor = (
        address(),
        of(0..6u32),
        any::<(Option<i8>, Option<u8>, Option<u8>, u8)>(),
    )
        .prop_map(
            |(address, token, (signal_dbm, loss_percent, loss_to_percent, flags))| Neighbor {
                address,
                token,
                signal_dbm,
                loss_percent,
                loss_to_percent,
                flags,
            },
        );
    let flow = (
        address(),
        count(),
        count(),
        vec((0..4u16, count()), 0..3),
        any::<(bool, Option<u32>, Option<u8>)>(),
    );
    let flow = flow.prop_map(
        |(source, received, sent, copies, (starts_here, age_ms, ttl))| Flow {
            source,
            starts_here,
            repairs: ttl.map(|_| (received.total, sent.total)),
            health: age_ms.map(|bits| Health {
                missing: bits as u16,
                dropped: (bits >> 16) as u16,
                suffers: ttl,
                cause: Cause::ALL.get(bits as usize % 12).copied(),
            }),
            received,
            sent,
            copies,
            age_ms,
            ttl,
        },
    );
    let text = || "(<script|\x1b|\"|a){0,3}";
    let fault = (text(), of(address())).prop_map(|(text, source)| Fault {
        code: text.clone(),
        cure: text.clone(),
        text,
        source,
    });
    let position = of(prop_oneof![any::<(i32, i32)>(), (0..3, 0..3)]);
    let profile = (text(), position).prop_map(|(version, position)| Profile {
        version,
        position,
        ..Profile::default()
    });
    let parts = (
        vec(address(), 1..3),
        text(),
        vec(neighbor, 0..4),
        of(profile),
        vec(flow, 0..3),
        vec(fault, 0..2),
    );
    parts.prop_map(
        |(addresses, name, neighbors, profile, flows, faults)| Account {
            addresses,
            name,
            neighbors,
            is_cut: false,
            recalled_s: faults.first().map(|_| 60),
            profile,
            flows,
            faults,
        },
    )
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_accounts_make_a_map_a_page_and_a_trace(accounts in proptest::collection::vec(any_account(), 0..6)) {
        let encoded = accounts.iter().map(|account| minicbor::to_vec(account).unwrap());
        hostile::accounts(&Vec::from_iter(encoded.flatten()));
    }

    #[test]
    fn an_altered_answer_harms_nothing(account in any_account(), place in any::<usize>(), octet in any::<u8>()) {
        let (id, contents) = (PieceId { author: 1, index: 0, hops: 1 }, account.encode_to_fit());
        let piece = Diagnostic::Piece(Piece { survey: 0, to: 0, id, count: 1, contents });
        let mut packet = [packet_header(&[]), piece.write(address(0))].concat();
        let length = packet.len();
        packet[place % length] = octet;
        hostile::messages(&packet);
    }
}
