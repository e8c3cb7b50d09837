//! The benchmark runs from end to end with tiny counts. No timing is asserted.

use std::fs;

use clap::{Args, Command, FromArgMatches};
use netns_testbed::bench::Bench;
use netns_testbed::{Need, Result, require};
use serde_json::{Value, json};

/// Returns the report and the plot.
fn run(more_flags: &[&str]) -> Result<(Value, String)> {
    let out = tempfile::tempdir()?;
    let tiny = "bench --repeats 1 --bursts 2 --flows 5 --packets 1000 --idle 100ms --daemons 4";
    let daemon = ["--odmrpd", env!("CARGO_BIN_EXE_odmrpd")];
    let files = ["--out", out.path().to_str().unwrap()];
    let words = tiny.split(' ').chain(daemon).chain(files);
    let words = words.chain(more_flags.iter().copied());
    let matches = Bench::augment_args(Command::new("bench")).get_matches_from(words);
    Bench::from_arg_matches(&matches).unwrap().run()?;

    let report: Value = serde_json::from_slice(&fs::read(out.path().join("bench.json"))?).unwrap();
    Ok((report, fs::read_to_string(out.path().join("bench.svg"))?))
}

#[test]
fn the_benchmark_writes_its_figures_and_its_plot() -> Result {
    require!(Need::Tool("ethtool"));
    let (report, plot) = run(&[])?;
    let (tc, stress, scale) = (&report["speed"][1], &report["stress"][0], &report["scale"]);
    assert_eq!([&tc["relay"], &tc["sent"]], [&json!("tc"), &json!(202)]);
    assert!(tc["latency"]["us"]["median"].is_f64(), "{tc}");
    assert!(report["skipped"]["nrlsmf"].is_string(), "{report}");
    assert_eq!(report["flows"][0]["flows"], 5);
    assert_eq!([&stress["lost"], &stress["duplicates"]], [0, 0]);
    let [private, resident, maps] =
        ["private_bytes", "resident_bytes", "map_bytes"].map(|size| report["idle"][size].as_u64());
    assert!(
        Some(0) < private && private < resident && Some(0) < maps,
        "{report}"
    );
    assert_eq!([&scale["listeners"], &scale["lost"]], [3, 0]);
    assert_eq!(report["surveys"][1]["command"], "trace");
    assert!(
        report["surveys"][1]["answered"].as_u64() > Some(1),
        "{report}"
    );
    assert!(plot.contains("tc-everywhere (unpaced)"));
    Ok(())
}

mod vm {
    use super::*;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn the_benchmark_measures_the_default_relay() -> Result {
        require!(Need::Tool("ethtool"), Need::MulticastRouting, Need::Fq);
        let (report, plot) = run(&["--only", "speed", "--relays", "mroute-paced"])?;
        let mut rows = report["speed"].as_array().into_iter().flatten();
        let default = rows.find(|row| row["relay"] == "mroute-paced");
        let default = default.unwrap_or_else(|| panic!("{report}"));
        assert_eq!(
            [&default["paced"], &default["sent"]],
            [&json!(true), &json!(202)]
        );
        assert!(default["burst_cpu"]["us"]["median"].is_f64(), "{default}");
        assert!(plot.contains("mroute-paced (default)"));
        Ok(())
    }
}
