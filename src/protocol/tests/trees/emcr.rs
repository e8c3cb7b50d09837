use super::*;
use crate::wire::tree::Status;

/// So that whatever happens after the first request is not the next one's work.
const ONE_REQUEST: &str = "variant = 'emcr'\n[emcr]\nrequest-interval = '200s'\n";

fn needing(constraint: &str) -> String {
    format!("{EMCR}[[group]]\nrange = '239.1.1.1'\n{constraint}")
}

/// 0 reaches 4 through 1, or through 2 and 3.
fn two_ways(toml: &str) -> Net {
    let mut net = Net::new(5, &[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)], toml);
    net.run(ms(1000));
    net.join(4);
    net
}

#[test]
fn a_relay_that_lacks_bandwidth_or_power_or_is_too_slow_is_gone_round() {
    for (constraint, battery, kilobits) in [
        ("bandwidth = '500kb/s'", 1.0, 400),
        ("min-power = 0.3", 0.2, 6000),
        ("max-delay = '30ms'", 1.0, 400),
    ] {
        let mut net = two_ways(&needing(constraint));
        set_readings(&mut net, 1, battery, kilobits);
        assert_eq!(net.stream(&[0], ms(2000)), net.hosts[4].received);
        assert_eq!(net.relays(0), [2, 3], "{constraint}");
        assert_eq!(net.stats(1).queries_relayed, 0);
        assert_eq!(net.route(0, 0).refused, None);
    }
}

#[test]
fn a_flow_that_no_path_can_carry_is_refused_by_name_and_sends_nothing() {
    for (toml, name) in [
        (needing("bandwidth = '500kb/s'"), "bandwidth"),
        (needing("min-power = 0.3"), "power"),
        (needing("max-delay = '30ms'"), "delay"),
        (format!("{EMCR}[emcr]\ntime-limit = '4ms'"), "time-limit"),
    ] {
        let mut net = Net::line(5, &toml);
        set_readings(&mut net, 2, 0.2, 400);
        net.run(ms(1000));
        net.join(4);
        net.stream(&[0], ms(3000));
        let refusal = net.route(0, 0).refused.expect(name);
        assert_eq!(refusal.constraint(), name);
        assert_eq!(net.route(4, 0).refused, Some(refusal));
        assert_eq!(net.hosts[0].notices, [Notice::Refused(flow(0), refusal)]);
        assert_eq!(net.hosts[0].data_frames, 0);
    }
}

#[test]
fn a_refusal_needs_a_member_and_ends_when_the_relay_recovers() {
    let mut net = Net::line(3, &needing("min-power = 0.3"));
    set_readings(&mut net, 1, 0.2, 6000);
    net.stream(&[0], ms(3000));
    assert_eq!(net.route(0, 0).refused, None);
    net.join(2);
    net.stream(&[0], ms(200));
    assert!(net.route(0, 0).refused.is_some());
    set_readings(&mut net, 1, 0.9, 6000);
    net.stream(&[0], ms(10_000));
    assert_eq!(
        (net.route(0, 0).refused, missed(&mut net, 0, [2])),
        (None, [0])
    );
}

#[test]
fn a_busy_channel_and_other_flows_take_bandwidth() {
    let toml = needing("bandwidth = '2500kb/s'");
    let mut net = two_ways(&toml);
    let channel_busy = Some(0.7);
    net.tell(
        1,
        Event::Readings(HostReadings {
            channel_busy,
            ..HostReadings::default()
        }),
    );
    net.stream(&[0], ms(2000));
    assert_eq!(net.relays(0), [2, 3]);

    // The first flow has taken 5 Mb/s of the 6 that the second's source shares with 1 and 2.
    let mut net = Net::new(5, &[(0, 1), (1, 2), (2, 3), (4, 1), (4, 2)], &toml);
    net.run(ms(1000));
    net.join(3);
    net.stream(&[0], ms(2000));
    net.stream(&[0, 4], ms(2000));
    assert_eq!(
        net.route(4, 4).refused.map(|why| why.constraint()),
        Some("bandwidth")
    );
    assert_eq!(missed(&mut net, 0, [3]), [0]);
}

#[test]
fn a_weak_link_takes_more_power() {
    for (signal, relays) in [(-50, &[1][..]), (-82, &[2, 3])] {
        let mut net = two_ways(&needing("min-power = 0.3"));
        set_readings(&mut net, 1, 0.305, 6000);
        let reading = LinkReading {
            signal: Some(Dbm(signal)),
            bit_rate: None,
        };
        net.tell(1, Event::LinkReading(link(0), reading));
        net.stream(&[0], ms(1000));
        assert_eq!(net.relays(0), relays);
    }
}

#[test]
fn a_relay_whose_battery_runs_low_is_replaced() {
    let mut net = two_ways(&needing("min-power = 0.3"));
    net.stream(&[0], ms(1000));
    assert_eq!(net.relays(0), [1]);
    set_readings(&mut net, 1, 0.2, 6000);
    net.stream(&[0], ms(1500));
    assert_eq!(net.relays(0), [2, 3]);
}

#[test]
fn a_cut_branch_is_repaired_from_below_and_the_old_relay_prunes_itself() {
    let links = [(0, 1), (1, 4), (0, 2), (2, 3), (3, 4), (4, 5), (5, 6)];
    let mut net = Net::new(7, &links, ONE_REQUEST);
    net.run(ms(1000));
    net.join(6);
    net.stream(&[0], ms(2000));
    assert_eq!(net.relays(0), [1, 4, 5]);
    net.cut(1, 4);
    net.stream(&[0], ms(1800));
    assert_eq!(missed(&mut net, 0, [6]), [0]);
    let notifies =
        |sent| matches!(sent, Message::TreeRefresh(refresh) if refresh.status == Status::CutOff);
    assert!(sent_by(&net, 4).any(notifies) && sent_by(&net, 5).any(notifies));
    assert!(
        !sent_by(&net, 5)
            .any(|sent| matches!(sent, Message::JoinRequest(_) | Message::JoinOffer(_)))
    );
    net.stream(&[0], ms(4000));
    assert_eq!(net.relays(0), [2, 3, 4, 5]);
    assert_eq!(net.route(0, 0).downstream, [link(2)]);
    assert_eq!(net.stats(0).queries_originated, 1);
}

#[test]
fn only_multipoint_relays_pass_a_first_join_on() {
    // Once 6 has lost 1, its JOIN goes through 5 to 2, 3 and 4, of which one suffices.
    let links = [
        (0, 1),
        (1, 2),
        (1, 3),
        (1, 4),
        (2, 5),
        (3, 5),
        (4, 5),
        (5, 6),
        (1, 6),
    ];
    let mut net = Net::new(7, &links, ONE_REQUEST);
    net.run(ms(1000));
    net.join(6);
    net.stream(&[0], ms(1000));
    net.cut(1, 6);
    net.stream(&[0], ms(2000));
    let relayed =
        |node: &usize| sent_by(&net, *node).any(|sent| matches!(sent, Message::JoinRequest(_)));
    assert_eq!([2, 3, 4].into_iter().filter(relayed).count(), 1);
    assert_eq!(missed(&mut net, 0, [6]), [0]);
}

#[test]
fn an_only_child_moves_to_a_branch_that_is_no_deeper() {
    // 3 hangs from 1, and comes to hear a relay of the branch 2 - 4 - 5 - 6.
    let links = [(0, 1), (1, 3), (0, 2), (2, 4), (4, 5), (5, 6)];
    for (heard, has_sibling, moves) in [
        (2, false, true),
        (4, false, true),
        (5, false, false),
        (2, true, false),
    ] {
        let mut net = Net::new(8, &links, ONE_REQUEST);
        net.connect(1, 7);
        net.run(ms(1000));
        [3, 6]
            .into_iter()
            .chain(has_sibling.then_some(7))
            .for_each(|node| net.join(node));
        net.stream(&[0], ms(1000));
        net.connect(3, heard);
        let before = net.hosts[3].received;
        assert_eq!(net.stream(&[0], ms(6000)), net.hosts[3].received - before);

        assert_eq!(net.upstream(3, 0), if moves { heard } else { 1 }, "{heard}");
        assert_eq!(net.relays(0).contains(&1), !moves);
    }
}

#[test]
fn a_relay_moves_to_a_quicker_way_for_a_member_that_needs_it() {
    // The delay allows four relays. 5 is served through 1 to 4, so 9 needs 4 to move to 6 and 7.
    for seed in 0..10 {
        let links = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (4, 8), (8, 9)];
        let mut net = Net::seeded(10, &links, &needing("max-delay = '36ms'"), seed);
        net.join(5);
        net.join(9);
        net.stream(&[0], ms(3000));
        for (a, b) in [(0, 6), (6, 7), (7, 4)] {
            net.connect(a, b);
        }
        net.stream(&[0], ms(9000));
        assert_eq!(missed(&mut net, 0, [5, 9]), [0, 0], "{seed}");
        assert_eq!(net.relays(0), [4, 6, 7, 8], "{seed}");
    }
}

#[test]
fn a_source_that_stops_ends_its_tree_without_a_search() {
    let mut net = Net::line(4, EMCR);
    net.run(ms(1000));
    net.join(3);
    net.stream(&[0], ms(1000));
    net.run(ms(6200));
    assert!((0..4).all(|node| is_blank(&net, node)));
    assert_eq!(net.total().queries_originated, 1);
}
