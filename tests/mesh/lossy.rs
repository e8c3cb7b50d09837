//! Links that lose frames of some kind, whatever their signal says.

use std::net::IpAddr;

use netns_testbed::{
    GROUP_V4, Impairment, Link, Listener, Mesh, Node, PATIENCE, Result, Stream, Topology, require,
    wait_until,
};
use serde_json::Value;

use crate::probe::{
    entry, items, join, reports, total, wait_known, wait_reason, wait_two_way, wait_why,
};
use crate::repair::{PATIENT, wait_each};
use crate::support::start;

/// Starts the daemons, and has the last node listen.
fn listening(topology: Topology, settings: &str) -> Result<(Mesh, Listener)> {
    let last = topology.nodes - 1;
    let mesh = start(topology, settings)?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(last), GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    Ok((mesh, listener))
}

/// Every link reads -65 dBm, and the one between nodes 0 and 2 has this `delivery`.
fn triangle(delivery: f64) -> Result<Topology> {
    let pairs = [(0, 1, 1.0), (1, 2, 1.0), (0, 2, delivery)];
    let rows = pairs.map(|(a, b, share)| format!("{a},{b},{share},-65\n{b},{a},{share},-65\n"));
    Topology::table(&rows.concat())
}

/// What `node` shows of `other`, or null.
fn neighbor(node: Node, other: Node) -> Result<Value> {
    let all = node.show("neighbors")?;
    let found = items(&all).find(|one| one["address"] == other.ipv4().to_string());
    Ok(found.cloned().unwrap_or_default())
}

/// Waits for `count` packets past the newest so far, and gives how many were lost among them. Repair may
/// still bring older ones meanwhile.
fn lost_among_next(listener: &Listener, count: usize) -> Result<u32> {
    let all = || listener.arrivals().into_iter().map(|one| one.number);
    let newest = all().max();
    let later = || Vec::from_iter(all().filter(|&number| Some(number) > newest));
    wait_until(PATIENCE, || Ok(later().len() >= count))?;
    let numbers = later();
    let span = numbers.iter().max().unwrap() - numbers.iter().min().unwrap() + 1;
    Ok(span - numbers.len() as u32)
}

#[test]
fn reports_go_round_a_link_that_loses_two_fifths_behind_a_strong_signal() -> Result {
    require!();
    let (mesh, listener) = listening(triangle(0.6)?, PATIENT)?;
    let _sender = (mesh.node(0)).start_sending(reports(GROUP_V4, 2000).rate(20))?;
    wait_until(PATIENCE, || {
        let link = neighbor(mesh.node(0), mesh.node(2))?;
        Ok(link["loss_to"].as_f64() > Some(0.2) && listener.arrivals().len() >= 20)
    })?;
    let first = listener.arrivals().len() as u32;
    wait_each(&listener, first..first + 100)
}

fn large_packets_go_round(rate: u32, count: usize) -> Result {
    let (mesh, listener) = listening(triangle(1.0)?, "")?;
    mesh.impair(0, 2, Impairment::default().dropping_over(1400))?;
    let stream = Stream::to(GROUP_V4).count(60 * rate).rate(rate).size(1450);
    let _sender = mesh.node(0).start_sending(stream)?;
    listener.wait_for(count)?;
    let first = listener.arrivals()[0].number;
    println!("at {rate} a second, the first {first} were lost");
    assert!(first <= 8 * rate, "{first}");
    assert_eq!(lost_among_next(&listener, count)?, 0);
    wait_why(mesh.node(2), GROUP_V4, "large-frame-loss").map(drop)
}

#[test]
fn a_stream_goes_round_a_link_that_drops_large_frames() -> Result {
    require!();
    large_packets_go_round(50, 150)
}

#[test]
fn one_packet_a_second_goes_round_a_link_that_drops_large_frames() -> Result {
    require!();
    large_packets_go_round(1, 3)
}

#[test]
fn a_listener_that_has_had_no_packet_leaves_a_link_that_drops_large_frames() -> Result {
    require!();
    let mesh = start(triangle(1.0)?, "")?;
    wait_two_way(&mesh)?;
    mesh.impair(0, 2, Impairment::default().dropping_over(1400))?;
    let _first = join(mesh.node(1), GROUP_V4)?;
    let _sender =
        (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(2000).rate(20).size(1450))?;
    wait_reason(mesh.node(2), GROUP_V4, "tree-pays")?;
    join(mesh.node(2), GROUP_V4)?.wait_for(20).map(drop)
}

#[test]
fn a_relay_goes_back_to_broadcasts_where_unicast_frames_are_lost() -> Result {
    require!();
    const RATE: u32 = 50;
    let line = Topology::table("0,1,1,-50\n1,0,1,-50\n1,2,1,-50\n2,1,1,-50")?;
    let (mesh, listener) = listening(line, "")?;
    let _sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(6000).rate(RATE))?;
    let (relay, below) = (mesh.node(1), mesh.node(2).ipv4().to_string());
    wait_until(PATIENCE, || {
        Ok(entry(relay, "flows", GROUP_V4)?["unicast"][0] == below)
    })?;
    listener.wait_for(listener.arrivals().len() + 50)?;
    mesh.impair_one_way(1, 2, Impairment::default().dropping_unicast())?;
    assert!(wait_why(relay, GROUP_V4, "unicast-loss")?.contains("gone back to broadcasts"));
    listener.wait_for(listener.arrivals().len() + 50)?;
    assert_eq!(lost_among_next(&listener, 100)?, 0);
    let arrivals = listener.arrivals();
    let lost = arrivals[arrivals.len() - 1].number + 1 - arrivals.len() as u32;
    println!("{lost} were lost");
    let repaired = total(mesh.node(2), "control", "data_repaired")?;
    assert!(lost < 8 * RATE && u64::from(lost) + repaired > 0, "{lost}");
    Ok(())
}

#[test]
fn video_takes_a_cable_beside_the_radio_and_survives_its_being_pulled() -> Result {
    require!();
    let topology = Topology::new(2, [])
        .with_link(Link::new(0, 1).with_signal(-50.0, 0.0))
        .with_link(Link::new(0, 1).on_medium(1));
    let (mesh, listener) = listening(topology, "")?;
    let video = Stream::to(GROUP_V4).count(6000).rate(90).size(1316);
    let _sender = mesh.node(0).start_sending(video)?;
    let [radio, cable] = [0, 1].map(|medium| &mesh.node(0).interfaces()[medium]);
    let wait_upstream = |address: IpAddr| {
        wait_until(PATIENCE, || {
            Ok(entry(mesh.node(1), "flows", GROUP_V4)?["upstream"] == address.to_string())
        })
    };
    let sent_by_radio = || -> Result<u64> {
        let link = mesh
            .node(0)
            .run(&format!("ip -j -s link show {}", radio.name))?;
        let link: Value = serde_json::from_str(&link).unwrap();
        Ok(link[0]["stats64"]["tx"]["bytes"].as_u64().unwrap())
    };
    wait_upstream(cable.ipv4.into())?;
    wait_until(PATIENCE, || {
        let before = sent_by_radio()?;
        Ok(lost_among_next(&listener, 50)? == 0 && sent_by_radio()? - before < 5 * 1316)
    })?;
    mesh.node(0)
        .run(&format!("ip link set {} down", cable.name))?;
    wait_upstream(radio.ipv4.into())?;
    listener.wait_for(listener.arrivals().len() + 20)?;
    assert_eq!(lost_among_next(&listener, 100)?, 0);
    assert_eq!(listener.report().duplicates, 0);
    Ok(())
}

#[test]
fn a_quarter_lost_is_shown_as_a_quarter_in_that_direction_alone() -> Result {
    require!();
    // The share is that of broadcasts, so its count stands still while the stream goes in unicast frames.
    let broadcasts = "unicast-frames = false\ngroup = [{ range = '239.0.0.0/8', repair = false }]";
    let (mesh, listener) = listening(Topology::table("0,1,75%\n1,0,100%")?, broadcasts)?;
    let [sender, receiver] = [0, 1].map(|node| mesh.node(node));
    let _voice = sender.start_sending(Stream::to(GROUP_V4).count(20_000).rate(200).size(100))?;
    listener.wait_for(1000)?;
    let is_near = |loss: &Value, truth: f64| {
        loss.as_f64()
            .is_some_and(|loss| (loss - truth).abs() <= 0.05)
    };
    wait_until(PATIENCE, || {
        let (there, back) = (neighbor(receiver, sender)?, neighbor(sender, receiver)?);
        let map: Value = serde_json::from_str(&receiver.ask("map --json")?).unwrap();
        let link = &map["links"][0]["properties"];
        let lossy = [&there["loss"], &back["loss_to"], &link["loss"]];
        Ok(lossy.iter().all(|loss| is_near(loss, 0.25))
            && [&back["loss"], &there["loss_to"]]
                .iter()
                .all(|loss| is_near(loss, 0.0))
            && there["unsure"] == false)
    })
}

#[test]
fn a_new_neighbor_is_unsure() -> Result {
    require!();
    let mesh = start(Topology::line(2), "hello-interval = '60s'")?;
    let link = || neighbor(mesh.node(0), mesh.node(1));
    wait_until(PATIENCE, || Ok(link()?.is_object()))?;
    assert_eq!(link()?["unsure"], true);
    assert!(mesh.node(0).ask("show neighbors")?.contains("unsure"));
    Ok(())
}
