//! The traffic that teams and swarms send: `smf` against ns-3, and `adaptive` against its limits.

use serde_json::Value;

use super::{json, shipped};

/// The most that repair may multiply the airtime by, on a mesh that loses next to nothing.
const WITH_REPAIR: f64 = 1.03;

fn figure(results: &Value, name: &str) -> f64 {
    results[name].as_f64().unwrap()
}

#[test]
fn smf_agrees_with_ns3() {
    const DELIVERY_GAP: f64 = 0.04;
    /// A share of ns-3's figure.
    const AIRTIME_GAP: f64 = 0.15;
    let table = std::fs::read_to_string(shipped("workloads/smf.tsv")).unwrap();
    for workload in ["positions-30s", "positions-3s", "voice", "swarm"] {
        let mut rows = table.lines().map(|line| Vec::from_iter(line.split('\t')));
        let row = rows.find(|row| row[..2] == [workload, "e-cds"]).unwrap();
        let [delivery, airtime] = [row[4], row[5]].map(|cell| cell.parse::<f64>().unwrap());
        let file = shipped(&format!("workloads/{workload}.toml"));
        let ours = json(&["sim", &file, "--variant=smf"]);
        let [our_delivery, our_airtime] = ["delivery", "airtime_s"].map(|name| figure(&ours, name));
        assert!(
            (our_delivery - delivery).abs() <= DELIVERY_GAP,
            "{workload}: {our_delivery}"
        );
        assert!(
            (our_airtime / airtime - 1.0).abs() <= AIRTIME_GAP,
            "{workload}: {our_airtime}"
        );
    }
}

/// The workloads with video vary too much from seed to seed to be judged by one.
#[test]
fn adaptive_delivers_promptly_for_little_airtime() {
    for (workload, seeds, delivery, airtime_s, delay_p95_ms) in [
        ("positions-30s", 1, 0.995, 0.48 * WITH_REPAIR, 30.0),
        ("positions-3s", 1, 0.995, 3.0 * WITH_REPAIR, 30.0),
        ("voice", 1, 0.995, 2.6, 30.0),
        ("swarm", 1, 0.985, 13.5, 30.0),
        ("video", 4, 0.99, 16.5, 30.0),
        ("team", 2, 0.98, 15.0, 30.0),
        ("team-fading", 2, 0.96, 40.0, 50.0),
    ] {
        let file = shipped(&format!("workloads/{workload}.toml"));
        let sweep = json(&[
            "sweep",
            &file,
            "--variants=adaptive",
            &format!("--seeds={seeds}"),
        ]);
        let case = &sweep["scenarios"][0]["cases"][0];
        let got = ["delivery", "airtime_s", "delay_p95_ms"]
            .map(|name| figure(&case["metrics"][name], "mean"));
        let holds = got[0] >= delivery && got[1] <= airtime_s && got[2] <= delay_p95_ms;
        assert!(
            holds && case["runs"][0]["duplicates"] == 0,
            "{workload}: {got:?}"
        );
    }
}

#[test]
fn repair_costs_little_where_links_lose_nothing() {
    for workload in ["positions-30s", "positions-3s"] {
        let file = shipped(&format!("workloads/{workload}.toml"));
        let [with, without] = [true, false].map(|repair| {
            let group = format!("--set=router.group=[{{range='239.0.0.0/8',repair={repair}}}]");
            let sweep = json(&["sweep", &file, "--variants=adaptive", "--seeds=6", &group]);
            figure(
                &sweep["scenarios"][0]["cases"][0]["metrics"]["airtime_s"],
                "mean",
            )
        });
        assert!(
            with < without * WITH_REPAIR,
            "{workload}: {with} against {without}"
        );
    }
}

#[test]
fn adaptive_does_the_same_whatever_the_radios_sensitivity() {
    let file = shipped("workloads/positions-3s.toml");
    let [deaf, keen] = [-72, -95].map(|dbm| {
        let sensitivity = format!("--set=radio.sensitivity={dbm}");
        json(&["sim", &file, "--variant=adaptive", &sensitivity])
    });
    for (name, gap) in [("delivery", 0.001), ("airtime_s", 0.1)] {
        assert!(
            (figure(&deaf, name) - figure(&keen, name)).abs() < gap,
            "{name}"
        );
    }
    assert!(figure(&keen, "airtime_s") < 3.2);
}

#[test]
fn position_reports_arrive_beside_a_camera() {
    let (mut delivered, mut sources) = (0.0, 0.0);
    for seed in 1..=3 {
        let (file, seed) = (shipped("workloads/team.toml"), format!("--seed={seed}"));
        let results = json(&["sim", &file, "--variant=adaptive", &seed]);
        let flows = results["flows"].as_array().unwrap();
        for flow in flows.iter().filter(|flow| flow["group"] == "239.2.3.1") {
            delivered += figure(flow, "delivery");
            sources += 1.0;
        }
    }
    assert!(delivered / sources >= 0.98, "{delivered} of {sources}");
}

/// Collisions, and the seconds in which the overload begins, keep these below what a queue alone would allow.
/// `docs/overload.md` has the figures.
#[test]
fn calls_mostly_come_in_time_beside_flows_that_overfill_the_channel() {
    for (workload, seeds, least) in [("team-overloaded", 1, 0.85), ("line-overloaded", 4, 0.8)] {
        let (file, seeds) = (
            shipped(&format!("workloads/{workload}.toml")),
            format!("--seeds={seeds}"),
        );
        let sweep = json(&["sweep", &file, "--variants=adaptive", &seeds]);
        let runs = sweep["scenarios"][0]["cases"][0]["runs"]
            .as_array()
            .unwrap();
        let flows = runs.iter().flat_map(|run| run["flows"].as_array().unwrap());
        let calls = flows.filter(|flow| flow["group"] == "239.192.41.1");
        let calls = Vec::from_iter(calls.map(|flow| figure(flow, "delivery")));
        let mean = calls.iter().sum::<f64>() / calls.len() as f64;
        assert!(mean > least, "{workload}: {calls:?}");
    }
}

/// Some of these meshes hang together by a link so weak that the video queues up before it.
#[test]
fn a_weak_link_is_not_taken_for_a_full_channel() {
    let sweep = json(&[
        "sweep",
        &shipped("workloads/team-fading.toml"),
        "--variants=adaptive",
        "--set=mobility={nodes=30,area=[700,700],speed=2}",
        "--seeds=6",
    ]);
    let metrics = &sweep["scenarios"][0]["cases"][0]["metrics"];
    let delay = figure(&metrics["delay_p95_ms"], "mean");
    assert!(delay < 50.0, "{delay}");
}
