//! Unmodified programs on the LANs of two nodes that are three hops apart.

use std::fs::{self, File};

use netns_testbed::{GROUP_V4, Lan, Mesh, Need, PATIENCE, Result, Topology, require, wait_until};

use crate::probe::wait_wanted;
use crate::{lans, support};

fn two_sites() -> Result<Mesh> {
    let topology = Topology::line(4).with_lan(Lan::new(&[0], 1));
    let mesh = support::build(topology.with_lan(Lan::new(&[3], 1)))?;
    lans::start(&mesh, "")?;
    Ok(mesh)
}

#[test]
fn iperf_loses_nothing() -> Result {
    require!(Need::Tool("iperf"));
    let mesh = two_sites()?;
    let (client, server) = (mesh.host(0, 0), mesh.host(1, 0));
    let output = server.file("iperf");
    let mut command = server.command("iperf");
    command.args(["-s", "-u", "-w", "2M", "-B", &GROUP_V4.to_string()]);
    let mut child = command.stdout(File::create(&output)?).spawn()?;
    wait_wanted(mesh.node(3), GROUP_V4)?;
    client.run(&format!(
        "iperf -c {GROUP_V4} -u -T 32 -b 4M -l 1000 -n 1000000"
    ))?;
    let reported = wait_until(PATIENCE, || Ok(fs::read_to_string(&output)?.contains("%)")));
    child.kill()?;
    child.wait()?;
    reported?;

    let report = fs::read_to_string(&output)?;
    println!("{report}");
    let counts = report
        .split_whitespace()
        .rev()
        .nth(1)
        .and_then(|word| word.split_once('/'));
    let (lost, total) = counts.expect("it ends in lost/total (percent)");
    assert!(
        lost == "0" && total.parse::<u32>().is_ok_and(|total| total >= 1000),
        "{report}"
    );
    Ok(())
}

/// The receiver decodes the very pictures that were sent, from the first.
#[test]
fn an_ffmpeg_rtp_stream_arrives_whole() -> Result {
    require!(Need::Tool("ffmpeg"));
    let mesh = two_sites()?;
    let (camera, screen) = (mesh.host(0, 0), mesh.host(1, 0));
    let ffmpeg = format!(
        "cd {}; timeout 100 ffmpeg -nostdin -v error",
        mesh.folder().display()
    );
    camera.run(&format!(
        "{ffmpeg} -f lavfi -i testsrc=duration=4:rate=25 -c:v mpeg2video -q:v 2 clip.m2v"
    ))?;
    let digests = |node: netns_testbed::Node, input: &str| -> Result<Vec<String>> {
        let listing = node.run(&format!(
            "{ffmpeg} {input} -frames:v 75 -fps_mode passthrough -f framemd5 -"
        ))?;
        let frames = listing.lines().filter(|line| !line.starts_with('#'));
        Ok(frames
            .filter_map(|line| Some(line.rsplit(' ').next()?.into()))
            .collect())
    };
    let sent = digests(camera, "-i clip.m2v")?;

    let description = format!("v=0\nc=IN IP4 {GROUP_V4}\nm=video 5004 RTP/AVP 32\n");
    fs::write(mesh.folder().join("stream.sdp"), description)?;
    let input =
        "-protocol_whitelist file,udp,rtp -listen_timeout 60 -analyzeduration 500000 -i stream.sdp";
    let received = std::thread::scope(|scope| {
        let receiver = scope.spawn(|| digests(screen, input));
        wait_wanted(mesh.node(3), GROUP_V4)?;
        camera.run(&format!(
            "{ffmpeg} -re -i clip.m2v -c copy -f rtp 'rtp://{GROUP_V4}:5004?ttl=32'"
        ))?;
        receiver.join().expect("it does not panic")
    })?;
    assert_eq!((received.len(), received), (75, sent));
    Ok(())
}

/// Of a minute of H.264 at 1 Mb/s with a key frame each second, across four hops of `team.tsv`.
fn damaged_frames(variant: &str) -> Result<f64> {
    const FRAMES: usize = 1500;
    let table = Topology::table(include_str!("../../config/scenarios/links/team.tsv"))?;
    let mesh = support::start(table, &format!("variant = '{variant}'"))?;
    let (camera, screen) = (mesh.node(0), mesh.node(7));
    let ffmpeg = format!(
        "cd {}; timeout 200 ffmpeg -nostdin -v quiet",
        mesh.folder().display()
    );
    // Its last seconds push the others through the receiver's buffers.
    camera.run(&format!(
        "{ffmpeg} -f lavfi -i testsrc2=duration=63:rate=25:size=640x360 -c:v libx264 -preset ultrafast \
         -tune zerolatency -g 25 -b:v 1M -maxrate 1M -bufsize 500k -bsf:v dump_extra clip.ts"
    ))?;
    let digests = |node: netns_testbed::Node, input: &str| -> Result<Vec<String>> {
        let listing = node.run(&format!(
            "{ffmpeg} {input} -fps_mode passthrough -f framemd5 - || true"
        ))?;
        let frames = listing.lines().filter(|line| !line.starts_with('#'));
        Ok(Vec::from_iter(
            frames.filter_map(|line| Some(line.rsplit(' ').next()?.into())),
        ))
    };
    let sent = digests(camera, "-i clip.ts")?;
    let description =
        format!("v=0\nc=IN IP4 {GROUP_V4}\nm=video 5004 RTP/AVP 96\na=rtpmap:96 H264/90000\n");
    fs::write(mesh.folder().join("stream.sdp"), description)?;
    // The receiver puts packets back in order for as long as repair may take.
    let input =
        "-protocol_whitelist file,udp,rtp -listen_timeout 20 -max_delay 300000 -i stream.sdp";
    let received = std::thread::scope(|scope| {
        let receiver = scope.spawn(|| digests(screen, input));
        wait_wanted(screen, GROUP_V4)?;
        std::thread::sleep(std::time::Duration::from_secs(15));
        camera.run(&format!(
            "{ffmpeg} -re -i clip.ts -c copy -f rtp 'rtp://{GROUP_V4}:5004?ttl=32'"
        ))?;
        receiver.join().expect("it does not panic")
    })?;
    let damaged = Vec::from_iter((0..FRAMES).filter(|&frame| !received.contains(&sent[frame])));
    let seconds = std::collections::BTreeSet::from_iter(damaged.iter().map(|frame| frame / 25));
    println!("under {variant}, frames were damaged in the seconds {seconds:?}");
    Ok(damaged.len() as f64 / FRAMES as f64)
}

#[test]
#[ignore = "a measurement of three minutes, for a quiet machine"]
fn video_crosses_lossy_links_with_few_frames_damaged() -> Result {
    require!(Need::Tool("ffmpeg"));
    let (adaptive, flood) = std::thread::scope(|scope| {
        let flood = scope.spawn(|| damaged_frames("flood"));
        (
            damaged_frames("adaptive"),
            flood.join().expect("it does not panic"),
        )
    });
    let (adaptive, flood) = (100.0 * adaptive?, 100.0 * flood?);
    println!("frames damaged or missing: {adaptive:.1}% under adaptive, {flood:.1}% under flood");
    assert!(adaptive < 1.0);
    Ok(())
}
