use super::*;

fn tree(net: &Net, node: usize) -> Option<TreeView> {
    net.snapshot(node).trees.pop()
}

fn leaders(net: &Net) -> Vec<usize> {
    let leads = |node: &usize| tree(net, *node).is_some_and(|tree| tree.is_leader);
    (0..net.hosts.len()).filter(leads).collect()
}

/// The first of `members` leads.
fn grow(mut net: Net, members: &[usize]) -> Net {
    for &member in members {
        net.join(member);
        net.run(ms(2500));
    }
    assert_eq!(leaders(&net), members[..1]);
    net
}

#[test]
fn the_first_member_leads_and_sends_a_group_hello_every_five_seconds() {
    let mut net = grow(Net::line(4, MAODV), &[1, 3]);
    net.hosts[1].sent.clear();
    net.run(ms(20_000));
    assert_eq!(
        sent_by(&net, 1)
            .filter(|sent| matches!(sent, Message::GroupHello(_)))
            .count(),
        4
    );
    assert!((0..4).all(|node| tree(&net, node).unwrap().leader == Some(address(1))));
    assert_eq!(tree(&net, 3).unwrap().hops, 2);
}

#[test]
fn members_that_join_together_found_one_tree() {
    let mut net = Net::line(8, MAODV);
    net.run(ms(1000));
    (0..8).for_each(|node| net.join(node));
    net.run(ms(2500));
    let founders = (0..8).filter(|&node| {
        sent_by(&net, node)
            .any(|sent| matches!(sent, Message::GroupHello(hello) if hello.hop_count == 0))
    });
    assert_eq!(founders.collect::<Vec<_>>(), [7]);
    assert_eq!(missed(&mut net, 3, [0, 7]), [0, 0]);
}

#[test]
fn a_sender_that_is_no_member_never_leads_and_its_branch_carries_only_its_own_packets() {
    let mut net = Net::line(6, MAODV);
    net.stream(&[0], ms(8000));
    assert!(leaders(&net).is_empty());
    assert_eq!(net.hosts[0].data_frames, 0);

    net.join(3);
    net.join(5);
    net.stream(&[0], ms(3000));
    assert_eq!(missed(&mut net, 0, [3, 5]), [0, 0]);
    assert_eq!(net.relays(0), [1, 2, 3, 4]);
    assert_eq!(net.relays(5), [4]);
}

#[test]
fn the_downstream_node_repairs_a_break_in_under_two_seconds() {
    let mut net = grow(
        Net::new(5, &[(0, 1), (0, 2), (1, 3), (2, 3), (3, 4)], MAODV),
        &[0, 4],
    );
    net.stream(&[0], ms(1000));
    let old = node_of(tree(&net, 3).unwrap().upstream.unwrap());
    net.cut(old, 3);
    net.stream(&[0], ms(1500));
    assert_eq!(missed(&mut net, 0, [4]), [0]);
    assert_eq!((leaders(&net), net.stats(3).repairs), (vec![0], 1));
    net.stream(&[0], ms(4000));
    assert_eq!(
        tree(&net, old).unwrap().upstream,
        None,
        "it has pruned itself"
    );
}

#[test]
fn a_partition_gets_its_own_leader_and_the_higher_one_stays_after_a_merge() {
    for leader in [0, 5] {
        let mut net = grow(Net::line(6, MAODV), &[leader, 5 - leader]);
        net.cut(2, 3);
        net.run(ms(6000));
        assert_eq!(leaders(&net), [0, 5]);
        net.connect(2, 3);
        net.run(ms(8000));
        assert_eq!(leaders(&net), [5]);
        assert_eq!(missed(&mut net, 0, [5]), [0]);
    }
}

#[test]
fn a_leader_that_leaves_hands_over_and_stays_only_if_it_joins_two_branches() {
    let mut net = grow(Net::line(5, MAODV), &[2, 0, 4]);
    net.leave(2);
    net.run(ms(100));
    assert_eq!(leaders(&net), [0]);
    assert_eq!(missed(&mut net, 4, [0]), [0]);
    net.leave(0);
    net.run(ms(100));
    assert_eq!(leaders(&net), [4]);
    assert!(net.relays(4).is_empty());
}

#[test]
fn a_handover_does_not_bounce_between_two_relays() {
    let mut net = grow(Net::new(4, &[(0, 1), (0, 2), (1, 3)], MAODV), &[0, 2, 3]);
    net.leave(0);
    net.run(ms(100));
    assert_eq!(leaders(&net), [3]);
    assert_eq!(missed(&mut net, 2, [3]), [0]);
}

#[test]
fn a_sender_is_released_by_a_parent_whose_only_way_to_a_tree_is_through_it() {
    let links = [(0, 1), (1, 2), (2, 3), (4, 5)];
    let mut net = grow(Net::new(6, &links, MAODV), &[0, 3]);
    net.join(5);
    net.stream(&[1], ms(3000));
    net.connect(1, 4);
    net.stream(&[1], ms(2500));
    assert_eq!(leaders(&net), [0, 5], "the trees are yet to merge");
    // The lead passes through 1 to 2, which has just lost the last member of its tree.
    net.cut(2, 3);
    net.leave(0);
    net.stream(&[1], ms(5000));
    assert_eq!(missed(&mut net, 1, [5]), [0]);
}

#[test]
fn constraints_in_a_forged_refresh_do_not_hinder_a_repair() {
    let mut net = grow(Net::diamond(MAODV), &[0, 3]);
    net.stream(&[0], ms(1000));
    let parent = node_of(tree(&net, 3).unwrap().upstream.unwrap());
    let refreshes = sent_by(&net, parent).filter_map(|sent| match sent {
        Message::TreeRefresh(refresh) => Some(refresh),
        _ => None,
    });
    let mut refresh = refreshes.last().unwrap();
    refresh.position.needs.bandwidth = Some(u32::MAX);
    forge(&mut net, parent, 3, refresh);
    net.cut(parent, 3);
    net.stream(&[0], ms(1500));
    assert_eq!(missed(&mut net, 0, [3]), [0]);
}
