//! Scenarios on ns-3's radios.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use netns_testbed::{Need, available};
use serde_json::Value;

use super::{Folder, shipped, stdout};

/// Node 0 streams to node 2 through node 1, for two seconds.
const LINE: &str = r#"duration = "6s"
[radio]
engine = "ns-3"
model = "two-ray"
[mobility]
positions = [[0, 0], [130, 0], [260, 0]]
[[flow]]
group = "239.1.1.1"
source = 0
members = [2]
rate = 60
payload = 1000
start = "3s"
[router]
variant = "adaptive"
"#;

/// `scripts/build-ns3` makes it.
fn program() -> PathBuf {
    let target = Path::new(env!("CARGO_BIN_EXE_odmrpd")).ancestors().nth(2);
    target.expect("a target folder").join("ns3/odmrpd-ns3")
}

fn is_built() -> bool {
    available(&[Need::File(&program().to_string_lossy())])
}

fn run_with(program: &Path, args: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_odmrpd"));
    command
        .env("ODMRPD_NS3", program)
        .args(args)
        .output()
        .unwrap()
}

#[track_caller]
fn json(args: &[&str]) -> Value {
    serde_json::from_str(&stdout(run_with(&program(), &[args, &["--json"]].concat()))).unwrap()
}

fn number(results: &Value, name: &str) -> f64 {
    results[name].as_f64().unwrap()
}

#[test]
fn our_radios_agree_with_those_of_ns3_on_a_team() {
    if !is_built() {
        return;
    }
    let folder = Folder::new();
    // Positions, a call and the camera, for eight seconds.
    let team = fs::read_to_string(shipped("workloads/team.toml")).unwrap();
    let is_early = |table: &&str| !table.contains("start =") || table.contains("start = \"10s\"");
    let tables = Vec::from_iter(team.split("[[flow]]").filter(is_early));
    let sweep = json(&[
        "sweep",
        &folder.write("team.toml", tables.join("[[flow]]")),
        &format!(
            "--set=mobility.trace={}",
            shipped("workloads/walkers.ns_movements")
        ),
        "--set=duration=19s",
        "--set=flow.stop=18s",
        "--variants=smf,odmrp,adaptive",
        "--vary=radio.engine=built-in,ns-3",
        "--seeds=1",
    ]);
    let cases = sweep["scenarios"][0]["cases"].as_array().unwrap();
    let runs = Vec::from_iter(cases.iter().map(|case| &case["runs"][0]));
    for (ours, theirs) in runs[..3].iter().zip(&runs[3..]) {
        assert_eq!([&ours["engine"], &theirs["engine"]], ["built-in", "ns-3"]);
        let both = |name| [number(ours, name), number(theirs, name)];
        let ([a, b], [c, d]) = (both("delivery"), both("airtime_s"));
        assert!(
            (a - b).abs() <= 0.03 && (c / d - 1.0).abs() <= 0.2,
            "{ours}\n{theirs}"
        );
    }
}

#[test]
fn every_standard_carries_a_tree_in_unicast_frames_that_are_faster_than_broadcasts() {
    if !is_built() {
        return;
    }
    let folder = Folder::new();
    let line = folder.write("line.toml", LINE);
    for phy in ["802.11a-6", "802.11b-1", "802.11b-2", "802.11n-6"] {
        let phy = format!("--set=radio.phy={phy}");
        let slow = [
            "sim",
            &line,
            &phy,
            "--set=flow.rate=30",
            "--set=duration=12s",
        ];
        let tree = json(&slow);
        let broadcasts = json(&[&slow[..], &["--set=router.unicast-frames=false"]].concat());
        assert!(number(&tree, "delivery") > 0.97, "{tree}");
        assert!(
            number(&tree, "ack_frames") > 400.0 && broadcasts["ack_frames"] == 0,
            "{tree}"
        );
        assert!(
            number(&tree, "airtime_s") < 0.7 * number(&broadcasts, "airtime_s"),
            "{tree}\n{broadcasts}"
        );
    }
}

#[test]
fn under_802_11n_fragments_share_a_frame_and_its_acknowledgement() {
    if !is_built() {
        return;
    }
    let folder = Folder::new();
    let line = folder.write("line.toml", LINE);
    let [a, n] = ["802.11a-6", "802.11n-6"].map(|phy| {
        // Retries count as frames too, and vary from seed to seed.
        let ratios = [1, 2, 3].map(|seed| {
            let run = json(&[
                "sim",
                &line,
                "--set=flow.payload=8000",
                &format!("--set=radio.phy={phy}"),
                &format!("--seed={seed}"),
            ]);
            assert!(number(&run, "delivery") > 0.9, "{run}");
            number(&run, "unicast_frames") / number(&run, "ack_frames")
        });
        ratios.iter().sum::<f64>() / 3.0
    });
    assert!(a < 1.3 && n > 3.0, "{a} {n}");
}

#[test]
fn one_seed_gives_one_result_and_a_report() {
    if !is_built() {
        return;
    }
    let folder = Folder::new();
    let line = folder.write("line.toml", LINE);
    let sweep = json(&["sweep", &line, "--seeds=2", "--out", &folder.path("out")]);
    let runs = &sweep["scenarios"][0]["cases"][0]["runs"];
    assert_eq!(runs[0], json(&["sim", &line, "--seed=1"]));
    assert_eq!(runs[1], json(&["sim", &line, "--seed=2"]));
    assert_ne!(runs[0]["airtime_s"], runs[1]["airtime_s"]);
    assert!(folder.read("out/report.html").contains("adaptive"));
}

#[test]
fn a_relay_with_a_flat_battery_falls_silent() {
    if !is_built() {
        return;
    }
    let folder = Folder::new();
    let line = folder.write("line.toml", LINE);
    let run = json(&["sim", &line, "--set=energy.battery=[99, 3.4, 99]"]);
    assert!((3.8..4.1).contains(&number(&run, "first_death_s")), "{run}");
    assert!((0.4..0.55).contains(&number(&run, "delivery")), "{run}");
    assert!(number(&run, "unicast_failures") > 0.0, "{run}");
}

#[test]
fn what_cannot_run_is_refused_with_the_cause() {
    let folder = Folder::new();
    let line = folder.write("line.toml", LINE);
    let dying = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sim/dying-ns3.sh");
    for (program, keys, cause) in [
        (&folder.path("absent")[..], &[][..], "run scripts/build-ns3"),
        ("true", &[], "is not the odmrpd-ns3 of this release"),
        (dying, &[], "exit status: 3"),
        (
            "true",
            &["--set=radio.bit-rate=2Mb/s"],
            "choose their own rates",
        ),
        (
            "true",
            &["--set=radio.engine=built-in", "--set=radio.phy=802.11n-6"],
            "only ns-3 has 802.11n",
        ),
    ] {
        for command in ["sim", "sweep"] {
            let output = run_with(Path::new(program), &[&[command, &line], keys].concat());
            let error = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.code() == Some(1) && error.contains(cause),
                "{error}"
            );
        }
    }
}
