use super::*;

const FEEDBACK: &str = "variant = 'feedback'\nhello-interval = '0s'";

/// Streams until the next query has been answered, and gives the interval that follows, in seconds.
fn next_interval(net: &mut Net) -> u64 {
    let queries = net.stats(0).queries_originated;
    while net.stats(0).queries_originated == queries {
        net.stream(&[0], ms(50));
    }
    net.stream(&[0], ms(600));
    net.route(0, 0).refresh_interval.as_secs()
}

#[test]
fn good_delivery_lengthens_the_interval_to_thirty_seconds_and_the_forwarders_last() {
    let mut net = Net::line(4, FEEDBACK);
    net.join(3);
    let intervals = Vec::from_iter((0..29).map(|_| next_interval(&mut net)));
    assert_eq!(intervals, Vec::from_iter((4..=30).chain([30, 30])));
    let queries = net.stats(0).queries_originated;
    assert_eq!(lost(&mut net, 3, 300_000), 0);
    assert_eq!(net.stats(0).queries_originated, queries + 10);
}

#[test]
fn no_replies_undo_what_was_learnt_then_reset_and_shorten_to_one_second() {
    let mut net = Net::line(3, FEEDBACK);
    net.join(2);
    assert_eq!([(); 3].map(|()| next_interval(&mut net)), [4, 5, 6]);
    net.cut(1, 2);
    net.cut(0, 1);
    let intervals = [(); 7].map(|()| next_interval(&mut net));
    assert_eq!(intervals, [7, 4, 3, 2, 1, 1, 1]);
}

#[test]
fn a_forwarder_merges_counts_and_names_a_receiver_once_however_it_hears_of_it() {
    let mut net = Net::new(5, &[(0, 1), (1, 2), (1, 3), (3, 4)], FEEDBACK);
    (2..=4).for_each(|node| net.join(node));
    next_interval(&mut net);
    next_interval(&mut net);
    let last_reply = |net: &Net, node| {
        let reply = sent_by(net, node).rev().find_map(|sent| match sent {
            (Message::JoinReply(reply), bytes) => Some((reply, bytes.to_vec())),
            _ => None,
        });
        reply.unwrap()
    };
    let (_, bytes) = &last_reply(&net, 3);
    for from in [link(3), link(9)] {
        net.tell(1, Event::Datagram { from, bytes });
    }
    net.run(ms(100));

    let counts = last_reply(&net, 1).0.receivers;
    let receivers = Vec::from_iter(counts.iter().map(|&(receiver, _)| receiver));
    assert_eq!(receivers, [2, 3, 4].map(address));
    // A round of 4 s, at 20 packets a second.
    let is_a_round = |(_, count): &(_, u32)| count.abs_diff(80) <= 1;
    assert!(counts.iter().all(is_a_round), "{counts:?}");
}

#[test]
fn the_source_judges_by_the_mean_over_its_receivers() {
    // One of two receivers gets all of a round, and the other half of it.
    for (alpha, expected) in [(0.7, 5), (0.8, 3)] {
        let toml = format!("{FEEDBACK}\nfeedback.alpha = {alpha}");
        let mut net = Net::new(4, &[(0, 1), (1, 2), (1, 3)], &toml);
        net.join(2);
        net.join(3);
        net.stream(&[0], ms(1000));
        net.cut(1, 3);
        net.stream(&[0], ms(2000));
        net.connect(1, 3);
        assert_eq!(next_interval(&mut net), expected, "alpha {alpha}");
    }
}
