//! What MAODV and EMCR must both do, and what their tests share.

mod emcr;
mod maodv;
mod settling;

use proptest::collection::vec;
use proptest::prelude::*;

use super::net::*;
use crate::protocol::*;
use crate::wire::Message;
use crate::wire::tests::{message, packet, seeded};
use crate::wire::tree::Reboot;

const MAODV: &str = "variant = 'maodv'\n";
const EMCR: &str = "variant = 'emcr'\n";

fn node_of(link: Link) -> usize {
    (0..).find(|&node| address(node) == link.address).unwrap()
}

fn set_readings(net: &mut Net, node: usize, battery: f64, kilobits: u64) {
    let readings = HostReadings {
        battery: Some(battery),
        bit_rate: Some(BitRate::kbps(kilobits)),
        ..HostReadings::default()
    };
    net.tell(node, Event::Readings(readings));
}

/// How many packets of one second's stream from `source` each of `nodes` misses.
fn missed<const N: usize>(net: &mut Net, source: usize, nodes: [usize; N]) -> [usize; N] {
    let before = nodes.map(|node| net.hosts[node].received);
    let sent = net.stream(&[source], ms(1000));
    std::array::from_fn(|n| sent + before[n] - net.hosts[nodes[n]].received)
}

/// Gives `node` a message in the name of `sender`, whether or not there is a link.
fn forge(net: &mut Net, sender: usize, node: usize, message: impl Into<Message>) {
    let (from, bytes) = (link(sender), &packet(&[message.into()]));
    net.tell(node, Event::Datagram { from, bytes });
}

fn is_blank(net: &Net, node: usize) -> bool {
    let (host, snapshot) = (&net.hosts[node], net.snapshot(node));
    snapshot.routes.is_empty()
        && snapshot.trees.is_empty()
        && host.path.rules.flows.is_empty()
        && host.path.rules.groups.is_empty()
}

#[test]
fn a_first_packet_reaches_members_that_joined_with_it_and_leaves_relay_nothing() {
    for (toml, seed) in [MAODV, EMCR]
        .into_iter()
        .flat_map(|toml| (0..10).map(move |seed| (toml, seed)))
    {
        let mut net = Net::seeded(
            7,
            &[(0, 1), (1, 2), (2, 3), (3, 4), (1, 5), (5, 6)],
            toml,
            seed,
        );
        net.join(1);
        net.join(4);
        net.send(0, flow(0));
        net.run(ms(4000));
        assert_eq!(
            [net.hosts[1].received, net.hosts[4].received],
            [1, 1],
            "{toml} {seed}"
        );
        assert_eq!(net.relays(0), [1, 2, 3], "{toml} {seed}");
    }
}

#[test]
fn a_new_member_is_served_within_300_ms_and_its_branch_is_pruned_when_it_leaves() {
    for toml in [MAODV, EMCR] {
        let mut net = Net::line(6, toml);
        net.join(0);
        net.stream(&[0], ms(4000));
        net.join(5);
        net.stream(&[0], ms(300));
        assert_eq!(missed(&mut net, 0, [5]), [0], "{toml}");
        net.leave(5);
        net.run(ms(50));
        assert!(net.relays(0).is_empty(), "{toml}");
    }
}

#[test]
fn all_state_and_all_but_hellos_go_after_use() {
    for toml in [MAODV, EMCR] {
        let mut net = Net::diamond(toml);
        net.join(3);
        net.stream(&[0], ms(5000));
        net.leave(3);
        net.run(ms(40_000));
        assert!((0..4).all(|node| is_blank(&net, node)), "{toml}");
        net.hosts.iter_mut().for_each(|host| host.sent.clear());
        net.run(ms(30_000));
        assert!(
            (0..4)
                .flat_map(|node| sent_by(&net, node))
                .all(|sent| matches!(sent, Message::Hello(_)))
        );
    }
}

#[test]
fn a_one_way_link_is_gone_round() {
    for toml in [MAODV, EMCR] {
        for (sender, receiver) in [(0, 4), (4, 0)] {
            let mut net = Net::new(5, &[(0, 4), (0, 1), (1, 2), (2, 3), (3, 4)], toml);
            net.cut_one_way(sender, receiver);
            net.join(4);
            net.stream(&[0], ms(5000));
            assert_eq!(net.relays(0), [1, 2, 3], "{toml}");
        }
    }
}

#[test]
fn one_stray_packet_does_not_make_a_one_way_link_look_two_way() {
    for toml in [MAODV, EMCR] {
        let mut net = Net::line(2, toml);
        net.cut_one_way(1, 0);
        let originator = address(1);
        forge(&mut net, 1, 0, Reboot { originator });
        net.run(ms(6000));
        assert_eq!(
            net.snapshot(1).neighbors[0].symmetric,
            Some(false),
            "{toml}"
        );
    }
}

#[test]
fn a_restart_of_any_node_interrupts_a_stream_for_under_four_seconds() {
    for (toml, node) in [MAODV, EMCR]
        .into_iter()
        .flat_map(|toml| (0..4).map(move |node| (toml, node)))
    {
        let mut net = Net::line(4, toml);
        net.join(3);
        net.stream(&[0], ms(4000));
        net.restart(node, toml);
        net.join(3);
        net.stream(&[0], ms(4000));
        assert_eq!(missed(&mut net, 0, [3]), [0], "{toml} {node}");
    }
}

#[test]
fn a_group_that_is_denied_by_a_reload_is_dropped() {
    for toml in [MAODV, EMCR] {
        let mut net = Net::line(3, toml);
        net.join(2);
        net.stream(&[0], ms(4000));
        let denying = settings(&format!(
            "{toml}[[group]]\nrange = '239.0.0.0/8'\ndeny = true"
        ));
        net.hosts[1].router.reconfigure(net.now, denying);
        net.stream(&[0], ms(3000));
        assert!(is_blank(&net, 1), "{toml}");
    }
}

#[test]
fn each_family_warns_once_of_each_other_one() {
    let families = [MAODV, EMCR, "variant = 'odmrp'"];
    let mut net = Net::new(3, &[(0, 1), (0, 2), (1, 2)], MAODV);
    for (node, toml) in families.into_iter().enumerate() {
        net.restart(node, toml);
        net.join(node);
    }
    net.stream(&[0, 1, 2], ms(70_000));
    for (node, host) in net.hosts.iter().enumerate() {
        let others = (0..3).filter(|&other| other != node);
        assert_eq!(host.notices.len(), 2, "{:?}", host.notices);
        assert!(
            others
                .map(|other| Notice::OtherProtocol(link(other)))
                .all(|notice| host.notices.contains(&notice))
        );
    }
}

#[test]
fn floods_are_held_to_the_rate_limit_and_tables_to_their_size() {
    for toml in [MAODV, EMCR] {
        let mut net = Net::line(3, toml);
        net.restart(
            1,
            &format!("{toml}[limits]\nflows = 8\nqueries-per-originator = 5"),
        );
        net.run(ms(1000));
        for n in 0..100 {
            let (group, filter) = (
                std::net::IpAddr::from([239, 2, 0, n]),
                Some(SourceFilter::ANY),
            );
            net.tell(0, Event::Membership { group, filter });
            net.send(0, Flow { group, ..flow(0) });
        }
        net.run(ms(10_000));
        let (stats, snapshot) = (net.stats(1), net.snapshot(1));
        assert!(
            stats.queries_rate_limited > 0 && stats.queries_relayed <= 5 * (10 + 3),
            "{stats:?}"
        );
        assert_eq!(snapshot.routes.len() + snapshot.trees.len(), 8, "{toml}");
        assert!(
            net.hosts[1]
                .notices
                .contains(&Notice::LimitReached("flows"))
        );
    }
}

#[test]
fn bad_keys_are_named() {
    let mut settings = Settings::of(Variant::Emcr);
    settings.emcr.time_limit = ms(0);
    assert_eq!(settings.validate().unwrap_err().key, "emcr.time-limit");
    let bad = toml::from_str::<MaodvSettings>("ring-start = 0").unwrap();
    assert_eq!(
        Settings {
            maodv: bad,
            ..settings
        }
        .validate()
        .unwrap_err()
        .key,
        "maodv.ring-start"
    );
    assert!(toml::from_str::<MaodvSettings>("time-limit = '1s'").is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: settling::cases(32), ..seeded() })]

    #[test]
    fn arbitrary_messages_do_no_lasting_harm(
        toml in prop::sample::select(&[MAODV, EMCR][..]),
        messages in vec((0..4usize, 0..5usize, message(false), 0..100u64), 0..200),
    ) {
        let mut net = Net::line(4, toml);
        net.join(3);
        net.stream(&[0], ms(3000));
        for (node, from, message, pause) in messages {
            if !matches!(message, Message::Hello(_)) {
                forge(&mut net, from, node, message);
                net.run(ms(pause));
            }
        }
        net.stream(&[0], ms(30_000));
        prop_assert_eq!(missed(&mut net, 0, [3]), [0]);
    }
}
