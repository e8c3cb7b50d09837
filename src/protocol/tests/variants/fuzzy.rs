use super::*;

/// Refresh intervals in a story, and so queries.
const ROUNDS: u64 = 100;

fn policy(number: u8) -> String {
    format!("variant = 'fuzzy'\nfuzzy.policy = {number}")
}

fn drain(net: &mut Net, node: usize) {
    let readings = HostReadings {
        battery: Some(0.05),
        ..HostReadings::default()
    };
    net.tell(node, Event::Readings(readings));
}

#[test]
fn policies_0_and_1_pass_on_few_queries_of_a_drained_node_and_a_member_still_replies() {
    for (number, expected) in [(0, 25..=50), (1, 25..=50), (2, 100..=100), (3, 100..=100)] {
        let mut net = Net::line(3, &policy(number));
        drain(&mut net, 1);
        net.join(2);
        assert_eq!(lost(&mut net, 2, 3000 * ROUNDS), 0);
        // The 20 plain ones, and a fifth of the other 80.
        let relayed = net.stats(2).queries_relayed;
        assert!(expected.contains(&relayed), "policy {number}: {relayed}");
    }
}

#[test]
fn policies_0_and_2_delete_at_the_fifth_hop_all_but_the_plain_queries() {
    for (number, expected) in [(0, 20), (1, 100), (2, 20), (3, 100)] {
        let mut net = Net::line(7, &policy(number));
        net.join(1);
        net.stream(&[0], ms(3000 * ROUNDS));
        let relayed = [4, 5].map(|node| net.stats(node).queries_relayed);
        assert_eq!(relayed, [ROUNDS, expected], "policy {number}");
    }
}

#[test]
fn the_plain_fifth_query_finds_a_far_member_and_its_forwarders_then_keep_it() {
    let mut net = Net::line(9, &policy(0));
    net.join(1);
    net.stream(&[0], ms(10_000));
    net.join(8);
    assert_eq!(lost(&mut net, 8, 4900), 98);
    net.stream(&[0], ms(600));
    let filtered = net.total().queries_filtered;
    assert_eq!(lost(&mut net, 8, 60_000), 0);
    assert_eq!(net.total().queries_filtered, filtered);
}

#[test]
fn a_copy_from_a_charged_relay_has_its_own_chance_and_wins() {
    let rounds_on_drained = |toml: &str| {
        let mut net = Net::diamond(toml);
        drain(&mut net, 1);
        net.join(3);
        let on_drained = (0..ROUNDS).filter(|_| {
            assert_eq!(lost(&mut net, 3, 3000), 0);
            net.upstream(3, 0) == 1
        });
        let on_drained = on_drained.count();
        assert_eq!(net.stats(3).queries_relayed, ROUNDS);
        on_drained
    };
    // It wins half of the races, and `fuzzy` lets it keep a plain one, or a fifth of the others.
    assert!((35..=65).contains(&rounds_on_drained(&variant("odmrp"))));
    assert!((8..=28).contains(&rounds_on_drained(&policy(1))));
}

#[test]
fn a_users_rules_replace_the_table() {
    let rules = "variant = 'fuzzy'\nfuzzy.rule = [{ speed = 'high', weight = 1.0 }]";
    let mut net = Net::line(3, rules);
    drain(&mut net, 1);
    net.join(2);
    net.stream(&[0], ms(3000 * ROUNDS));
    assert_eq!(net.stats(2).queries_relayed, ROUNDS);
}
