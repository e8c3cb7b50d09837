//! The main job: a stream crosses the mesh, on the path alone, and round a cut.

use std::fs;
use std::time::Duration;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Link, Need, PATIENCE, Result, Stream, Topology, require, wait_until,
};

use crate::probe::{
    LONG_FIRST_WAIT, ODMRP, QUIET, Wire, entry, expect_all, join, pcap, total, wait_two_way,
};
use crate::support;

both_forwarders!(
    four_hops: extra,
    a_cut_link_heals: extra,
    flooding_needs_no_control_traffic,
);

/// The line 0 to 4, with node 5 beside node 1 and node 6 behind it.
fn four_hops(settings: &str) -> Result {
    let topology = Topology::new(7, [(0, 1), (1, 2), (2, 3), (3, 4), (1, 5), (5, 6)]);
    let mesh = support::start(topology, &format!("{settings}{ODMRP}{LONG_FIRST_WAIT}"))?;
    for group in [GROUP_V4, GROUP_V6] {
        let listener = join(mesh.node(4), group)?;
        (mesh.node(0)).send(Stream::to(group).count(1000).rate(200))?;
        expect_all(&listener, 1000)?;
        let relayed = entry(mesh.node(2), "flows", group)?;
        assert_eq!(relayed["cached"], settings.contains("mroute"), "{relayed}");
    }
    let data = Vec::from_iter(mesh.frames()?.iter().map(|frames| frames.data.frames));
    assert_eq!(data, [2000, 2000, 2000, 2000, 0, 0, 0]);

    for node in mesh.nodes() {
        wait_until(PATIENCE, || {
            let status = node.show("status")?;
            Ok(status["flows"] == 0 && status["groups"] == 0)
        })?;
    }
    if settings.contains("mroute") {
        assert_eq!(mesh.node(2).run("ip mroute; ip -6 mroute")?, "");
    }
    // Three Hellos in each family span more than a refresh interval.
    let sent = |name| total(mesh.node(0), "control", name);
    let (queries, hellos) = (sent("queries_originated")?, sent("hellos_sent")?);
    wait_until(PATIENCE, || Ok(sent("hellos_sent")? >= hellos + 6))?;
    assert_eq!(sent("queries_originated")?, queries);
    Ok(())
}

fn a_cut_link_heals(settings: &str) -> Result {
    let mesh = support::start(Topology::diamond(), &format!("{settings}{ODMRP}"))?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(3), GROUP_V4)?;
    let _sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(6000).rate(50))?;
    listener.wait_for(25)?;
    let upstream = entry(mesh.node(3), "flows", GROUP_V4)?["upstream"].clone();
    let relay = if upstream == mesh.node(1).ipv4().to_string() {
        1
    } else {
        2
    };
    mesh.cut(relay, 3)?;
    let report = listener.wait_for(listener.report().received + 50)?;
    assert!(
        report.longest_gap < Duration::from_secs(3 + 1),
        "{report:?}"
    );
    assert_eq!(report.duplicates, 0);
    Ok(())
}

fn flooding_needs_no_control_traffic(settings: &str) -> Result {
    let topology = Topology::diamond().with_link(Link::new(1, 2));
    let mesh = support::start(topology, &format!("{settings}variant = \"flood\""))?;
    let listener = join(mesh.node(3), GROUP_V6)?;
    mesh.node(0).send(Stream::to(GROUP_V6))?;
    expect_all(&listener, 100)?;
    for frames in mesh.frames()? {
        assert_eq!((frames.data.frames, frames.control.frames), (100, 0));
    }
    Ok(())
}

#[test]
fn tshark_decodes_the_control_traffic() -> Result {
    require!(Need::Tool("tshark"));
    let mesh = support::start(Topology::line(3), "hello-interval = \"200ms\"")?;
    let (middle, mut frames) = (mesh.node(1), Vec::new());
    let wire = Wire::open(middle, "wlan0")?;
    for group in [GROUP_V4, GROUP_V6] {
        let listener = join(mesh.node(2), group)?;
        frames.extend(wire.heard());
        // This is enough to be given a tree.
        mesh.node(0).send(Stream::to(group).count(20))?;
        listener.wait_for(20)?;
        listener.wait_quiet(QUIET)?;
        frames.extend(wire.heard());
    }
    let capture = middle.file("pcap");
    fs::write(&capture, pcap(&frames))?;
    let tshark =
        |arguments: &str| middle.run(&format!("tshark -r {} {arguments}", capture.display()));

    let fields = "-Y udp.port==269 -T fields -E separator=, -e eth.type -e packetbb.msg.type";
    let decoded = tshark(fields)?;
    for (family, kind) in ["0x0800", "0x86dd"]
        .into_iter()
        .flat_map(|f| ["224", "225", "226"].map(|k| (f, k)))
    {
        let mut packets = decoded.lines().filter(|line| line.starts_with(family));
        assert!(
            packets.any(|line| line.contains(kind)),
            "no {kind} in {family}:\n{decoded}"
        );
    }
    let faulty = "-Y 'udp.port==269 && (_ws.malformed || packetbb.error || !packetbb)'";
    assert_eq!(tshark(faulty)?, "");
    Ok(())
}
