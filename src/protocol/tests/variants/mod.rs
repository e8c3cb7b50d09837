//! What each ODMRP variant adds, and meshes that mix them.

mod feedback;
mod fuzzy;
mod ncr;
mod on_demand;
mod qos;

use std::path::Path;

use super::net::*;
use crate::config::Config;
use crate::protocol::*;
use crate::wire::Message;

const PAPERS: [&str; 9] = [
    "odmrp", "fuzzy", "feedback", "fnrlp", "lm", "gm", "mpr", "ncr", "qos",
];

fn variant(name: &str) -> String {
    format!("variant = '{name}'\n")
}

/// Each message that the node has sent, with the packet that carried it.
fn sent_by(net: &Net, node: usize) -> impl DoubleEndedIterator<Item = (Message, &[u8])> {
    net.hosts[node].sent.iter().flat_map(|bytes| {
        let messages = crate::wire::tests::read_all(bytes).unwrap();
        messages.into_iter().map(|message| (message, &bytes[..]))
    })
}

/// Streams from node 0, and gives how many packets did not reach `member`.
fn lost(net: &mut Net, member: usize, milliseconds: u64) -> usize {
    let before = net.hosts[member].received;
    let sent = net.stream(&[0], ms(milliseconds));
    sent.saturating_sub(net.hosts[member].received - before)
}

#[test]
fn any_variant_is_carried_by_a_line_of_all_the_others() {
    let names = Vec::from_iter(PAPERS.into_iter().chain(["adaptive"]));
    let last = names.len() - 1;
    for first in 0..names.len() {
        let mut net = Net::line(names.len(), &variant("odmrp"));
        for node in 0..=last {
            net.restart(node, &variant(names[(first + node) % names.len()]));
        }
        net.join(4);
        net.join(last);
        net.run(ms(3000));
        let sent = net.stream(&[0], ms(70_000));
        let received = [4, last].map(|node| net.hosts[node].received);
        assert_eq!(received, [sent; 2], "from {}", names[first]);
    }
}

#[test]
fn mechanisms_of_several_papers_work_together() {
    let all = "variant = 'ncr'
        query-filters = ['mpr', 'fuzzy']
        refresh = 'feedback'
        repair = ['backup', 'prediction', 'topology-change']
        admission = 'bandwidth'
        forwarding-flag = 'flow'";
    let mut net = Net::diamond(all);
    net.join(3);
    net.run(ms(3000));
    assert_eq!(lost(&mut net, 3, 20_000), 0);
    assert!(net.route(0, 0).refresh_interval > ms(3000));
    net.cut(net.upstream(3, 0), 3);
    assert!(lost(&mut net, 3, 20_000) < 10);
}

#[test]
fn only_multipoint_relays_pass_a_query_on_and_every_node_hears_it() {
    // 1 to 6 hear each other and both ends.
    let pairs = (0..8).flat_map(|a| (0..a).map(move |b| (a, b)));
    let pairs = Vec::from_iter(pairs.filter(|&pair| pair != (7, 0)));
    let relayed = |name| {
        let mut net = Net::new(8, &pairs, &variant(name));
        net.join(7);
        net.run(ms(3000));
        assert_eq!(lost(&mut net, 7, 29_000), 0);
        assert!((1..8).all(|node| net.route(node, 0).upstream.is_some()));
        net.total().queries_relayed
    };
    assert_eq!([relayed("odmrp"), relayed("mpr")], [70, 10]);
}

#[test]
fn the_examples_show_the_defaults() {
    for name in PAPERS.into_iter().chain(["flood"]) {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("config/{name}.toml"));
        let mut shown = Config::read(&path).unwrap().router;
        shown.groups.clear();
        assert_eq!(shown, Settings::of(name.parse().unwrap()), "{name}");
    }
}
