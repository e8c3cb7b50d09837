//! Real applications across three hops, with nothing set but the files of `config/apps`.

use std::path::Path;
use std::process::{Command, Stdio};

use netns_testbed::{Lan, Mesh, Need, Node, PATIENCE, Result, Topology, require, wait_until};

use crate::package::machine::{REPOSITORY, output};
use crate::package::page::Page;
use crate::probe::wait_two_way;
use crate::support;

fn python() -> String {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    format!("{}/python/bin/python", target.display())
}

/// A line of four with a host behind each end. All the files are included at once, so they must not clash.
fn team() -> Result<Mesh> {
    let lans = (Topology::line(4).with_lan(Lan::new(&[0], 1))).with_lan(Lan::new(&[3], 1));
    let mesh = support::start(
        lans,
        &format!("include = ['{REPOSITORY}/config/apps/*.toml']"),
    )?;
    wait_two_way(&mesh)?;
    Ok(mesh)
}

/// As DHCP and the package's babeld would route them.
fn route_unicast(mesh: &Mesh) -> Result {
    let hosts = [0, 1].map(|lan| mesh.host(lan, 0));
    for (host, gateway) in hosts.iter().zip([0, 3]) {
        let gateway = mesh.node(gateway).interfaces()[1].ipv4;
        host.run(&format!("ip route replace default via {gateway}"))?;
    }
    for node in mesh.nodes() {
        node.run("sysctl -qw net.ipv4.ip_forward=1")?;
        let next = [node.number().wrapping_sub(1), node.number() + 1];
        for (host, next) in hosts.iter().zip(next).filter(|(_, next)| *next < 4) {
            node.run(&format!(
                "ip route add {} via {}",
                host.ipv4(),
                mesh.node(next).ipv4()
            ))?;
        }
    }
    Ok(())
}

/// Gives what the receiver prints.
fn converse(mut sender: Command, mut receiver: Command) -> Result<String> {
    let mut sender = sender.stdin(Stdio::null()).spawn()?;
    let heard = output(&mut receiver);
    sender.kill()?;
    sender.wait()?;
    heard
}

fn talk(application: &str, ends: [(Node, &[&str]); 2]) -> Result {
    let end = |(node, address): (Node, &[&str]), verb| {
        let mut command = node.command(python());
        command.arg(format!("{REPOSITORY}/tests/mesh/applications/talk.py"));
        command.args([application, verb]).args(address);
        command
    };
    let heard = converse(end(ends[0], "send"), end(ends[1], "receive"))?;
    assert!(heard.contains("hello"), "{application}: {heard}");
    Ok(())
}

#[test]
fn pytak_and_pymavlink_need_no_unicast() -> Result {
    require!(Need::File(&python()));
    let mesh = team()?;
    let (near, far) = (mesh.host(0, 0), mesh.host(1, 0));
    for address in ["239.2.3.1:6969", "224.10.10.1:17012"] {
        talk("tak", [(near, &[address]), (far, &[address])])?;
    }
    for vehicle in [near, mesh.node(0)] {
        talk(
            "mavlink",
            [
                (vehicle, &["255.255.255.255:14550"]),
                (far, &["0.0.0.0:14550"]),
            ],
        )?;
    }
    Ok(())
}

#[test]
fn cyclone_dds_and_zenoh_find_their_peers() -> Result {
    require!(Need::File(&python()));
    let mesh = team()?;
    route_unicast(&mesh)?;
    for application in ["dds", "zenoh"] {
        talk(application, [0, 1].map(|lan| (mesh.host(lan, 0), &[][..])))?;
    }
    Ok(())
}

#[test]
fn the_pages_ffmpeg_commands_carry_voice_and_video() -> Result {
    require!(Need::Tool("ffmpeg"));
    let (mesh, page) = (team()?, Page::read("applications.md"));
    for (heading, group, kind) in [
        ("Push-to-talk", "239.77.1.1", "audio"),
        ("Video", "239.77.2.1", "video"),
    ] {
        let lines = page.blocks(heading).remove(0);
        let [send, play] = Vec::from_iter(lines.lines())[..] else {
            panic!("expected one line for each end");
        };
        let shell = |lan, line: &str| {
            let mut command = mesh.host(lan, 0).command("sh");
            command
                .arg("-c")
                .arg(format!("exec {}", line.split('#').next().unwrap()));
            command
        };
        let send = send.replace("ffmpeg", "ffmpeg -v error -t 60");
        let decode = play
            .replace("ffplay", "timeout 60 ffmpeg -v quiet -i")
            .split('#')
            .next()
            .unwrap()
            .to_owned();
        let frames = converse(
            shell(0, &send),
            shell(1, &format!("{decode} -t 1 -f framecrc -")),
        )?;
        assert!(
            frames.contains(&format!("#media_type 0: {kind}")),
            "{frames}"
        );
        assert!(
            frames.lines().any(|line| line.starts_with("0,")),
            "{frames}"
        );
        wait_until(PATIENCE, || {
            Ok(mesh.node(1).ask("show flows")?.contains(group))
        })?;
    }
    Ok(())
}
