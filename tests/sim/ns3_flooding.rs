//! Flooding agrees with ns-3. `--nocapture` prints the table in `docs/simulator.md`.

use super::{json, shipped};

/// The share of packets delivered may differ by this much. The widest gap is 0.011, on `diamond4`.
const DELIVERY_GAP: f64 = 0.015;
/// These are shares of ns-3's figure.
const FRAMES_GAP: f64 = 0.04;
const DELAY_GAP: f64 = 0.05;
/// On a channel that is nearly full, queues magnify every small difference in delay.
const BUSY_DELAY_GAP: f64 = 0.12;
const BUSY_RATE: &str = "20";
/// The table has delays to a tenth of a millisecond.
const DELAY_ROUNDING_MS: f64 = 0.05;

#[test]
fn flooding_agrees_on_every_row() {
    let table = std::fs::read_to_string(shipped("ns3/flooding.tsv")).unwrap();
    let rows: Vec<Vec<&str>> = table
        .lines()
        .skip(1)
        .map(|l| l.split('\t').collect())
        .collect();
    assert!(!rows.is_empty());
    for row in rows {
        let [trace, _, _, _, rate, _, jitter, delivery, frames, delay] = row[..] else {
            panic!("{row:?}");
        };
        let sweep = json(&[
            "sweep",
            &shipped(&format!("ns3/{trace}.toml")),
            "--variants=flood",
            "--seeds=3",
            &format!("--set=flow.rate={rate}"),
            &format!("--set=router.data-jitter={jitter}ms"),
        ]);
        let metrics = &sweep["scenarios"][0]["cases"][0]["metrics"];
        let [our_delivery, our_frames, our_delay] = ["delivery", "frames_per_delivery", "delay_ms"]
            .map(|name| metrics[name]["mean"].as_f64().unwrap_or(f64::NAN));
        println!(
            "| {trace} | {rate} | {jitter} | {delivery} | {our_delivery:.3} | {frames} | {our_frames:.2} | {delay} | {our_delay:.1} |"
        );
        let delivery: f64 = delivery.parse().unwrap();
        if delivery == 0.0 {
            assert_eq!(our_delivery, 0.0, "{row:?}");
            continue;
        }
        let [frames, delay] = [frames, delay].map(|figure| figure.parse::<f64>().unwrap());
        let is_busy = rate == BUSY_RATE && jitter != "0";
        let delay_gap = if is_busy { BUSY_DELAY_GAP } else { DELAY_GAP };
        for (name, ours, theirs, allowed) in [
            ("delivery", our_delivery, delivery, DELIVERY_GAP),
            ("frames", our_frames, frames, FRAMES_GAP * frames),
            (
                "delay",
                our_delay,
                delay,
                delay_gap * delay + DELAY_ROUNDING_MS,
            ),
        ] {
            assert!(
                (ours - theirs).abs() <= allowed,
                "{name} is {ours}: {row:?}"
            );
        }
    }
}
