use super::net::*;
use crate::protocol::*;
use crate::wire::tests::packet;
use crate::wire::{JoinQuery, Sequence, Session};

const QUIET: &str = "variant = 'odmrp'\nhello-interval = '0s'";

#[test]
fn a_first_packet_reaches_near_and_far_members_and_only_the_path_relays() {
    let mut net = Net::new(7, &[(0, 1), (1, 2), (2, 3), (3, 4), (1, 5), (5, 6)], QUIET);
    net.join(1);
    net.join(4);
    net.send(0, flow(0));
    net.run(ms(600));
    assert_eq!([net.hosts[1].received, net.hosts[4].received], [1, 1]);
    assert_eq!(net.relays(0), [1, 2, 3]);
    assert_eq!(
        net.total().replies_retried,
        0,
        "the source and the relays acknowledge"
    );
}

#[test]
fn queries_come_every_three_seconds_and_all_state_goes_after_the_source_stops() {
    let mut net = Net::line(4, QUIET);
    net.join(3);
    net.stream(&[0], ms(10_000));
    assert_eq!(net.stats(0).queries_originated, 4);
    net.run(ms(16_000));
    for (node, host) in net.hosts.iter().enumerate() {
        assert!(
            net.snapshot(node).routes.is_empty()
                && host.path.rules.flows.is_empty()
                && host.path.rules.groups.is_empty()
        );
    }
    let sent = net.total().packets_sent;
    net.run(ms(100_000));
    assert_eq!(net.total().packets_sent, sent);
    assert!(
        net.hosts
            .iter()
            .all(|host| host.router.next_deadline().is_none())
    );
}

#[test]
fn a_forwarder_lasts_nine_seconds_after_its_last_reply() {
    let mut net = Net::line(3, QUIET);
    net.join(2);
    net.stream(&[0], ms(1000));
    net.leave(2);
    net.stream(&[0], ms(8000));
    assert_eq!(net.relays(0), [1]);
    net.stream(&[0], ms(500));
    assert!(net.relays(0).is_empty());
}

#[test]
fn an_offer_does_not_keep_the_query_before_it_from_being_passed_on() {
    let mut net = Net::line(3, QUIET);
    let session = Session {
        originator: address(0),
        source: address(0),
        group: GROUP,
        sequence: Sequence(1),
    };
    for hop_limit in [9, 1] {
        let (from, bytes) = (
            link(0),
            &packet(&[JoinQuery::new(session, hop_limit).into()]),
        );
        net.tell(1, Event::Datagram { from, bytes });
    }
    net.run(ms(100));
    assert_eq!(net.upstream(2, 0), 1);
}

#[test]
fn a_cut_link_heals_at_the_next_query() {
    let mut net = Net::diamond(QUIET);
    net.join(3);
    let mut sent = net.stream(&[0], ms(1000));
    net.cut(net.upstream(3, 0), 3);
    sent += net.stream(&[0], ms(5000));
    assert!(
        (38..=42).contains(&(sent - net.hosts[3].received)),
        "2 s of 20 packets a second are lost"
    );
}

#[test]
fn a_new_member_answers_at_once() {
    let mut net = Net::line(5, QUIET);
    net.stream(&[0], ms(2000));
    net.join(4);
    net.run(ms(120));
    assert_eq!(net.relays(0), [1, 2, 3]);
}

#[test]
fn a_member_of_one_source_does_not_pull_another() {
    let mut net = Net::new(5, &[(0, 1), (1, 2), (2, 3), (3, 4)], QUIET);
    net.tell(
        2,
        Event::Membership {
            group: GROUP,
            filter: Some(SourceFilter::Include([address(0)].into())),
        },
    );
    net.stream(&[0, 4], ms(2000));
    assert_eq!(net.relays(0), [1]);
}

#[test]
fn a_one_way_link_is_blacklisted_after_three_replies_and_the_long_way_taken() {
    for seed in 0..20 {
        let mut net = Net::seeded(5, &[(0, 4), (0, 1), (1, 2), (2, 3), (3, 4)], QUIET, seed);
        net.cut_one_way(4, 0);
        net.join(4);
        net.stream(&[0], ms(1500));
        assert_eq!(net.relays(0)[..3], [1, 2, 3], "seed {seed}");
        // The next query shows that the neighbour has not just moved away.
        net.stream(&[0], ms(3500));
        assert_eq!(net.hosts[4].notices, [Notice::OneWayLink(link(0))]);
    }
}

#[test]
fn an_upstream_that_only_listens_does_not_acknowledge() {
    let mut net = Net::line(3, QUIET);
    net.cut_one_way(2, 1);
    net.join(1);
    net.join(2);
    net.stream(&[0], ms(1000));
    assert_eq!(net.stats(2).replies_retried, 2);
    assert!(net.snapshot(2).neighbors[0].blacklisted);
}

#[test]
fn two_groups_of_one_source_keep_their_own_forwarders_and_share_packets() {
    let mut net = Net::new(5, &[(0, 1), (1, 2), (0, 3), (3, 4)], QUIET);
    let other = Flow {
        group: "239.2.2.2".parse().unwrap(),
        ..flow(0)
    };
    net.join(2);
    net.tell(
        4,
        Event::Membership {
            group: other.group,
            filter: Some(SourceFilter::ANY),
        },
    );
    net.send(0, flow(0));
    net.send(0, other);
    net.run(ms(600));
    assert_eq!([net.hosts[2].received, net.hosts[4].received], [1, 1]);
    assert!(
        net.hosts[1].path.rules.groups.keys().eq([&GROUP])
            && net.hosts[3].path.rules.groups.keys().eq([&other.group])
    );
    assert_eq!(
        crate::wire::tests::read_all(&net.hosts[1].sent[0])
            .unwrap()
            .len(),
        2
    );
}

#[test]
fn a_restarted_source_is_heard_at_once() {
    let mut net = Net::line(4, QUIET);
    net.join(3);
    for _ in 0..8 {
        let relayed = net.stats(2).queries_relayed;
        net.restart(0, QUIET);
        net.stream(&[0], ms(700));
        assert_eq!(net.stats(2).queries_relayed, relayed + 1);
    }
}

#[test]
fn hellos_tell_two_way_links_from_one_way_ones_and_measure_loss() {
    let mut net = Net::line(3, "variant = 'odmrp'");
    net.cut_one_way(1, 2);
    net.run(ms(3000));
    let symmetric: Vec<_> = net
        .snapshot(1)
        .neighbors
        .iter()
        .map(|n| (n.symmetric, n.loss))
        .collect();
    assert_eq!(
        symmetric,
        [(Some(true), Some(0.0)), (Some(false), Some(0.0))]
    );
    net.cut(0, 1);
    net.run(ms(2500));
    net.connect(0, 1);
    net.run(ms(2500));
    assert!(net.snapshot(1).neighbors[0].loss > Some(0.1));
    net.cut(0, 1);
    net.run(ms(6100));
    assert_eq!(net.snapshot(1).neighbors.len(), 1);
}

#[test]
fn one_seed_gives_one_trace() {
    let trace = || {
        let mut net = Net::diamond("variant = 'odmrp'");
        net.loss = 0.2;
        net.join(3);
        net.stream(&[0], ms(10_000));
        net.hosts
            .into_iter()
            .map(|host| host.sent)
            .collect::<Vec<_>>()
    };
    assert_eq!(trace(), trace());
}
