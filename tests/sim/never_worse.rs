//! `adaptive` beside flooding, on meshes and traffic that are drawn at random.
//!
//! `ODMRPD_CASES=200 cargo test --release --test sim never_worse -- --nocapture` runs the long form.

use std::f64::consts::PI;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

use super::{Folder, json};

const SHORT_FORM: u64 = 12;
const RANGE: f64 = 250.0;
/// Seconds before the first packet, for the nodes to meet.
const START: u32 = 5;
/// A case runs until flooding has sent about this many frames, within these bounds in seconds.
const FRAMES: f64 = 40_000.0;
const DURATIONS: (f64, f64) = (10.0, 600.0);
/// Frames a second that flooding may be offered. This is many times what it can carry.
const MOST_OFFERED: f64 = 10_000.0;

/// A scenario's text, and a line that describes it.
fn draw(case: u64) -> (String, String) {
    let mut random = ChaCha8Rng::seed_from_u64(case);
    let nodes: u32 = random.random_range(10..=100);
    let speed = *[0, 2, 5, 10, 20].choose(&mut random).unwrap();
    let degree: f64 = random.random_range(6.0..25.0);
    let side = (f64::from(nodes) * PI * RANGE * RANGE / degree)
        .sqrt()
        .round();
    // From one packet a minute to 100 a second, evenly on a logarithmic scale.
    let rate = 6000f64.powf(random.random()) / 60.0;
    let most_sources = (MOST_OFFERED / rate / f64::from(nodes)) as u32;
    let sources = (*[1, 3, nodes / 4, nodes].choose(&mut random).unwrap()).min(most_sources.max(1));
    let members = *[2, nodes / 3, nodes].choose(&mut random).unwrap();
    let payload = *[80, 400, 1300].choose(&mut random).unwrap();
    let offered = rate * f64::from(sources * nodes);
    let stop = START + (FRAMES / offered).clamp(DURATIONS.0, DURATIONS.1) as u32;
    let text = format!(
        "duration = '{}s'\nradio.model = 'disk'\n\
         mobility = {{ nodes = {nodes}, area = [{side}, {side}], speed = {speed} }}\n\
         [[flow]]\ngroup = '239.1.1.1'\nsources = '0-{}'\nmembers = '{}-{}'\n\
         rate = {rate}\npayload = {payload}\nstart = '{START}s'\nstop = '{stop}s'\n",
        stop + 1,
        sources - 1,
        nodes - members,
        nodes - 1,
    );
    let line = format!(
        "{nodes} nodes on {side} m at {speed} m/s, {sources} sending {rate:.2}/s of {payload} B to {members}"
    );
    (text, line)
}

fn figure(results: &Value, name: &str) -> f64 {
    results[name].as_f64().unwrap_or(0.0)
}

#[test]
fn adaptive_delivers_what_flooding_does_for_no_more_airtime_than_it_and_the_hellos() {
    let cases = std::env::var("ODMRPD_CASES").map_or(SHORT_FORM, |count| count.parse().unwrap());
    let folder = Folder::new();
    let mut worse = Vec::new();
    for case in 0..cases {
        let (text, line) = draw(case);
        let file = folder.write("case.toml", text);
        let [flood, ours] =
            ["flood", "adaptive"].map(|name| json(&["sim", &file, "--variant", name]));
        let delivery = figure(&ours, "delivery") / figure(&flood, "delivery");
        // Hellos are the longest control packets, so this leaves out less than they take.
        let hellos = figure(&ours["router"], "hellos_sent") / figure(&ours, "control_frames");
        let besides_hellos =
            figure(&ours, "airtime_s") - hellos * figure(&ours, "control_airtime_s");
        let airtime = besides_hellos / figure(&flood, "airtime_s");
        println!(
            "{case}: {line}: {delivery:.3} of flooding's delivery, {airtime:.2} of its airtime"
        );
        if delivery < 0.98 || airtime > 1.0 {
            worse.push(case);
        }
    }
    assert_eq!(worse, [0; 0]);
}

/// All 40 nodes are within range of each other, so the mesh's control airtime is the channel's. Their
/// 120 flows all want trees, and under fading those keep breaking.
#[test]
fn control_traffic_keeps_to_its_share_of_the_channel() {
    const SECONDS: f64 = 30.0;
    /// A node may run this far ahead of its budget.
    const BURST: f64 = 4.0;
    let text = "duration = '30s'\nradio.model = 'shadowing'\n\
                mobility = { nodes = 40, area = [170, 170], speed = 20 }\n\
                router = { variant = 'adaptive', adaptive.control-share = 0.05 }\n\
                [[flow]]\ngroup = '239.1.1.1'\ngroups = 3\nsources = '0-39'\nmembers = 2\n\
                rate = 2\npayload = 1300\nspread = '3s'\n";
    let results = json(&["sim", &Folder::new().write("crowd.toml", text)]);
    assert!(figure(&results["router"], "over_budget") > 0.0);
    assert!(
        figure(&results, "control_airtime_s") <= 0.05 * (SECONDS + BURST),
        "{results}"
    );
}
