//! Lost packets are sent again by the node next door.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Lan, Listener, Mesh, Node, PATIENCE, Result, Stream, Topology, require,
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::probe::{QUIET, entry, join, reports, total, wait_known, wait_reason, wait_two_way};
use crate::{lans, support};

both_forwarders!(
    gaps_and_last_packets_are_repaired_on_the_backbone: extra,
    fragments_are_repaired_on_a_tree_from_lan_to_lan,
);

/// A busy machine may stall a daemon for longer than the default limit.
pub const PATIENT: &str = "[[group]]\nrange = '224.0.0.0/4'\nrepair = '5s'\n\
                           [[group]]\nrange = 'ff00::/8'\nrepair = '5s'\n";

/// Has the medium drop the frames from one node to another that meet a condition of nftables.
fn lose(mesh: &Mesh, [from, to]: [usize; 2], condition: &str) -> Result {
    let script = format!(
        "nft -f - <<END
         add table bridge losses
         add chain bridge losses air {{ type filter hook forward priority 5; }}
         add rule bridge losses air iifname air0n{from} oifname air0n{to} {condition} drop\nEND"
    );
    mesh.run_on_medium(&script).map(drop)
}

const ONCE: &str = "limit rate 1/day burst 1 packets";

/// The first frame with the packet of this number.
fn lose_packet(mesh: &Mesh, link: [usize; 2], number: u32) -> Result {
    lose(
        mesh,
        link,
        &format!("udp dport != 269 @th,64,32 {number} {ONCE}"),
    )
}

fn line(nodes: usize, settings: &str, group: IpAddr) -> Result<(Mesh, Listener)> {
    let mesh = support::start(Topology::line(nodes), settings)?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(nodes - 1), group)?;
    wait_known(&mesh, group)?;
    Ok((mesh, listener))
}

#[track_caller]
fn expect_each_once(listener: &Listener, count: usize) -> Result {
    listener.wait_for(count)?;
    let report = listener.wait_quiet(QUIET)?;
    assert_eq!(
        (report.received, report.duplicates, report.damaged),
        (count, 0, 0)
    );
    Ok(())
}

/// Waits until the packets with these numbers have all come, in any order.
pub fn wait_each(listener: &Listener, numbers: Range<u32>) -> Result {
    wait_until(PATIENCE, || {
        let arrivals = listener.arrivals().into_iter();
        Ok(arrivals.filter(|one| numbers.contains(&one.number)).count() == numbers.len())
    })
}

fn counts(report: &Value) -> [u64; 3] {
    ["lost", "repaired", "given_up"].map(|name| report[name].as_u64().unwrap_or(0))
}

fn nacks(mesh: &Mesh) -> Result<u64> {
    (mesh
        .nodes()
        .map(|node| total(node, "control", "nacks_sent")))
    .sum()
}

fn wait_counts(node: Node, group: IpAddr, expected: [u64; 3]) -> Result {
    wait_until(PATIENCE, || {
        Ok(counts(&entry(node, "flows", group)?) == expected)
    })
}

fn gaps_and_last_packets_are_repaired_on_the_backbone(settings: &str) -> Result {
    for group in [GROUP_V4, GROUP_V6] {
        let (mesh, listener) = line(4, &format!("{settings}{PATIENT}"), group)?;
        for (link, number) in [
            ([0, 1], 3),
            ([1, 2], 7),
            ([1, 2], 8),
            ([2, 3], 12),
            ([1, 2], 19),
        ] {
            lose_packet(&mesh, link, number)?;
        }
        mesh.node(0).send(reports(group, 20))?;
        expect_each_once(&listener, 20)?;
        assert_eq!(total(mesh.node(0), "control", "queries_originated")?, 0);
    }
    Ok(())
}

fn fragments_are_repaired_on_a_tree_from_lan_to_lan(settings: &str) -> Result {
    let topology = Topology::line(3).with_lan(Lan::new(&[0], 1));
    let mesh = support::build(topology.with_lan(Lan::new(&[2], 1)))?;
    lans::start(&mesh, &format!("{settings}{PATIENT}"))?;
    wait_two_way(&mesh)?;
    for (group, fragment) in [
        (GROUP_V4, "ip frag-off & 0x3fff != 0"),
        (GROUP_V6, "exthdr frag exists"),
    ] {
        let listener = lans::join(mesh.host(1, 0), mesh.node(2), group)?;
        wait_known(&mesh, group)?;
        let stream = |first| {
            Stream::to(group)
                .numbered_from(first)
                .count(40)
                .rate(20)
                .size(4000)
        };
        let sender = mesh.host(0, 0).start_sending(stream(0))?;
        wait_reason(mesh.node(0), group, "tree-pays")?;
        sender.finish()?;
        // Each fragment of a datagram in turn, and then four in a row, which is more than a whole one.
        lose(
            &mesh,
            [0, 1],
            &format!("{fragment} numgen inc mod 1000 {{ 3, 13, 23 }}"),
        )?;
        lose(
            &mesh,
            [1, 2],
            &format!("{fragment} numgen inc mod 1000 60-63"),
        )?;
        mesh.host(0, 0).send(stream(40))?;
        expect_each_once(&listener, 80)?;
        assert!(counts(&entry(mesh.node(1), "flows", group)?)[1] >= 3);
    }
    Ok(())
}

#[test]
fn a_lone_line_and_a_stream_s_first_packet_are_repaired() -> Result {
    require!();
    let (mesh, listener) = line(3, PATIENT, GROUP_V4)?;
    lose_packet(&mesh, [0, 1], 0)?;
    mesh.node(0).send(reports(GROUP_V4, 1))?;
    expect_each_once(&listener, 1)?;
    lose_packet(&mesh, [1, 2], 1)?;
    mesh.node(1).send(reports(GROUP_V4, 5).numbered_from(1))?;
    expect_each_once(&listener, 6)
}

#[test]
fn a_mesh_that_loses_nothing_asks_for_nothing_and_keeps_order() -> Result {
    require!();
    let (mesh, listener) = line(4, "", GROUP_V4)?;
    mesh.node(0).send(reports(GROUP_V4, 10))?;
    (mesh.node(0)).send(Stream::to(GROUP_V4).numbered_from(10).count(200).rate(100))?;
    // A listener that joins now gets none of that.
    let newcomer = join(mesh.node(1), GROUP_V4)?;
    let told = || total(mesh.node(2), "control", "inventories_sent");
    let before = told()?;
    wait_until(PATIENCE, || Ok(told()? > before))?;
    listener.wait_quiet(QUIET)?.assert_perfect(210);
    assert_eq!((nacks(&mesh)?, newcomer.report().received), (0, 0));
    Ok(())
}

#[test]
fn a_listener_that_was_out_of_reach_gets_the_reports_that_it_missed() -> Result {
    require!();
    let (mesh, listener) = line(3, PATIENT, GROUP_V4)?;
    let sender = mesh.node(0).start_sending(reports(GROUP_V4, 15).rate(2))?;
    listener.wait_for(3)?;
    mesh.cut(1, 2)?;
    wait_until(PATIENCE, || Ok(sender.sent() >= 8))?;
    mesh.restore(1, 2)?;
    sender.finish()?;
    expect_each_once(&listener, 15)
}

#[test]
fn losses_are_counted_at_the_hop_that_has_them() -> Result {
    require!();
    let settings = "metrics.port = 9269\n[[group]]\nrange = '239.0.0.0/8'\nrepair = '2s'";
    let (mesh, listener) = line(3, settings, GROUP_V4)?;
    let [relay, last] = [1, 2].map(|node| mesh.node(node));
    lose_packet(&mesh, [1, 2], 2)?;
    lose(&mesh, [1, 2], "udp dport != 269 @th,64,32 5")?;
    let _sender = mesh.node(0).start_sending(reports(GROUP_V4, 300))?;
    wait_counts(last, GROUP_V4, [2, 1, 1])?;
    assert_eq!(listener.report().duplicates, 0);
    let hop = &entry(last, "flows", GROUP_V4)?["repairs_by_hop"][0];
    assert_eq!(
        (&hop["address"], counts(hop)),
        (&relay.ipv4().to_string().into(), [2, 1, 1])
    );
    assert!(entry(relay, "flows", GROUP_V4)?["resent"].as_u64() > Some(1));
    assert!(last.ask("show flows")?.contains("GIVEN UP"));

    let trace: Value =
        serde_json::from_str(&last.ask(&format!("trace {GROUP_V4} --json"))?).unwrap();
    let hops = [1, 2].map(|hop| counts(&trace["paths"][0]["hops"][hop]));
    assert_eq!(hops, [[0; 3], [2, 1, 1]]);
    let page =
        last.run("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 10 - TCP:127.0.0.1:9269")?;
    let labels = format!("{{interface=\"wlan0\",neighbor=\"{}\"}}", relay.ipv4());
    assert!(
        page.contains(&format!("odmrpd_neighbor_given_up_total{labels} 1")),
        "{page}"
    );
    let is_of_flow =
        |line: &str| line.starts_with("odmrpd_flow_repaired_total{") && line.ends_with(" 1");
    assert!(page.lines().any(is_of_flow), "{page}");
    Ok(())
}

/// The relay's daemon is stopped, so it answers only when the limit has passed.
#[test]
fn a_packet_that_comes_too_long_after_a_later_one_is_not_delivered() -> Result {
    require!();
    let (mesh, listener) = line(3, "", GROUP_V4)?;
    let relay = mesh.node(1);
    lose_packet(&mesh, [1, 2], 10)?;
    let sender = mesh.node(0).start_sending(reports(GROUP_V4, 30))?;
    listener.wait_for(1)?;
    relay.signal(Signal::SIGSTOP)?;
    listener.wait_for(17)?;
    relay.signal(Signal::SIGCONT)?;
    sender.finish()?;
    listener.wait_for(29)?;
    listener.wait_quiet(QUIET)?;
    let arrivals = listener.arrivals();
    let at = |number| Some(arrivals.iter().find(|one| one.number == number)?.at);
    let lateness = at(10).map(|late| late.saturating_sub(at(11).unwrap()));
    assert!(lateness < Some(Duration::from_millis(255)), "{lateness:?}");
    Ok(())
}

#[test]
fn a_group_can_turn_repair_off() -> Result {
    require!();
    let (mesh, listener) = line(
        3,
        "[[group]]\nrange = '239.0.0.0/8'\nrepair = false",
        GROUP_V4,
    )?;
    lose_packet(&mesh, [1, 2], 2)?;
    mesh.node(0).send(reports(GROUP_V4, 10))?;
    expect_each_once(&listener, 9)?;
    assert_eq!(nacks(&mesh)?, 0);
    Ok(())
}

#[test]
fn with_a_key_lost_packets_are_repaired_too() -> Result {
    require!();
    let mesh = support::build(Topology::line(3))?;
    let key = mesh.make_key("key")?;
    mesh.configure(&format!("auth.key-files = [{key:?}]\n{PATIENT}"))?;
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(2), GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    lose_packet(&mesh, [0, 1], 4)?;
    mesh.node(0).send(reports(GROUP_V4, 10))?;
    expect_each_once(&listener, 10)
}

/// Node 1 runs the last release, and the links beside it have no repair.
#[test]
fn an_older_node_relays_between_nodes_that_repair() -> Result {
    let program = crate::older::older_program(crate::older::GRADING_RELEASE);
    require!(netns_testbed::Need::File(&program.to_string_lossy()));
    let mesh = support::build(Topology::line(4))?;
    for node in mesh.nodes() {
        match node.number() {
            1 => node.start_program(&program)?,
            _ => node.configure(PATIENT).and_then(|()| node.start())?,
        }
    }
    wait_two_way(&mesh)?;
    let listeners = [join(mesh.node(1), GROUP_V4)?, join(mesh.node(3), GROUP_V4)?];
    wait_known(&mesh, GROUP_V4)?;
    lose_packet(&mesh, [1, 2], 3)?;
    lose_packet(&mesh, [2, 3], 6)?;
    mesh.node(0).send(reports(GROUP_V4, 10))?;
    expect_each_once(&listeners[0], 10)?;
    expect_each_once(&listeners[1], 9)?;
    assert_eq!(total(mesh.node(1), "control", "malformed")?, 0);
    Ok(())
}
