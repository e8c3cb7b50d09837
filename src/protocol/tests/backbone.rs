//! The backbone of `adaptive`, and how flows move between it and their trees.

use std::net::IpAddr;

use super::net::*;
use crate::protocol::*;
use crate::wire::Message;

const ADAPTIVE: &str = "variant = 'adaptive'";

/// The neighbours have met, and every node knows of the `members`.
fn settled(mut net: Net, members: &[usize]) -> Net {
    members.iter().for_each(|&member| net.join(member));
    net.run(ms(10_000));
    net
}

/// Node 0 sends so many packets, too far apart for a tree to pay.
fn report(net: &mut Net, packets: usize) {
    for _ in 0..packets {
        net.send(0, flow(0));
        net.run(ms(8000));
    }
}

fn grid(side: usize, toml: &str, seed: u64) -> Net {
    let across = (0..side * side)
        .filter(|n| n % side > 0)
        .map(|n| (n - 1, n));
    let down = (side..side * side).map(|n| (n - side, n));
    Net::seeded(side * side, &Vec::from_iter(across.chain(down)), toml, seed)
}

#[test]
fn a_first_packet_arrives_at_once_and_a_light_flow_gets_no_tree() {
    let mut net = settled(Net::line(6, ADAPTIVE), &[5]);
    net.send(0, flow(0));
    net.land();
    assert_eq!(net.hosts[5].received, 1);
    net.run(ms(8000));
    report(&mut net, 10);
    assert_eq!(net.hosts[5].received, 11);
    assert_eq!(net.total().queries_originated, 0);
    assert_eq!(
        [0, 3].map(|node| net.reason(node, 0)),
        [Reason::Light, Reason::NoTree]
    );
}

#[test]
fn of_two_relays_that_would_do_only_one_sends() {
    let hidden = Net::diamond(ADAPTIVE);
    let in_range = Net::new(4, &[(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)], ADAPTIVE);
    for net in [hidden, in_range] {
        let mut net = settled(net, &[3]);
        report(&mut net, 1);
        net.take_frames();
        report(&mut net, 3);
        assert_eq!(net.take_frames(), [3, 0, 3, 0]);
        assert_eq!(net.hosts[3].received, 4);
    }
}

#[test]
fn another_node_stands_in_for_a_relay_that_misses_a_packet() {
    let pairs = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)];
    let mut net = settled(Net::new(4, &pairs, ADAPTIVE), &[3]);
    net.cut_one_way(0, 2);
    net.send(0, flow(0));
    net.land();
    assert_eq!(net.hosts[1].data_frames, 1);
    assert_eq!(net.hosts[3].received, 1);
}

#[test]
fn nobody_relays_for_a_leaf_that_does_not_listen() {
    let mut net = settled(Net::line(4, ADAPTIVE), &[2]);
    report(&mut net, 1);
    assert_eq!(net.take_frames(), [1, 1, 1, 0], "it might have just joined");
    report(&mut net, 2);
    assert_eq!(net.take_frames(), [2, 2, 0, 0]);
}

#[test]
fn a_second_listener_is_served_as_soon_as_its_hello_has_come() {
    for wait in (0..400).step_by(20) {
        let mut net = settled(Net::line(4, ADAPTIVE), &[2]);
        report(&mut net, 2);
        net.join(1);
        net.run(ms(wait));
        net.join(3);
        let is_heard = (0..200).any(|_| {
            net.run(ms(1));
            (net.snapshot(2).neighbors.iter()).all(|neighbor| !neighbor.groups.is_empty())
        });
        assert!(is_heard);
        net.run(ms(10));
        let before = net.hosts[3].received;
        net.send(0, flow(0));
        net.land();
        assert_eq!(net.hosts[3].received - before, 1, "{wait} ms later");
    }
}

#[test]
fn a_group_crosses_the_mesh_only_while_somebody_listens() {
    let mut net = settled(Net::line(6, ADAPTIVE), &[]);
    let crosses_after = |net: &mut Net, wait: u64| {
        net.stream(&[0], ms(wait));
        net.take_frames();
        net.stream(&[0], ms(3000));
        net.take_frames()[1..].iter().any(|&frames| frames > 0)
    };
    assert!(!crosses_after(&mut net, 1000));
    assert_eq!(net.reason(0, 0), Reason::Unwanted);
    net.join(4);
    net.join(5);
    net.run(ms(300));
    let before = net.hosts[5].received;
    let sent = net.stream(&[0], ms(3000));
    net.leave(4);
    let sent = sent + net.stream(&[0], ms(3000));
    assert_eq!(
        net.hosts[5].received - before,
        sent,
        "one leaves, and the other objects"
    );
    net.leave(5);
    assert!(!crosses_after(&mut net, 1000));
}

#[test]
fn a_group_is_given_up_when_its_listener_has_long_vanished() {
    let mut net = settled(Net::line(4, ADAPTIVE), &[3]);
    report(&mut net, 40);
    assert_eq!(net.hosts[3].received, 40, "a listener renews its record");
    net.cut(2, 3);
    report(&mut net, 32);
    assert_eq!(net.reason(0, 0), Reason::Unwanted);
}

#[test]
fn more_groups_than_a_hello_holds_are_all_carried() {
    let mut net = Net::line(4, ADAPTIVE);
    let groups = (0..100).map(|n| IpAddr::from([239, 9, 9, n]));
    for group in groups.clone() {
        let filter = Some(SourceFilter::ANY);
        net.tell(3, Event::Membership { group, filter });
    }
    net.run(ms(10_000));
    for _ in 0..2 {
        (groups.clone()).for_each(|group| net.send(0, Flow { group, ..flow(0) }));
        net.run(ms(5000));
    }
    assert_eq!(net.hosts[3].received, 200);
}

#[test]
fn a_flow_moves_to_a_tree_and_back_and_loses_nothing() {
    let mut net = settled(grid(4, ADAPTIVE, 1), &[15]);
    let mut sent = net.stream(&[0], ms(2000));
    assert_eq!(net.reason(0, 0), Reason::TreePays);
    net.take_frames();
    sent += net.stream(&[0], ms(1000));
    assert_eq!(net.take_frames().iter().sum::<usize>(), 6 * 20);
    // After every pause: within the tree's life, as it ends, and long after.
    for pause in (5000..8000).step_by(100).chain([30_000]) {
        net.run(ms(pause));
        sent += net.stream(&[0], ms(1500));
        assert_eq!(net.hosts[15].received, sent, "after {pause} ms");
    }
    net.run(ms(8000));
    assert!((0..16).all(|node| net.snapshot(node).routes.is_empty()));
}

#[test]
fn a_flow_stays_on_the_backbone_for_as_long_as_any_node_is_slow_to_join_its_tree() {
    for slow in 1..30 {
        let mut net = settled(Net::line(30, ADAPTIVE), &[1, 29]);
        net.stall(slow);
        let mut sent = net.stream(&[0], ms(2500));
        assert_eq!(net.reason(0, 0), Reason::TreeForming);
        net.resume();
        sent += net.stream(&[0], ms(2500));
        assert!((0..30).all(|node| net.reason(node, 0) == Reason::TreePays));
        assert_eq!(net.hosts[29].received, sent, "node {slow}");
    }
}

#[test]
fn packets_that_an_upstream_spared_on_the_backbone_do_not_count_as_lost() {
    for seed in 0..8 {
        let diamond = [(0, 1), (0, 2), (1, 3), (2, 3)];
        let mut net = settled(Net::seeded(4, &diamond, ADAPTIVE, seed), &[3]);
        net.stream(&[0], ms(3000));
        assert_eq!(net.reason(3, 0), Reason::TreePays);
        for neighbor in net.snapshot(3).neighbors {
            assert_eq!(neighbor.loss, Some(0.0), "seed {seed}");
        }
    }
}

#[test]
fn a_listener_that_misses_every_query_is_offered_the_tree() {
    let mut net = settled(Net::line(8, ADAPTIVE), &[1, 7]);
    let (mut queries, mut deaf_until) = (0, 0);
    for step in 0..3000 {
        if step % 20 == 0 {
            net.send(0, flow(0));
        }
        if net.stats(6).queries_relayed == queries && net.stats(5).queries_relayed > queries {
            net.cut_one_way(6, 7);
            deaf_until = step + 5;
        } else if step >= deaf_until {
            queries = net.stats(6).queries_relayed;
            net.connect(6, 7);
        }
        net.run(ms(1));
    }
    assert_eq!(net.reason(0, 0), Reason::TreePays);
    assert_eq!(net.upstream(7, 0), 6);
}

#[test]
fn a_restarted_source_is_not_shut_out_by_its_old_tree() {
    let mut net = settled(grid(3, ADAPTIVE, 1), &[8]);
    net.stream(&[0], ms(9000));
    net.restart(0, ADAPTIVE);
    net.run(ms(1500));
    assert!((0..9).all(|node| net.snapshot(node).routes.is_empty()));
}

/// With every node listening, the flow stays on the backbone. With one, it has a tree.
#[test]
fn a_cut_link_costs_at_most_a_fifth_of_a_second_on_either_way() {
    for (seed, members) in (0..24).zip([vec![15], Vec::from_iter(1..16)].iter().cycle()) {
        let mut net = settled(grid(4, ADAPTIVE, seed), members);
        let stream = |net: &mut Net, packets: usize| {
            for _ in 0..packets {
                net.send(0, flow(0));
                net.run(ms(20));
            }
        };
        stream(&mut net, 450);
        let frames = net.take_frames();
        let (a, b) = if members.len() == 1 {
            assert_eq!(net.reason(0, 0), Reason::TreePays);
            let below = (0..seed / 2 % 6).fold(15, |node, _| net.upstream(node, 0));
            (net.upstream(below, 0), below)
        } else {
            (if frames[14] > frames[11] { 14 } else { 11 }, 15)
        };
        net.cut(a, b);
        stream(&mut net, 500);
        let lost = 950 - net.hosts[15].received;
        assert!(lost <= 10, "seed {seed}: cutting {a} from {b} lost {lost}");
    }
}

#[test]
fn older_nodes_are_served_and_serve_even_if_they_send_no_hellos() {
    let silent = "variant = 'odmrp'\nhello-interval = '0s'";
    for older in ["variant = 'odmrp'", "adaptive.backbone = false", silent] {
        for place in 0..5 {
            let mut net = Net::line(5, ADAPTIVE);
            net.restart(place, older);
            let mut net = settled(net, &[4]);
            // A silent node is found only once a flow has begun.
            report(&mut net, usize::from(older == silent));
            net.hosts[4].received = 0;
            report(&mut net, 4);
            assert_eq!(net.hosts[4].received, 4, "{older} at {place}");
        }
    }
}

#[test]
fn a_query_crosses_an_older_node_that_has_only_just_started() {
    for age in 0..400 {
        let mut net = Net::line(4, ADAPTIVE);
        net.restart(0, "variant = 'odmrp'");
        net.restart(2, "variant = 'odmrp'");
        net.join(3);
        net.run(ms(age));
        net.send(0, flow(0));
        net.run(ms(450));
        assert_eq!(net.stats(2).queries_relayed, 1, "at {age} ms");
        // In the first release, an offer that follows the query closely takes its place.
        let hop_limits = sent_by(&net, 1).filter_map(|sent| match sent {
            Message::JoinQuery(query) => Some(query.hop_limit),
            _ => None,
        });
        assert!(hop_limits.last() > Some(1), "at {age} ms");
    }
}

#[test]
fn the_backbone_takes_over_when_the_last_older_node_is_upgraded() {
    let mut net = Net::line(4, ADAPTIVE);
    net.restart(3, "variant = 'odmrp'");
    let mut net = settled(net, &[2]);
    report(&mut net, 1);
    assert_eq!(net.reason(0, 0), Reason::OlderNodes);
    net.restart(3, ADAPTIVE);
    net.run(ms(30_000));
    net.send(0, flow(0));
    net.land();
    assert_eq!(
        (net.hosts[2].received, net.reason(0, 0)),
        (2, Reason::Light)
    );
}

#[test]
fn a_flow_too_heavy_for_the_backbone_is_held_for_its_tree_and_gets_no_detour() {
    // A packet takes 0.8 ms, so a flow of more than 150 a second is heavy.
    for (gap, is_heavy) in [(2, true), (10, false)] {
        let mut net = settled(Net::diamond(ADAPTIVE), &[3]);
        let stream = |net: &mut Net, span: u64| {
            for _ in 0..span / gap {
                net.send(0, flow(0));
                net.run(ms(gap));
            }
        };
        net.stall(3);
        stream(&mut net, 300);
        let gate = net.hosts[0]
            .path
            .rules
            .flows
            .get(&flow(0))
            .map(|rule| rule.gate);
        assert_eq!(gate == Some(Gate::Hold), is_heavy);
        net.resume();
        stream(&mut net, 3700);
        assert_eq!(net.hosts[3].received as u64, 4000 / gap);
        let upstream = net.upstream(3, 0);
        net.cut(upstream, 3);
        stream(&mut net, 1000);
        assert_ne!(net.upstream(3, 0), upstream);
        assert_eq!(net.total().detours == 0, is_heavy, "{gap} ms");
        assert!(is_heavy || net.hosts[3].received as u64 == 5000 / gap);
    }
}

#[test]
fn hellos_slow_down_while_nothing_moves() {
    let mut net = settled(Net::line(3, ADAPTIVE), &[]);
    let before = net.stats(1).hellos_sent;
    net.run(ms(60_000));
    assert!((15..=20).contains(&(net.stats(1).hellos_sent - before)));
}

#[test]
fn smf_relays_everything_through_the_same_few_nodes() {
    let pairs = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4)];
    let mut net = settled(Net::new(5, &pairs, "variant = 'smf'"), &[]);
    assert_eq!(net.relays(0), [2, 3]);
    net.send(0, flow(0));
    net.land();
    assert_eq!(net.take_frames(), [1, 0, 1, 1, 0]);
    net.cut(2, 3);
    net.run(ms(12_000));
    assert_eq!(net.relays(0), [1, 3]);
}
