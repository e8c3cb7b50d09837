//! `fnrlp`, `lm` and `gm`, which query when something changes.

use super::*;

/// Streams while `node` hears `from` ever weaker, down to the edge of range. Gives the packets lost.
fn fade(net: &mut Net, node: usize, from: usize) -> usize {
    let steps = (-82..=-60).rev().map(|dbm| {
        let reading = LinkReading {
            signal: Some(Dbm(dbm)),
            bit_rate: None,
        };
        net.tell(node, Event::LinkReading(link(from), reading));
        lost(net, node, 500)
    });
    steps.sum()
}

fn streaming(mut net: Net, member: usize) -> Net {
    net.join(member);
    net.run(ms(3000));
    net.stream(&[0], ms(2000));
    net
}

#[test]
fn a_still_mesh_has_one_query_in_thirty_seconds() {
    for name in ["fnrlp", "lm", "gm"] {
        let mut net = streaming(Net::diamond(&variant(name)), 3);
        assert_eq!(lost(&mut net, 3, 110_000), 0);
        assert_eq!(net.stats(0).queries_originated, 4, "{name}");
    }
}

#[test]
fn a_second_receiver_takes_the_longer_path_that_adds_no_forwarder() {
    // 3 needs 1 and 2. 4 can share them, or take the shorter way through 5.
    let pairs = [(0, 1), (1, 2), (2, 3), (2, 4), (0, 5), (5, 4)];
    for seed in 0..10 {
        let relays = |name| {
            let mut net = streaming(Net::seeded(6, &pairs, &variant(name), seed), 3);
            net.stream(&[0], ms(30_000));
            net.join(4);
            net.stream(&[0], ms(60_000));
            net.relays(0)
        };
        assert_eq!(relays("fnrlp"), [1, 2], "seed {seed}");
        assert!(relays("lm").contains(&5), "seed {seed}");
    }
}

#[test]
fn a_fading_link_is_left_before_it_breaks_and_its_forwarder_retires() {
    for name in ["fnrlp", "lm"] {
        let mut net = streaming(Net::diamond(&variant(name)), 3);
        let relay = net.upstream(3, 0);
        assert_eq!(fade(&mut net, 3, relay), 0);
        net.cut(relay, 3);
        assert_eq!(lost(&mut net, 3, 3000), 0, "{name}");
        assert_eq!(net.relays(0), [3 - relay]);
        assert_eq!(net.stats(0).queries_originated, 2);
    }
}

#[test]
fn a_fading_link_with_no_alternative_is_reported_once() {
    let mut net = streaming(Net::line(3, &variant("lm")), 2);
    assert_eq!(fade(&mut net, 2, 1), 0);
    assert_eq!(net.stats(2).repairs, 1);
    assert_eq!(net.stats(0).queries_originated, 2);
}

#[test]
fn gm_reports_changes_on_the_route_and_not_those_beside_it() {
    let net = Net::new(6, &[(0, 1), (1, 2), (1, 3)], &variant("gm"));
    let mut net = streaming(net, 2);
    net.connect(3, 4);
    net.stream(&[0], ms(4000));
    assert_eq!(net.stats(0).queries_originated, 1);
    net.connect(1, 5);
    net.stream(&[0], ms(4000));
    assert_eq!(net.stats(0).queries_originated, 2);
    net.cut(1, 5);
    net.stream(&[0], ms(8000));
    assert_eq!(net.stats(0).queries_originated, 3);
}

#[test]
fn a_link_that_breaks_unforeseen_is_mended_when_its_hellos_stop() {
    for name in ["fnrlp", "lm", "gm"] {
        // The other way is made only now, so it takes a new query to find.
        let net = Net::new(5, &[(0, 1), (1, 2), (2, 3), (3, 4)], &variant(name));
        let mut net = streaming(net, 3);
        net.cut(1, 2);
        net.connect(0, 4);
        assert!(lost(&mut net, 3, 15_000) < 7 * 20, "{name}");
    }
}
