use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::net::*;
use crate::protocol::*;

const ADAPTIVE: &str = "variant = 'adaptive'";

fn warm(mut net: Net) -> Net {
    net.run(ms(2000));
    net
}

/// Both ends of the link read `dbm`.
fn read_signal(net: &mut Net, a: usize, b: usize, dbm: i8) {
    let reading = LinkReading {
        signal: Some(Dbm(dbm)),
        bit_rate: None,
    };
    net.tell(a, Event::LinkReading(link(b), reading));
    net.tell(b, Event::LinkReading(link(a), reading));
}

#[test]
fn a_still_mesh_is_queried_ever_less_often_and_answers_nothing() {
    let mut net = warm(Net::line(5, ADAPTIVE));
    net.join(4);
    let mut sent = net.stream(&[0], ms(2000));
    let replies = net.total().replies_sent;
    sent += net.stream(&[0], ms(30_000));
    assert_eq!(net.hosts[4].received, sent);
    assert_eq!(
        net.stats(0).queries_originated,
        7,
        "at 0, 1, 3, 7, 15, 23 and 31 s"
    );
    assert_eq!(net.total().replies_sent, replies);
}

#[test]
fn a_first_packet_crosses_fifteen_hops() {
    let mut net = warm(Net::line(16, ADAPTIVE));
    net.join(1);
    net.join(15);
    net.send(0, flow(0));
    net.run(ms(1000));
    assert_eq!(net.hosts[15].received, 1);
}

#[test]
fn a_cut_link_costs_nothing() {
    for seed in 0..10 {
        let mut net = warm(Net::seeded(
            6,
            &[(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)],
            ADAPTIVE,
            seed,
        ));
        net.join(5);
        let mut sent = net.stream(&[0], ms(9000));
        let relay = net.upstream(5, 0);
        net.cut(relay, if seed % 2 == 0 { 5 } else { relay - 1 });
        sent += net.stream(&[0], ms(3000));
        assert_eq!(net.hosts[5].received, sent, "seed {seed}");
    }
}

#[test]
fn relays_stop_as_soon_as_the_last_member_leaves() {
    let mut net = warm(Net::line(5, ADAPTIVE));
    net.join(4);
    net.stream(&[0], ms(2000));
    assert_eq!(net.relays(0), [1, 2, 3]);
    net.leave(4);
    net.stream(&[0], ms(100));
    assert!(net.relays(0).is_empty());
}

#[test]
fn a_fading_link_is_left_before_it_breaks() {
    let mut net = warm(Net::diamond(ADAPTIVE));
    net.join(3);
    let mut sent = net.stream(&[0], ms(8000));
    let old = net.upstream(3, 0);
    for step in 0..12 {
        for (a, b) in [(0, 1), (0, 2), (3 - old, 3)] {
            read_signal(&mut net, a, b, -60);
        }
        read_signal(&mut net, old, 3, -68 - step);
        sent += net.stream(&[0], ms(500));
    }
    assert_eq!(net.relays(0), [3 - old]);
    assert_eq!(net.hosts[3].received, sent);
}

#[test]
fn the_old_upstream_goes_on_while_the_new_one_is_slow_to_answer() {
    let mut net = warm(Net::diamond(ADAPTIVE));
    net.join(3);
    let mut sent = net.stream(&[0], ms(8000));
    let old = net.upstream(3, 0);
    for elapsed in 0.. {
        assert!(elapsed < 6000, "there was no handover");
        if elapsed % 500 == 0 {
            read_signal(&mut net, 3 - old, 3, -60);
            read_signal(&mut net, old, 3, -68 - (elapsed / 500) as i8);
        }
        if net.upstream(3, 0) != old {
            break;
        }
        if elapsed % 50 == 0 {
            net.send(0, flow(0));
            sent += 1;
        }
        net.run(ms(1));
    }
    net.stall(3 - old);
    sent += net.stream(&[0], ms(200));
    net.resume();
    sent += net.stream(&[0], ms(1000));
    assert_eq!(net.hosts[3].received, sent);
}

#[test]
fn the_old_upstream_goes_on_while_the_new_branch_is_slow_to_grow() {
    let pairs = [(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)];
    let mut net = warm(Net::new(6, &pairs, ADAPTIVE));
    net.join(5);
    let mut sent = net.stream(&[0], ms(8000));
    let old = net.upstream(5, 0);
    let new = 6 - old;
    net.stall(new - 1);
    for elapsed in (0..6000).step_by(20) {
        if net.upstream(5, 0) != old {
            break;
        }
        if elapsed % 500 == 0 {
            read_signal(&mut net, new, 5, -60);
            read_signal(&mut net, old, 5, -68 - (elapsed / 500) as i8);
        }
        net.send(0, flow(0));
        net.run(ms(20));
        sent += 1;
    }
    assert_eq!(net.upstream(5, 0), new);
    sent += net.stream(&[0], ms(200));
    net.resume();
    sent += net.stream(&[0], ms(1000));
    assert_eq!(net.hosts[5].received, sent);
    assert_eq!(net.relays(0), [new - 1, new]);
}

#[test]
fn an_upstream_that_answers_late_is_not_taken_for_deaf() {
    let mut net = warm(Net::line(4, ADAPTIVE));
    net.join(1);
    net.stream(&[0], ms(8000));
    let has_blacklisted = |net: &Net| net.snapshot(3).neighbors[0].blacklisted;
    net.stall(2);
    net.join(3);
    for elapsed in 0.. {
        assert!(elapsed < 1000, "it was never blacklisted");
        if has_blacklisted(&net) {
            break;
        }
        net.run(ms(1));
    }
    net.resume();
    net.run(ms(30));
    assert!(!has_blacklisted(&net));
}

#[test]
fn the_only_upstream_is_asked_again_after_its_answers_were_lost() {
    let mut net = warm(Net::line(4, &format!("{ADAPTIVE}\nhello-interval = '10s'")));
    net.run(ms(5000));
    net.join(1);
    net.stream(&[0], ms(8000));
    net.cut_one_way(3, 2);
    net.join(3);
    net.stream(&[0], ms(200));
    net.connect(2, 3);
    net.stream(&[0], ms(500));
    let before = net.hosts[3].received;
    assert_eq!(net.stream(&[0], ms(500)), net.hosts[3].received - before);
}

#[test]
fn unicast_frames_go_only_over_radio_links_and_only_if_allowed() {
    for (keys, is_wireless, has_readings, expected) in [
        ("", true, false, vec![link(2)]),
        ("", false, true, vec![link(2)]),
        ("", false, false, vec![]),
        ("unicast-frames = false", true, true, vec![]),
    ] {
        let mut net = Net::line(3, &format!("{ADAPTIVE}\n{keys}"));
        net.bring_up(1, is_wireless);
        let mut net = warm(net);
        if has_readings {
            read_signal(&mut net, 1, 2, -50);
        }
        net.join(2);
        net.stream(&[0], ms(1000));
        assert_eq!(net.hosts[1].path.rules.flows[&flow(0)].unicast, expected);
    }
}

#[test]
fn a_drained_relay_is_spared() {
    for drained in [1, 2] {
        let mut net = Net::diamond(ADAPTIVE);
        net.tell(
            drained,
            Event::Readings(HostReadings {
                battery: Some(0.1),
                ..Default::default()
            }),
        );
        let mut net = warm(net);
        net.join(3);
        net.stream(&[0], ms(3000));
        assert_eq!(net.relays(0), [3 - drained]);
    }
}

#[test]
fn sibling_relays_get_different_turns() {
    let mut net = warm(Net::new(5, &[(0, 1), (0, 2), (1, 3), (2, 4)], ADAPTIVE));
    net.join(3);
    net.join(4);
    net.stream(&[0], ms(4000));
    let [a, b] = [1, 2].map(|relay| net.hosts[relay].path.rules.flows[&flow(0)].wait);
    assert!(a.least.abs_diff(b.least) > a.jitter, "{a:?} and {b:?}");
}

#[test]
fn a_restarted_relay_does_not_wait_for_the_next_query() {
    let mut net = warm(Net::line(4, ADAPTIVE));
    net.join(3);
    net.stream(&[0], ms(8000));
    net.restart(1, ADAPTIVE);
    net.stream(&[0], ms(1000));
    assert_eq!(net.relays(0), [1, 2]);
}

/// Lists of downstream neighbours do not time out as flags do, so no story may leave them wrong.
#[test]
fn after_any_trouble_every_member_is_served_and_then_nobody() {
    const NODES: usize = 12;
    for seed in 0..24 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let ring: Vec<_> = (0..NODES).map(|n| (n, (n + 1) % NODES)).collect();
        let mut net = Net::seeded(NODES, &ring, ADAPTIVE, seed);
        let variant = |rng: &mut ChaCha8Rng| {
            if seed % 3 == 0 && rng.random_bool(0.4) {
                "variant = 'odmrp'"
            } else {
                ADAPTIVE
            }
        };
        let mut members = [false; NODES];
        net.loss = 0.2;
        for _ in 0..40 {
            let (a, b) = (rng.random_range(1..NODES), rng.random_range(0..NODES));
            match rng.random_range(0..8) {
                0 | 1 if a != b => net.connect(a, b),
                2 | 3 => net.cut(a, b),
                4 => (net.restart(a, variant(&mut rng)), members[a] = false).0,
                5 => (net.leave(a), members[a] = false).0,
                _ => (net.join(a), members[a] = true).0,
            }
            net.stream(&[0], ms(rng.random_range(0..600)));
        }
        net.loss = 0.0;
        ring.iter().for_each(|&(a, b)| net.connect(a, b));
        net.stream(&[0], ms(10_000));
        net.hosts.iter_mut().for_each(|host| host.received = 0);
        let sent = net.stream(&[0], ms(10_000));
        for node in (0..NODES).filter(|&node| members[node]) {
            assert_eq!(net.hosts[node].received, sent, "seed {seed}, node {node}");
            net.leave(node);
        }
        net.stream(&[0], ms(70_000));
        assert_eq!(net.relays(0), [0; 0], "seed {seed}");
    }
}
