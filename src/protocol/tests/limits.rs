use std::net::IpAddr;

use proptest::collection::vec;
use proptest::prelude::*;

use super::net::*;
use crate::protocol::router::random_steps::{LineOfThree, Step};
use crate::protocol::*;
use crate::wire::tests::{message, packet, seeded};
use crate::wire::{JoinQuery, Sequence, Session};

/// One variant for each engine, and the default.
fn engines() -> [Variant; 4] {
    [
        Variant::Odmrp,
        Variant::Emcr,
        Variant::Maodv,
        Variant::default(),
    ]
}

fn numbered(first: u8, number: u16) -> IpAddr {
    let [high, low] = number.to_be_bytes();
    IpAddr::from([first, 9, high, low])
}

fn nth_flow(number: u16) -> Flow {
    let group = numbered(239, number);
    Flow { group, ..flow(0) }
}

fn join(net: &mut Net, node: usize, Flow { group, .. }: Flow) {
    let filter = Some(SourceFilter::ANY);
    net.tell(node, Event::Membership { group, filter });
}

/// Node 1 hears a made-up neighbour.
fn hear(net: &mut Net, neighbor: u16, bytes: &[u8]) {
    let address = numbered(10, neighbor);
    let from = Link { address, ..link(0) };
    net.tell(1, Event::Datagram { from, bytes });
}

fn query(originator: u16, group: u16, sequence: u16) -> Vec<u8> {
    let session = Session {
        originator: numbered(10, originator),
        source: numbered(10, originator),
        group: numbered(239, group),
        sequence: Sequence(sequence),
    };
    packet(&[JoinQuery::new(session, 8).into()])
}

/// A line of three, in which node 0 has streamed to node 2.
fn streaming(toml: &str) -> Net {
    let mut net = Net::line(3, toml);
    net.join(2);
    net.run(ms(10_000));
    net.stream(&[0], ms(3000));
    net
}

#[track_caller]
fn assert_lossless(net: &mut Net, mut meanwhile: impl FnMut(&mut Net)) {
    let (before, mut sent) = (net.hosts[2].received, 0);
    for _ in 0..20 {
        meanwhile(net);
        sent += net.stream(&[0], ms(1000));
    }
    assert_eq!(net.hosts[2].received - before, sent);
}

#[test]
fn a_thousand_neighbours_fit_and_a_full_table_keeps_the_old_ones() {
    for variant in engines() {
        let toml = format!("variant = '{variant}'");
        let mut lone = Net::line(1, &toml);
        lone.run(ms(500));
        let hello = &lone.hosts[0].sent[0];
        let mut net = streaming(&toml);
        (0..1000).for_each(|neighbor| hear(&mut net, neighbor, hello));
        let neighbors = |net: &Net| net.snapshot(1).neighbors.len();
        assert_eq!((neighbors(&net), net.stats(1).over_limit), (1002, 0));

        assert_lossless(&mut net, |net| (0..1100).for_each(|n| hear(net, n, hello)));
        assert_eq!(neighbors(&net), 1024, "{variant}");
        assert!(net.stats(1).over_limit > 0);
        assert!((net.hosts[1].notices).contains(&Notice::LimitReached("neighbors")));
    }
}

#[test]
fn four_thousand_flows_that_start_at_once_all_arrive() {
    for variant in engines() {
        // On a slower channel they would be over the backbone's budget.
        let mut net = Net::line(
            3,
            &format!("variant = '{variant}'\nchannel-capacity = '1000Mb/s'"),
        );
        (0..4000).for_each(|n| join(&mut net, 2, nth_flow(n)));
        net.run(ms(10_000));
        for _ in 0..4 {
            (0..4000).for_each(|n| net.send(0, nth_flow(n)));
            net.run(ms(2000));
        }
        let outcome = (net.hosts[2].received, net.total().over_limit);
        assert_eq!(outcome, (4 * 4000, 0), "{variant}");
    }
}

#[test]
fn at_the_limit_a_running_flow_goes_on_and_new_ones_are_refused() {
    for variant in engines() {
        let mut net = streaming(&format!("variant = '{variant}'\nlimits.flows = 8"));
        (0..20).for_each(|n| join(&mut net, 2, nth_flow(n)));
        let start_more = |net: &mut Net| {
            (0..20).for_each(|n| net.tell(0, Event::FlowStarted(nth_flow(n))));
        };
        assert_lossless(&mut net, start_more);
        assert!(net.snapshot(0).routes.len() <= 8, "{variant}");
        assert!(net.stats(0).over_limit > 0, "{variant}");
        assert!((net.hosts[0].notices).contains(&Notice::LimitReached("flows")));
    }
}

#[test]
fn queries_are_rate_limited_by_originator_and_by_neighbour_and_a_running_flow_is_spared() {
    let limits =
        "variant = 'odmrp'\n[limits]\nqueries-per-originator = 10\nqueries-per-neighbor = 20";
    let admitted = |sender_and_originator: fn(u16) -> (u16, u16)| {
        let mut net = Net::line(3, limits);
        for n in 0..100 {
            let (sender, originator) = sender_and_originator(n);
            hear(&mut net, sender, &query(originator, n, 0));
        }
        let routes = net.snapshot(1).routes.len() as u64;
        assert_eq!(routes + net.stats(1).queries_rate_limited, 100);
        routes
    };
    // Each bucket holds three seconds' worth.
    assert_eq!(admitted(|n| (n, 0)), 30);
    assert_eq!(admitted(|n| (0, n)), 60);
    assert_eq!(admitted(|n| (n, n)), 100);

    let (mut net, mut next) = (streaming(limits), 0);
    assert_lossless(&mut net, |net| {
        for _ in 0..100 {
            next += 1;
            let (from, bytes) = (link(0), &query(next, next, 0));
            net.tell(1, Event::Datagram { from, bytes });
        }
    });
    assert!(net.stats(1).queries_rate_limited > 1000);
}

#[test]
fn one_flow_cannot_flood_the_mesh_with_rounds() {
    let mut net = Net::line(3, "variant = 'odmrp'");
    for sequence in 0..500 {
        hear(&mut net, 0, &query(0, 0, sequence));
        net.run(ms(20));
    }
    assert!((100..=160).contains(&net.stats(1).queries_relayed));
}

fn step(v6: bool) -> impl Strategy<Value = Step> {
    let packets = (any::<[u8; 2]>(), vec(message(v6), 1..3));
    prop_oneof![
        3 => packets.prop_map(|([to, from], messages)| Step::Packet(to, from, packet(&messages))),
        3 => any::<[u8; 4]>().prop_map(|[to, age, at, octet]| Step::Tamper(to, age % 8, at, octet)),
        2 => any::<[u8; 3]>().prop_map(|[node, kind, value]| Step::Event(node, kind, value)),
        2 => (0..100u8).prop_map(Step::Wait),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..seeded() })]

    #[test]
    fn every_variant_survives_arbitrary_packets_and_comes_to_rest(
        (v6, steps) in any::<bool>().prop_flat_map(|v6| (Just(v6), vec(step(v6), 0..60))),
        keyed: bool,
    ) {
        for &variant in Variant::ALL {
            let mut line = LineOfThree::new(variant, v6, keyed);
            steps.iter().for_each(|step| line.take(step.clone()));
            line.finish();
        }
    }
}
