use super::net::*;
use crate::protocol::*;
use crate::wire::tests::packet;
use crate::wire::{Inventory, Latest, Nack};

const ADAPTIVE: &str = "variant = 'adaptive'";
const ONLY_TREES: &str = "variant = 'adaptive'\nadaptive.backbone = false";

/// A line whose last node has long been listening.
fn line(nodes: usize, toml: &str) -> Net {
    let mut net = Net::line(nodes, toml);
    net.run(ms(2000));
    net.join(nodes - 1);
    net.run(ms(20_000));
    net
}

fn report(net: &mut Net, count: usize, every: u64) {
    for _ in 0..count {
        net.send(0, flow(0));
        net.run(ms(every));
    }
}

/// Node 0 sends one packet, which `to` does not hear from the node before it.
fn lose_one(net: &mut Net, to: usize) {
    net.cut_one_way(to - 1, to);
    report(net, 1, 30);
    net.connect(to - 1, to);
}

fn nack(asked: usize, from: u16, to: u16) -> Vec<u8> {
    let nack = Nack {
        group: GROUP,
        source: address(0),
        asked: address(asked),
        spans: Vec::from_iter(Span::new(Place::of(from), Place::of(to))),
        max_age: ms(60_000),
        patience: ms(60_000),
    };
    packet(&[nack.into()])
}

#[test]
fn a_gap_on_any_hop_is_repaired_within_tens_of_milliseconds() {
    for (toml, hop) in [ADAPTIVE, ONLY_TREES]
        .into_iter()
        .flat_map(|toml| [1, 2, 3].map(|hop| (toml, hop)))
    {
        let mut net = line(4, toml);
        report(&mut net, 40, 50);
        lose_one(&mut net, hop);
        report(&mut net, 1, 90);
        assert_eq!(net.hosts[3].received, 42, "hop {hop} under {toml}");
        assert_eq!(net.stats(hop - 1).data_resent, 1);
    }
}

#[test]
fn a_lone_packet_is_repaired_within_seven_seconds() {
    for phase in 0..8 {
        let mut net = line(3, ADAPTIVE);
        net.run(ms(500 * phase));
        lose_one(&mut net, 1);
        net.run(ms(7000));
        assert_eq!(net.hosts[2].received, 1, "{phase}");
    }
}

#[test]
fn a_call_s_last_packet_is_repaired_at_once() {
    let mut net = line(3, ADAPTIVE);
    report(&mut net, 100, 20);
    lose_one(&mut net, 2);
    net.run(ms(220));
    assert_eq!(net.hosts[2].received, 101);
}

#[test]
fn a_listener_that_was_away_for_three_seconds_gets_what_it_missed() {
    for (before, count, every) in [
        (0, 1, 3000),
        (5, 1, 3000),
        (5, 3, 1000),
        (20, 30, 100),
        (100, 150, 20),
    ] {
        let mut net = line(3, ADAPTIVE);
        report(&mut net, before, every);
        net.cut(1, 2);
        report(&mut net, count, every);
        net.connect(1, 2);
        let after = usize::from(count > 1) * count;
        report(&mut net, after, every);
        net.run(ms(4500));
        assert_eq!(
            net.hosts[2].received,
            before + count + after,
            "every {every} ms"
        );
    }
}

#[test]
fn a_new_listener_is_not_sent_the_past() {
    for (toml, every) in [
        (ADAPTIVE, 20),
        (ADAPTIVE, 1000),
        (ONLY_TREES, 20),
        (ONLY_TREES, 1000),
    ] {
        let mut net = line(5, toml);
        report(&mut net, 3000 / every as usize, every);
        net.leave(4);
        report(&mut net, 3000 / every as usize, every);
        let before = net.hosts[4].received;
        net.join(4);
        net.run(ms(1500));
        assert_eq!(net.hosts[4].received, before);
        report(&mut net, 3, every);
        net.run(ms(8000));
        assert_eq!(
            net.hosts[4].received,
            before + 3,
            "every {every} ms under {toml}"
        );
    }
}

#[test]
fn a_restarted_node_asks_for_nothing_that_it_may_have_delivered() {
    let mut net = line(3, ADAPTIVE);
    report(&mut net, 10, 300);
    net.restart(2, ADAPTIVE);
    net.join(2);
    net.run(ms(2000));
    report(&mut net, 1, 8000);
    assert_eq!(net.hosts[2].received, 1);
}

#[test]
fn what_a_relay_fetches_after_a_break_does_not_reach_a_listener_that_has_joined_since() {
    let mut net = Net::new(4, &[(0, 1), (1, 2), (1, 3)], ADAPTIVE);
    net.join(2);
    net.run(ms(20_000));
    report(&mut net, 5, 200);
    net.cut(0, 1);
    report(&mut net, 10, 200);
    net.join(3);
    net.run(ms(300));
    net.connect(0, 1);
    let before = net.hosts[3].received;
    report(&mut net, 5, 200);
    net.run(ms(8000));
    assert_eq!(
        (net.hosts[2].received, net.hosts[3].received - before),
        (20, 5)
    );
}

#[test]
fn the_limit_decides_how_long_a_gap_is_asked_for() {
    for (limit, repaired) in [("true", 0), ("'2s'", 1), ("false", 0)] {
        let mut net = line(
            2,
            &format!("{ADAPTIVE}\n[[group]]\nrange = '{GROUP}'\nrepair = {limit}"),
        );
        report(&mut net, 3, 1000);
        lose_one(&mut net, 1);
        net.cut_one_way(1, 0);
        report(&mut net, 1, 400);
        net.connect(0, 1);
        net.run(ms(8000));
        assert_eq!(net.hosts[1].received, 4 + repaired, "{limit}");
        assert_eq!(net.stats(1).data_given_up, u64::from(limit == "true"));
    }
}

#[test]
fn a_mesh_that_loses_nothing_sends_no_nack_and_few_more_bytes() {
    for (count, every) in [(1500, 20), (60, 1000), (20, 3000)] {
        let bytes = |repair: bool| {
            let mut net = line(
                5,
                &format!("{ADAPTIVE}\n[[group]]\nrange = '{GROUP}'\nrepair = {repair}"),
            );
            let before = net.total();
            report(&mut net, count, every);
            net.run(ms(8000));
            assert_eq!((net.hosts[4].received, net.total().nacks_sent), (count, 0));
            // A frame's preamble and headers take as long as this many bytes.
            let control = net.total().bytes_sent - before.bytes_sent
                + 154 * (net.total().packets_sent - before.packets_sent);
            (control + (540 + 126) * net.take_frames().iter().sum::<usize>() as u64) as f64
        };
        let share = bytes(true) / bytes(false);
        assert!(share < 1.03, "{share} at one packet in {every} ms");
    }
}

#[test]
fn a_weak_link_gets_a_call_in_frames_of_its_own_while_it_asks() {
    let mut net = line(2, ADAPTIVE);
    net.join(0);
    net.loss = 0.4;
    let is_pushed = |net: &Net| {
        let rule = net.hosts[0].path.rules.flows.get(&flow(0));
        rule.is_some_and(|rule| rule.second_look.is_some() && rule.unicast == [link(1)])
    };
    net.run(ms(60_000));
    let pushed = (0..100).filter(|_| {
        report(&mut net, 1, 200);
        is_pushed(&net)
    });
    assert!(pushed.count() > 20);
    net.loss = 0.0;
    report(&mut net, 40, 200);
    assert!(!is_pushed(&net));
}

#[test]
fn made_up_nacks_draw_no_more_than_the_budget() {
    let mut net = line(3, ADAPTIVE);
    let bytes = nack(1, 0, 2000);
    net.take_frames();
    for step in 0..20_000 {
        if step % 100 == 0 {
            net.send(0, flow(0));
        }
        net.tell(
            1,
            Event::Datagram {
                from: link(2),
                bytes: &bytes,
            },
        );
        net.run(ms(1));
    }
    // A tenth of 20 s and of the burst, in frames that take 0.8 ms each.
    let frames = net.take_frames()[1] - 200;
    assert!((1000..=2750).contains(&frames), "{frames}");
    assert!(net.stats(1).nacks_over_budget > 0);
    assert_eq!(net.hosts[2].received, 200);
}

#[test]
fn a_full_channel_leaves_repair_almost_nothing() {
    let resent = |busy: f64| {
        let mut net = line(2, ADAPTIVE);
        let readings = HostReadings {
            channel_busy: Some(busy),
            ..HostReadings::default()
        };
        net.tell(0, Event::Readings(readings));
        report(&mut net, 300, 10);
        for _ in 0..1000 {
            net.tell(
                0,
                Event::Datagram {
                    from: link(1),
                    bytes: &nack(0, 0, 2000),
                },
            );
            report(&mut net, 1, 10);
        }
        net.stats(0).data_resent
    };
    let (quiet, full) = (resent(0.05), resent(0.9));
    assert!(full > 0 && 20 * full < quiet, "{full} and {quiet}");
}

#[test]
fn made_up_inventories_fill_no_table_and_draw_few_nacks() {
    let mut net = line(2, &format!("{ADAPTIVE}\nlimits.flows = 50"));
    for round in 0..250 {
        let latest = Latest {
            next: Place::of(round.into()),
            age: ms(0),
        };
        let flows = Vec::from_iter((0..40).map(|host| ([10, 9, round, host].into(), latest)));
        let bytes = packet(&[Inventory {
            group: GROUP,
            flows,
        }
        .into()]);
        net.tell(
            1,
            Event::Datagram {
                from: link(0),
                bytes: &bytes,
            },
        );
        net.run(ms(4));
    }
    assert_eq!(net.snapshot(1).repairs.len(), 100);
    net.run(ms(40_000));
    assert!(net.stats(1).nacks_sent < 3000 && net.snapshot(1).repairs.is_empty());
}

#[test]
fn a_nack_without_the_key_gets_no_answer() {
    let mut net = Net::line(2, ADAPTIVE);
    let keyring = Keyring {
        keys: vec![crate::wire::seal::Key::new(&[1; 32])],
        accept_unauthenticated: false,
    };
    (net.hosts.iter_mut()).for_each(|host| host.router.set_keys(&keyring));
    net.join(1);
    net.run(ms(5000));
    report(&mut net, 3, 100);
    net.tell(
        0,
        Event::Datagram {
            from: link(1),
            bytes: &nack(0, 0, 3),
        },
    );
    assert_eq!(net.stats(0).data_resent, 0);
    lose_one(&mut net, 1);
    report(&mut net, 1, 100);
    assert_eq!((net.hosts[1].received, net.stats(0).data_resent), (5, 1));
}
