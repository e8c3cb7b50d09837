//! The simulator's processor time and memory: `cargo bench --bench sim`.

use std::process::Command;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde_json::Value;

const SCENARIO: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/config/scenarios/papers/fuzzy.toml"
);

/// Processor seconds of all runs so far, and the megabytes of the largest.
fn usage() -> (f64, f64) {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    let time = usage.user_time() + usage.system_time();
    (
        time.num_microseconds() as f64 / 1e6,
        usage.max_rss() as f64 * 1024.0 / 1e6,
    )
}

/// The results, and the processor seconds that they took.
fn simulate(variant: &str, overrides: &[&str]) -> (Value, f64) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_odmrpd"));
    command.args(["sim", SCENARIO, "--json", "--variant", variant]);
    command.args(overrides.iter().flat_map(|change| ["--set", change]));
    let before = usage().0;
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    (
        serde_json::from_slice(&output.stdout).unwrap(),
        usage().0 - before,
    )
}

/// Milliseconds for each flood, at the scenario's density.
fn flood(nodes: u32, seconds: u32) -> f64 {
    let side = 150.0 * f64::from(nodes).sqrt();
    let overrides = [
        &format!("mobility.nodes={nodes}"),
        &format!("mobility.area=[{side}, {side}]"),
        &format!("duration={seconds}s"),
        "flow.groups=1",
        "flow.rate=1",
        "flow.ttl=255",
        "energy.battery=1e6",
    ];
    let (results, seconds) = simulate("flood", &overrides);
    let floods = results["sent"].as_f64().unwrap();
    let frames = results["data_frames"].as_f64().unwrap() / floods;
    let millis = seconds * 1e3 / floods;
    println!("one flood of {nodes} nodes: {millis:.2} ms, {frames:.0} frames");
    millis
}

fn main() {
    let (results, seconds) = simulate("odmrp", &[]);
    println!(
        "odmrp, {} nodes for {} s: {seconds:.1} s, {:.0} MB, {} data and {} control frames",
        results["nodes"],
        results["duration_s"],
        usage().1,
        results["data_frames"],
        results["control_frames"],
    );
    let costs = [flood(400, 600), flood(4_000, 200), flood(40_000, 50)];
    let (first, second) = (costs[1] / costs[0], costs[2] / costs[1]);
    println!("ten times the nodes cost {first:.1} times as much, and then {second:.1} times");
}
