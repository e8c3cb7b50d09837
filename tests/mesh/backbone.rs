//! The backbone of `adaptive` between real daemons, under both forwarders.

use std::thread::sleep;
use std::time::{Duration, Instant};

use netns_testbed::{GROUP_V4, GROUP_V6, Lan, PATIENCE, Result, Stream, Topology, wait_until};

use nix::sys::signal::Signal;

use crate::lans;
use crate::probe::{
    QUIET, Wire, data_frames, entry, expect_all, join, reports, total, wait_known, wait_reason,
    wait_two_way, wait_why,
};
use crate::support::{build, start};

/// The daemons are stopped meanwhile, so nothing but the kernel can have carried the packets.
fn a_first_packet_waits_for_no_route(settings: &str) -> Result {
    let mesh = start(Topology::line(5), settings)?;
    wait_two_way(&mesh)?;
    for group in [GROUP_V4, GROUP_V6] {
        let listener = join(mesh.node(4), group)?;
        wait_known(&mesh, group)?;
        mesh.nodes()
            .try_for_each(|node| node.signal(Signal::SIGSTOP))?;
        mesh.node(0).send(reports(group, 1))?;
        let arrived = listener.wait_for(1);
        mesh.nodes()
            .try_for_each(|node| node.signal(Signal::SIGCONT))?;
        arrived?;
        println!(
            "the first packet to {group} took {:.1?}",
            listener.arrivals()[0].delay
        );
        wait_reason(mesh.node(0), group, "light")?;
        wait_reason(mesh.node(2), group, "no-tree")?;
        assert!(wait_why(mesh.node(0), group, "way")?.contains("travels on the backbone"));
        assert!(mesh.node(0).ask("show flows")?.contains("backbone (light)"));
    }
    assert_eq!(total(mesh.node(0), "control", "queries_originated")?, 0);
    Ok(())
}

/// Each call moves from the backbone to a tree, and the pause between them ends the first tree.
fn calls_arrive_once_and_in_order_as_they_change_their_way(settings: &str) -> Result {
    const CALL: u32 = 200;
    let mesh = start(
        Topology::grid(3, 3),
        &format!("{settings}source-timeout = '2s'"),
    )?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(8), GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    for first in [0, CALL] {
        let call = Stream::to(GROUP_V4)
            .count(CALL)
            .rate(50)
            .numbered_from(first);
        let sender = mesh.node(0).start_sending(call)?;
        wait_reason(mesh.node(0), GROUP_V4, "tree-pays")?;
        sender.finish()?;
        expect_all(&listener, (first + CALL) as usize)?;
        println!(
            "a call's first packet took {:.1?}",
            listener.arrivals()[first as usize].delay
        );
        let has_ended = |node| Ok(entry(node, "flows", GROUP_V4)?["originator"].is_null());
        mesh.nodes()
            .try_for_each(|node| wait_until(PATIENCE, || has_ended(node)))?;
    }
    Ok(())
}

fn a_group_is_relayed_only_while_it_has_a_listener(settings: &str) -> Result {
    let mesh = start(Topology::line(4), settings)?;
    wait_two_way(&mesh)?;
    let _sender = mesh.node(0).start_sending(reports(GROUP_V4, 1000))?;
    let expect_silence = || {
        wait_reason(mesh.node(1), GROUP_V4, "unwanted")?;
        sleep(QUIET);
        let before = data_frames(&mesh)?;
        wait_until(PATIENCE, || Ok(data_frames(&mesh)?[0] >= before[0] + 5))?;
        assert_eq!(data_frames(&mesh)?[1..], before[1..]);
        Ok::<_, netns_testbed::Error>(())
    };
    expect_silence()?;
    println!(
        "with no listener, {} packets were relayed",
        data_frames(&mesh)?[1]
    );
    wait_why(mesh.node(0), GROUP_V4, "no-listener")?;
    let listener = join(mesh.node(3), GROUP_V4)?;
    listener.wait_for(5)?;
    drop(listener);
    expect_silence()
}

/// At 1 Mb/s this stream takes all of the channel's time, which is five times its budget.
fn a_heavy_flow_waits_for_its_tree_once_it_is_over_the_budget(settings: &str) -> Result {
    const PACKETS: u32 = 300;
    let slow = "channel-capacity = '1Mb/s'";
    let mesh = start(Topology::line(5), &format!("{settings}{slow}"))?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(2), GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    (mesh.node(0)).send(Stream::to(GROUP_V4).count(PACKETS).rate(100).size(1200))?;
    expect_all(&listener, PACKETS as usize)?;
    // Node 2 relays only on the backbone. The burst allows ten packets, and the budget 20 a second.
    let on_backbone = data_frames(&mesh)?[2];
    assert!((1..50).contains(&on_backbone), "{on_backbone}");
    Ok(())
}

/// At 25 Mb/s the packets would overflow the hold long before the wait ran out, so only the tree can
/// have ended it. The hold is large enough for a busy machine's daemons.
#[test]
fn a_camera_is_held_only_until_its_tree_works() -> Result {
    netns_testbed::require!();
    const PACKETS: u32 = 6000;
    let mesh = build(Topology::line(3).with_lan(Lan::new(&[0], 1)))?;
    let patient = "first-packet-wait = '5s'\nlimits.held-packets = 4096";
    lans::start(&mesh, patient)?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(2), GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    (mesh.host(0, 0)).send(Stream::to(GROUP_V4).count(PACKETS).rate(2375).size(1316))?;
    expect_all(&listener, PACKETS as usize)
}

/// Node 0 runs no daemon. It sends one frame for each of many sources that do not exist.
fn made_up_sources_are_relayed_only_within_the_budget(settings: &str) -> Result {
    const SOURCES: u16 = 250;
    const SIZE: usize = 1200;
    /// A frame takes about 10 ms at 1 Mb/s, and may have a hundredth of the time.
    const FRAMES_A_SECOND: f64 = 1.0;
    let mesh = build(Topology::line(4))?;
    mesh.configure(&format!(
        "{settings}channel-capacity = '1Mb/s'\nadaptive.backbone-share = 0.01"
    ))?;
    (1..4).try_for_each(|node| mesh.node(node).start())?;
    let _listener = join(mesh.node(3), GROUP_V4)?;
    let knows = || Ok(entry(mesh.node(1), "groups", GROUP_V4)?["mesh_listens"] == true);
    wait_until(PATIENCE, knows)?;

    let (wire, began) = (Wire::open(mesh.node(0), "wlan0")?, Instant::now());
    mesh.node(0)
        .send(Stream::to(GROUP_V4).via("wlan0").count(1).size(SIZE))?;
    let mut frame = (wire.heard().into_iter())
        .find(|frame| frame.len() > SIZE)
        .expect("the frame");
    for _ in 0..SOURCES {
        // The two halves of the address move opposite ways, which leaves both checksums right.
        for (at, step) in [(26, 1), (28, -1)] {
            let half = u16::from_be_bytes([frame[at], frame[at + 1]]);
            let (moved, has_wrapped) = half.overflowing_add_signed(step);
            frame[at..at + 2].copy_from_slice(&(moved - u16::from(has_wrapped)).to_be_bytes());
        }
        wire.send(&frame)?;
        sleep(Duration::from_millis(4));
    }
    wait_until(PATIENCE, || {
        Ok(total(mesh.node(1), "data", "over_budget")? > 0)
    })?;
    sleep(QUIET);
    let relayed = data_frames(&mesh)?[1];
    // The burst is of one second, and the first frame is free.
    let allowed = FRAMES_A_SECOND * (began.elapsed().as_secs_f64() + 1.0) + 1.0;
    assert!(
        relayed >= 1 && relayed as f64 <= allowed,
        "{relayed} of {allowed}"
    );
    Ok(())
}

both_forwarders!(
    a_first_packet_waits_for_no_route,
    calls_arrive_once_and_in_order_as_they_change_their_way,
    a_group_is_relayed_only_while_it_has_a_listener: extra,
    a_heavy_flow_waits_for_its_tree_once_it_is_over_the_budget,
    made_up_sources_are_relayed_only_within_the_budget: extra,
);
