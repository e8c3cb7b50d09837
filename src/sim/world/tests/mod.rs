//! Stories of the data path and the radio. They set `Forwarding` as a router would, or flood.

mod links;
mod trees;

use std::path::Path;

use super::packet::{fragment_lengths, link};
use super::*;
use crate::config::Document;
use crate::protocol::{Forwarding, Gate, InterfaceSet, Variant};
use crate::sim::{MILLISECOND, ScenarioFile};

const LINE: &str = "[[0, 0], [200, 0], [400, 0]]";

/// Node 0 floods 100 packets from 1 s to 11 s, and node 1 listens, unless `changes` say otherwise.
fn setup(positions: &str, changes: &[&str]) -> Setup {
    setup_with(&format!("mobility.positions = {positions}"), changes)
}

/// `nodes` is the line of the scenario that says who hears whom.
fn setup_with(nodes: &str, changes: &[&str]) -> Setup {
    let text = format!(
        "duration = '12s'\n{nodes}\n\
         [[flow]]\ngroup = '239.1.1.1'\nsource = 0\nmembers = [1]\nrate = 10\npayload = 512"
    );
    let path = Path::new("story.toml");
    let file = ScenarioFile::new(path, Document::new(path, text)).unwrap();
    let changes: Vec<_> = changes.iter().map(|c| c.parse().unwrap()).collect();
    file.setup(Some("flood"), &changes).unwrap()
}

fn run(positions: &str, changes: &[&str]) -> Results {
    World::new(&setup(positions, changes), 1)
        .unwrap()
        .run()
        .unwrap()
}

/// A world whose routers do nothing, and whose data paths take the rules that the story gives them.
fn steered(setup: &mut Setup) -> World<'_> {
    let idle = World::new(setup, 1).unwrap().hosts;
    setup.settings.variant = Variant::Odmrp;
    let mut world = World::new(setup, 1).unwrap();
    world.hosts = idle;
    world
}

fn gate(gate: Gate) -> Forwarding {
    Forwarding::broadcast(gate, InterfaceSet::ALL, Default::default())
}

/// Node 0 sends by unicast to node 1, and nobody relays.
fn unicast(positions: &str, changes: &[&str]) -> Results {
    unicast_in(setup(positions, changes))
}

fn unicast_in(mut setup: Setup) -> Results {
    let mut world = steered(&mut setup);
    for node in 1..world.hosts.len() {
        world.forward_flow(node, 0, Some(gate(Gate::Shut)));
    }
    world.hosts[0].learn(1);
    let unicast = vec![link(1, Family::V4)];
    world.forward_flow(
        0,
        0,
        Some(Forwarding {
            unicast,
            ..gate(Gate::Open)
        }),
    );
    world.run().unwrap()
}

#[test]
fn unicast_is_acknowledged_fast_and_not_overheard() {
    let near = unicast("[[0, 0], [20, 0], [0, 20]]", &["flow.members=[1, 2]"]);
    assert_eq!(
        (near.delivered, near.data_frames, near.ack_frames),
        (100, 100, 100)
    );
    // 576 bytes take 108 us at 54 Mb/s, and 408 us at 12 Mb/s, which is the fastest at the edge.
    for (positions, micros) in [("[[0, 0], [20, 0]]", 108.0), ("[[0, 0], [249, 0]]", 408.0)] {
        let long = unicast(positions, &["flow.rate=1000"]);
        let mean = 1e6 * long.data_airtime_s / long.delivered as f64;
        assert!((1.0..1.15).contains(&(mean / micros)), "{long}");
    }
}

#[test]
fn unicast_to_a_neighbour_that_has_gone_is_tried_seven_times() {
    let gone = unicast("[[0, 0], [251, 0]]", &[]);
    assert_eq!(
        (gone.delivered, gone.data_frames, gone.unicast_failures),
        (0, 700, 100)
    );
}

#[test]
fn rayleigh_fading_loses_what_theory_says_and_retries_win_it_back() {
    let fading = [
        "radio.model=shadowing",
        "radio.shadowing=0",
        "flow.rate=200",
    ];
    // At half the range the mean is 8 times the threshold.
    let half_range = "[[0, 0], [125, 0]]";
    let one_hop = [&fading[..], &["flow.ttl=1"]].concat();
    let broadcast = run(half_range, &one_hop).delivery.unwrap();
    assert!(
        (broadcast - (-1.0f64 / 8.0).exp()).abs() < 0.025,
        "{broadcast}"
    );
    let retried = unicast(half_range, &fading);
    assert!(
        retried.delivery > Some(0.99) && retried.data_frames > 2200,
        "{retried}"
    );
}

#[test]
fn shadowing_has_the_stated_spread_and_is_the_same_both_ways() {
    let setup = setup(
        "[[0, 0], [250, 0]]",
        &[
            "radio.model=shadowing",
            "radio.shadowing=6",
            "radio.nakagami-m=0",
            "radio.capture=30",
        ],
    );
    let decibels = (0..2000).map(|seed| {
        let mut channel = Channel::new(&setup, seed);
        let mut signals = Vec::new();
        channel.spread(0, 0, &mut signals);
        channel.spread(1, SECOND, &mut signals);
        assert_eq!(signals[0].level, signals[1].level);
        f64::from(channel.reading(0, 1, signals[0].level, 0).unwrap().0) + 82.0
    });
    let spread = (decibels.map(|db| db * db).sum::<f64>() / 2000.0).sqrt();
    assert!((spread - 6.0).abs() < 0.3, "{spread}");
}

#[test]
fn the_signal_is_the_sensitivity_at_the_range_and_12_db_more_at_half() {
    for model in ["radio.model=disk", "radio.model=two-ray"] {
        let setup = setup("[[0, 0], [250, 0], [125, 0]]", &[model]);
        let (mut channel, mut signals) = (Channel::new(&setup, 1), Vec::new());
        channel.spread(0, 0, &mut signals);
        let readings: Vec<_> = signals
            .iter()
            .map(|s| channel.reading(0, s.node, s.level, 0).unwrap().0)
            .collect();
        assert_eq!(readings, [-82, -70]);
        assert_eq!(run("[[0, 0], [250, 0]]", &[model]).delivered, 100);
        assert_eq!(run("[[0, 0], [251, 0]]", &[model]).delivered, 0);
    }
}

#[test]
fn of_two_hidden_senders_the_much_nearer_is_captured_and_sensing_saves_both() {
    let heard = |more: &[&str]| {
        let setup = setup(
            "[[0, 0], [50, 0], [290, 0]]",
            &[&["flow.ttl=1"], more].concat(),
        );
        let mut world = World::new(&setup, 1).unwrap();
        world.advance(SECOND + MILLISECOND / 2).unwrap();
        world.queue_control(2, Family::V4, vec![0; 100]);
        world.advance(SECOND + 10 * MILLISECOND).unwrap();
        (world.traffic.delays.len(), world.hosts[1].knows(2))
    };
    assert_eq!(heard(&[]), (0, false));
    assert_eq!(heard(&["radio.model=two-ray"]), (1, false));
    assert_eq!(
        heard(&["radio.model=two-ray", "radio.sense-range=550"]),
        (1, true)
    );
}

#[test]
fn a_saturated_sender_reaches_the_rate_that_the_standard_allows() {
    let full = run(
        "[[0, 0], [100, 0]]",
        &["flow.rate=5000", "flow.ttl=1", "radio.queue=10"],
    );
    // Each frame takes DIFS, a mean of 7.5 slots, and 792 us.
    let frames = 10.0 / (34e-6 + 7.5 * 9e-6 + 792e-6);
    assert!(
        (full.delivered as f64 / frames - 1.0).abs() < 0.005,
        "{full}"
    );
    assert_eq!(full.queue_drops, full.sent - full.delivered);
}

#[test]
fn held_packets_drain_at_four_times_their_pace_with_later_ones_behind() {
    let mut setup = setup(LINE, &["flow.members=[2]"]);
    let mut world = steered(&mut setup);
    world.forward_flow(0, 0, Some(gate(Gate::Open)));
    world.forward_flow(1, 0, Some(gate(Gate::Hold)));
    world.advance(2950 * MILLISECOND).unwrap();
    assert_eq!(world.traffic.delays.len(), 0);
    world.forward_flow(1, 0, Some(gate(Gate::Open)));
    world.advance(3190 * MILLISECOND).unwrap();
    assert_eq!(world.traffic.delays.len(), 10);
    assert!(world.traffic.delays.is_sorted_by(|a, b| a > b));
    assert_eq!(world.run().unwrap().delivered, 100);
}

#[test]
fn a_hold_is_bounded_and_a_shut_gate_drops_it() {
    let mut setup = setup(LINE, &["router.limits.held-packets=5"]);
    let mut world = steered(&mut setup);
    world.forward_flow(0, 0, Some(gate(Gate::Hold)));
    world.advance(2 * SECOND).unwrap();
    assert_eq!(world.tally.held_drops, 5);
    world.forward_flow(0, 0, Some(gate(Gate::Shut)));
    world.forward_flow(0, 0, Some(gate(Gate::Open)));
    let results = world.run().unwrap();
    assert_eq!((results.held_drops, results.delivered), (10, 90));
}

#[test]
fn a_packet_is_held_for_ten_seconds_at_most() {
    let mut setup = setup(LINE, &["duration=20s"]);
    let mut world = steered(&mut setup);
    world.forward_flow(0, 0, Some(gate(Gate::Hold)));
    world.advance(12_950 * MILLISECOND).unwrap();
    world.forward_flow(0, 0, Some(gate(Gate::Open)));
    let results = world.run().unwrap();
    assert_eq!((results.held_drops, results.delivered), (20, 160));
}

#[test]
fn control_passes_queued_data_unless_told_not_to() {
    for passes in [true, false] {
        let key = format!("radio.control-first={passes}");
        let setup = setup(LINE, &["flow.rate=5000", "flow.ttl=1", &key]);
        let mut world = World::new(&setup, 1).unwrap();
        world.advance(1100 * MILLISECOND).unwrap();
        world.queue_control(0, Family::V4, vec![0; 100]);
        world.advance(1105 * MILLISECOND).unwrap();
        assert_eq!(world.hosts[1].knows(0), passes);
    }
}

#[test]
fn relays_wait_but_never_overtake() {
    let changes = [
        "flow.members=[2]",
        "flow.rate=100",
        "router.data-jitter=100ms",
    ];
    let setup = setup(LINE, &changes);
    let mut world = World::new(&setup, 1).unwrap();
    let mut relayed = Vec::new();
    while let Some((time, node, step)) = world.agenda.next_before(12 * SECOND) {
        if let (1, Step::Release { packet, .. }) = (node, step) {
            relayed.push(packet.sequence);
        }
        world.now = time;
        world.take(node, step);
    }
    assert!(relayed.len() > 900 && relayed.is_sorted());
    assert!(world.traffic.delays.iter().max() > Some(&(90 * MILLISECOND)));
}

#[test]
fn the_ttl_runs_out_unless_the_group_raises_it() {
    let short = ["flow.members=[1, 2]", "flow.ttl=1"];
    assert_eq!(run(LINE, &short).delivered, 100);
    let raise = "router.group=[{ range = '239.1.1.1', ttl = 2 }]";
    let raised = run(LINE, &[&short[..], &[raise]].concat());
    assert_eq!((raised.delivered, raised.data_frames), (200, 200));
}

#[test]
fn a_large_datagram_goes_as_fragments_and_counts_once() {
    assert_eq!(fragment_lengths(1472, Family::V4), [1500]);
    assert_eq!(fragment_lengths(2000, Family::V4), [1500, 548]);
    assert_eq!(fragment_lengths(2000, Family::V6), [1496, 608]);
    let large = run(
        LINE,
        &["flow.payload=5000", "flow.ttl=1", "flow.group=ff15::1"],
    );
    assert_eq!((large.delivered, large.data_frames), (100, 400));
}

#[test]
fn a_member_is_owed_only_what_is_sent_while_it_listens() {
    let visit = "member=[{ group = '239.1.1.1', nodes = [2], join = '2950ms', leave = '4950ms' }]";
    let results = run(LINE, &[visit]);
    assert_eq!((results.expected, results.delivered), (120, 120));
}

#[test]
fn a_relay_dies_with_its_battery() {
    let results = run(
        LINE,
        &[
            "flow.members=[2]",
            "energy.battery=[100, 5]",
            "energy.idle=1",
        ],
    );
    let died = results.first_death_s.unwrap();
    // 5 J at 1 W, less the 0.4 W more that 40 frames of 792 us draw.
    assert!((4.987..4.998).contains(&died), "{died}");
    assert_eq!((results.dead_nodes, results.delivered), (1, 40));
}

#[test]
fn each_node_sends_at_its_own_bit_rate() {
    let results = run("[[0, 0], [9, 0]]", &["radio.bit-rate=['6Mb/s', '54Mb/s']"]);
    assert_eq!(results.airtime_s, 100.0 * (792.0 + 108.0) / 1e6);
}
