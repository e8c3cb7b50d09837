//! Flooding agrees with ns-3. `--nocapture` prints the table in `docs/simulator.md`.

use super::{json, shipped};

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
        assert!((our_delivery - delivery.parse::<f64>().unwrap()).abs() <= 0.05);
        match frames.parse::<f64>() {
            Ok(frames) => assert!((our_frames / frames - 1.0).abs() <= 0.1),
            Err(_) => assert_eq!(our_delivery, 0.0),
        }
    }
}
