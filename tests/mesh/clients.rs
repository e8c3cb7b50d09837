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
