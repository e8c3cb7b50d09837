//! Meshes from tables of links, and tables from meshes.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};
use std::{fs, io};

use clap::{Args, FromArgMatches};
use netns_testbed::link_bench::LinkBench;
use netns_testbed::{
    GROUP_V4, Impairment, Mesh, PATIENCE, Result, Stream, Subscription, Topology, require,
    wait_until,
};
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::{Value, json};

use crate::probe::wait_two_way;
use crate::support;

/// Each call of `arrivals` has a port of its own, so that it meets no packet of an earlier one.
static NEXT_PORT: AtomicU16 = AtomicU16::new(7000);

fn simulate(traffic: &str, table: &str) -> Result<Value> {
    let root = env!("CARGO_MANIFEST_DIR");
    let output = Command::new(env!("CARGO_BIN_EXE_odmrpd"))
        .args([
            "sim",
            &format!("{root}/config/scenarios/links/{traffic}.toml"),
        ])
        .args([
            "--variant=flood",
            "--json",
            &format!("--set=radio.links={table}"),
        ])
        .output()?;
    assert!(output.status.success(), "{output:?}");
    Ok(serde_json::from_slice(&output.stdout).unwrap())
}

/// Sends IP packets of `length` bytes from node 0 to node 1, and says how many of them came.
///
/// Their end is marked by broadcasts, so the link must pass some of those.
fn arrivals(mesh: &Mesh, is_unicast: bool, length: usize, count: usize) -> Result<usize> {
    let [sender, receiver] = [0, 1].map(|node| mesh.node(node));
    let (address, mac) = (receiver.ipv4(), receiver.mac());
    sender.run(&format!(
        "ip neighbor replace {address} lladdr {mac} dev wlan0"
    ))?;
    let port = NEXT_PORT.fetch_add(1, Ordering::Relaxed);
    let bind = || Ok(UdpSocket::bind(("0.0.0.0", port))?);
    let (from, to) = (sender.enter(bind)?, receiver.enter(bind)?);
    from.set_broadcast(true)?;
    to.set_nonblocking(true)?;
    setsockopt(&to, sockopt::RcvBufForce, &(4 << 20)).map_err(io::Error::from)?;
    let everyone = [10, 1, 255, 255].into();
    let target = if is_unicast { address } else { everyone };
    for _ in 0..count {
        from.send_to(&vec![0; length - 28], (target, port))?;
    }
    let mut sizes = Vec::new();
    wait_until(PATIENCE, || {
        from.send_to(&[], (everyone, port))?;
        sizes.extend(std::iter::from_fn(|| to.recv(&mut [0; 8]).ok()));
        Ok(sizes.contains(&0))
    })?;
    Ok(sizes.iter().filter(|&&size| size > 0).count())
}

#[test]
fn each_direction_has_its_loss_and_a_unicast_frame_has_seven_tries() -> Result {
    require!();
    let mesh = support::build(Topology::table("0,1,25%\n1,0,100%")?)?;
    // All bounds are six standard deviations each way.
    let broadcasts = arrivals(&mesh, false, 100, 500)?;
    assert!((67..=183).contains(&broadcasts), "{broadcasts}");
    assert_eq!(mesh.node(0).frames()?.retries.frames, 0);
    let unicasts = arrivals(&mesh, true, 100, 500)?;
    assert!((387..=479).contains(&unicasts), "{unicasts}");
    let retries = mesh.node(0).frames()?.retries;
    assert!((940..=1530).contains(&retries.frames), "{retries:?}");
    assert_eq!(retries.bytes, 100 * retries.frames);

    let listener = (mesh.node(0)).listen(Subscription::to(GROUP_V4).via("wlan0"))?;
    (mesh.node(1)).send(Stream::to(GROUP_V4).via("wlan0").rate(1000))?;
    listener.wait_for(100)?.assert_perfect(100);
    Ok(())
}

#[test]
fn a_link_can_start_and_stop_dropping_large_or_unicast_frames() -> Result {
    require!();
    let mesh = support::build(Topology::line(2).with_retries())?;
    let kinds = || -> Result<Vec<usize>> {
        let kinds = [(false, 1400), (false, 1401), (true, 1400), (true, 1401)];
        (kinds.iter())
            .map(|&(is_unicast, length)| arrivals(&mesh, is_unicast, length, 5))
            .collect()
    };
    mesh.impair_one_way(0, 1, Impairment::default().dropping_over(1400))?;
    assert_eq!(kinds()?, [5, 0, 5, 0]);
    mesh.impair_one_way(0, 1, Impairment::default().dropping_unicast())?;
    assert_eq!(kinds()?, [5, 5, 0, 0]);
    mesh.impair_one_way(0, 1, Impairment::default())?;
    assert_eq!(kinds()?, [5, 5, 5, 5]);
    assert_eq!(mesh.node(0).frames()?.retries.frames, 6 * 15);
    Ok(())
}

#[test]
fn a_daemon_reads_the_signals_of_its_links_with_their_spread() -> Result {
    require!();
    let table = Topology::table("0,1,1,-60,5\n1,0,1")?;
    let mesh = support::start(table, "")?;
    let signal = |node: usize| -> Result<Option<i64>> {
        Ok(mesh.node(node).show("neighbors")?[0]["signal_dbm"].as_i64())
    };
    let mut seen = BTreeSet::new();
    wait_until(PATIENCE, || {
        seen.extend(signal(1)?);
        Ok(seen.len() >= 2)
    })?;
    assert!(seen.iter().all(|dbm| (-90..=-30).contains(dbm)), "{seen:?}");
    wait_two_way(&mesh)?;
    assert_eq!(signal(0)?, None);
    Ok(())
}

/// Only the frames from node 0 to node 1 are lost, and node 2 does not answer surveys.
#[test]
fn each_directions_loss_is_shown_and_written_as_a_table_that_the_simulator_replays() -> Result {
    require!();
    let mesh = support::build(Topology::table("0,1,0.7,-71\n1,0,1,-64\n1,2,1\n2,1,1")?)?;
    mesh.configure("hello-interval = '100ms'\nneighbor-timeout = '10s'")?;
    mesh.node(2).configure("survey.answer = false")?;
    mesh.start_all()?;
    let is_lossy = |loss: Option<f64>| loss.is_some_and(|loss| (0.15..0.6).contains(&loss));
    let is_clean = |loss: Option<f64>| loss.is_some_and(|loss| loss < 0.1);
    wait_until(PATIENCE, || {
        let neighbor = &mesh.node(0).show("neighbors")?[0];
        let [from, to] = ["loss", "loss_to"].map(|field| neighbor[field].as_f64());
        Ok(is_clean(from) && is_lossy(to) && neighbor["unsure"] == false)
    })?;

    let file = mesh.folder().join("links.tsv");
    let mut table = Topology::default();
    wait_until(PATIENCE, || {
        (mesh.node(1)).ask(&format!("map --links {}", file.display()))?;
        table = Topology::load(&file)?;
        let loss = |from, to| Some(table.impairment(from, to).loss_percent / 100.0);
        let others = [loss(1, 0), loss(1, 2), loss(2, 1)];
        Ok(table.links.len() == 4 && is_lossy(loss(0, 1)) && others.into_iter().all(is_clean))
    })?;
    let signals = table.links.iter().map(|link| Some(link.signal?.mean_dbm));
    assert_eq!(
        Vec::from_iter(signals),
        [Some(-71.0), Some(-64.0), None, None]
    );
    let replay = simulate("reports", &file.to_string_lossy())?;
    assert_eq!(replay["nodes"], 3);
    assert!(replay["delivery"].as_f64() > Some(0.5), "{replay}");
    Ok(())
}

#[test]
fn the_benchmark_compares_variants_with_flooding_and_has_the_simulators_listeners() -> Result {
    require!();
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("star.csv").display().to_string();
    let spokes = (1..8).map(|leaf| format!("0,{leaf},1\n{leaf},0,1\n"));
    fs::write(&path, String::from_iter(spokes))?;
    let flags = "--traffic voice --variants smf --warm-up 1s --duration 1200ms --jobs 2 --odmrpd";
    let words = ["links", &path].into_iter().chain(flags.split(' '));
    let command = LinkBench::augment_args(clap::Command::new("links"));
    let matches = command.get_matches_from(words.chain([env!("CARGO_BIN_EXE_odmrpd")]));
    let report = LinkBench::from_arg_matches(&matches).unwrap().measure()?;

    let [flood, smf] = &report.cases[..] else {
        panic!("{report}");
    };
    assert_eq!([&flood.variant, &smf.variant], ["flood", "smf"]);
    assert_eq!(smf.airtime_share, smf.airtime_s / flood.airtime_s);
    // Six talkers send five packets each to five listeners, and all eight nodes flood them. On a
    // busy machine, the last ones may be under way when the count ends.
    let run = &flood.runs[0];
    assert_eq!(run.expected, 150);
    assert!((1..=150).contains(&(run.delivered + run.late)), "{run:?}");
    assert!((31..=240).contains(&run.data_frames), "{run:?}");
    let frame_s = run.airtime_s / run.data_frames as f64;
    assert!((frame_s - (128.0 * 8.0 / 6e6 + 168e-6)).abs() < 2e-5);

    let flows = simulate("voice", &path)?["flows"].clone();
    let talkers = (0..6).map(|flow| flows[flow]["source"].as_u64().unwrap());
    assert_eq!(
        json!(BTreeSet::from_iter(talkers)),
        json!(BTreeSet::from_iter(&run.listeners))
    );
    Ok(())
}
