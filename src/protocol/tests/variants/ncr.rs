use super::*;

/// With so rare a refresh, whatever heals a route is a repair.
const NCR: &str = "variant = 'ncr'\nrefresh-interval = '60s'";

fn streaming(nodes: usize, pairs: &[(usize, usize)], member: usize, toml: &str) -> Net {
    let mut net = Net::new(nodes, pairs, toml);
    net.join(member);
    net.run(ms(4000));
    net.stream(&[0], ms(2000));
    net
}

fn requests(net: &Net, node: usize) -> usize {
    let is_request = |(message, _): &(Message, _)| matches!(message, Message::RouteRequest(_));
    sent_by(net, node).filter(is_request).count()
}

#[test]
fn a_longer_path_is_taken_round_a_node_whose_neighbours_change() {
    let pairs = [(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)];
    for (name, expected) in [("mpr", 1), ("ncr", 3)] {
        let toml = format!(
            "{}hello-interval = '1s'\nquery-jitter = '0s'",
            variant(name)
        );
        let mut net = Net::new(45, &pairs, &toml);
        net.join(4);
        for passer_by in 5..45 {
            net.connect(1, passer_by);
            net.stream(&[0], ms(250));
        }
        assert_eq!(net.upstream(4, 0), expected, "{name}");
        let rounds = net.stats(0).queries_originated;
        assert!((1..45).all(|node| net.stats(node).queries_relayed <= 2 * rounds));
    }
}

#[test]
fn a_hello_follows_only_a_cycle_without_broadcasts() {
    let mut net = streaming(3, &[(0, 1), (1, 2)], 2, NCR);
    let before = [0, 1, 2].map(|node| net.stats(node).hellos_sent);
    assert_eq!(lost(&mut net, 2, 10_000), 0);
    let [source, relay, member] = [0, 1, 2].map(|node| net.stats(node).hellos_sent - before[node]);
    assert_eq!([source, relay], [0, 0]);
    assert!((10..=13).contains(&member), "{member}");
    assert_eq!(net.snapshot(2).neighbors[0].symmetric, Some(true));
}

#[test]
fn a_relay_that_sends_no_hellos_still_tells_a_newcomer_that_it_hears_it() {
    let mut net = streaming(4, &[(0, 1), (1, 2)], 2, "variant = 'ncr'");
    net.connect(1, 3);
    net.stream(&[0], ms(6000));
    assert_eq!(net.snapshot(3).neighbors[0].symmetric, Some(true));
}

#[test]
fn paths_that_share_a_node_are_not_backups_and_backups_carry_nothing() {
    // The ways through 2 and 3 both pass 1.
    let pairs = [(0, 1), (1, 2), (1, 3), (2, 5), (3, 5), (0, 4), (4, 5)];
    let net = streaming(6, &pairs, 5, NCR);
    let paths = net.route(5, 0).paths;
    assert_eq!(paths.len(), 2, "{paths:?}");
    assert_eq!(paths[0], [0, 4].map(address));
    assert_eq!(paths[1][..2], [0, 1].map(address));
    assert_eq!(net.relays(0), [4]);
}

#[test]
fn a_receiver_keeps_three_of_four_paths_and_uses_each_backup_before_it_asks() {
    let pairs = Vec::from_iter((1..=4).flat_map(|relay| [(0, relay), (relay, 5)]));
    let mut net = streaming(6, &pairs, 5, &format!("{NCR}\nmpr.coverage = 4"));
    assert_eq!(net.route(5, 0).paths.len(), 3);
    for asked in [0, 0, 1] {
        net.cut(net.upstream(5, 0), 5);
        assert!(lost(&mut net, 5, 2000) < 12);
        assert_eq!(requests(&net, 5), asked);
    }
    assert_eq!(net.stats(0).queries_originated, 1);
}

#[test]
fn a_relay_with_no_backup_asks_its_neighbours() {
    let mut net = streaming(5, &[(0, 1), (1, 2), (2, 3), (0, 4)], 3, NCR);
    net.connect(2, 4);
    net.cut(1, 2);
    assert!(lost(&mut net, 3, 2000) < 12);
    assert_eq!((net.upstream(2, 0), requests(&net, 2)), (4, 1));
    assert_eq!(net.stats(0).queries_originated, 1);
}

#[test]
fn when_no_neighbour_has_a_route_the_source_is_told_to_query_again() {
    let mut net = streaming(5, &[(0, 1), (1, 2), (2, 3), (3, 4)], 3, NCR);
    net.connect(0, 4);
    net.cut(1, 2);
    assert!(lost(&mut net, 3, 3000) < 20);
    assert!(requests(&net, 2) > 0);
    assert_eq!(net.upstream(3, 0), 4);
    assert_eq!(net.stats(0).queries_originated, 2);
}

/// A line of three, at the moment when the relay gives its only downstream up for lost.
fn holding() -> Net {
    let toml = "variant = 'ncr'\nrefresh-interval = '500ms'\nforwarding-timeout = '9s'";
    let mut net = streaming(3, &[(0, 1), (1, 2)], 2, toml);
    net.cut(1, 2);
    let gate = |net: &Net| {
        net.hosts[1]
            .path
            .rules
            .flows
            .get(&flow(0))
            .map(|rule| rule.gate)
    };
    let holds = (0..100).any(|_| {
        net.stream(&[0], ms(50));
        gate(&net) == Some(Gate::Hold)
    });
    assert!(holds);
    net
}

#[test]
fn packets_kept_for_a_lost_neighbour_reach_it_when_it_returns() {
    let mut net = holding();
    let before = net.hosts[2].received;
    let mut sent = net.stream(&[0], ms(300));
    net.connect(1, 2);
    sent += net.stream(&[0], ms(2000));
    assert_eq!(net.hosts[2].received - before, sent);
}

#[test]
fn packets_are_kept_for_one_second_only() {
    let mut net = holding();
    let frames = net.hosts[1].data_frames;
    net.stream(&[0], ms(1050));
    assert!(net.hosts[1].path.rules.flows.is_empty());
    assert_eq!(net.hosts[1].data_frames, frames);
}
