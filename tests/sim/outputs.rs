//! What runs and sweeps write.

use std::fs;
use std::process::Command;

use netns_testbed::{Need, available};

use super::{Folder, ROAMING, json, odmrpd, shipped, stdout};

#[test]
fn one_seed_gives_the_same_bytes_on_any_number_of_threads() {
    let folder = Folder::new();
    let path = folder.write("s.toml", ROAMING);
    let sweep = |threads: &str| {
        let flags = [
            "--variants=odmrp,flood",
            "--vary=flow.rate=2,9",
            "--seeds=3",
        ];
        let args = [
            "sweep",
            &path,
            "--threads",
            threads,
            "--out",
            &folder.path(threads),
        ];
        let table = stdout(odmrpd(&[&args[..], &flags].concat()));
        let files = [
            "results.json",
            "results.csv",
            "report.html",
            "s-delivery.svg",
        ];
        (
            table,
            files.map(|name| folder.read(&format!("{threads}/{name}"))),
        )
    };
    let (table, files) = sweep("1");
    assert!(sweep("5") == (table, files.clone()));

    let stored: serde_json::Value = serde_json::from_str(&files[0]).unwrap();
    assert_eq!(stored["format"], 1);
    let runs = &stored["scenarios"][0]["cases"][2]["runs"];
    // The sweep recorded this seed for the replay, which must not change it.
    assert_eq!(
        runs[0],
        json(&["sim", &path, "--variant=odmrp", "--set=flow.rate=9"])
    );
    assert_ne!(runs[0]["airtime_s"], runs[1]["airtime_s"]);
}

#[test]
fn a_flag_beats_a_variants_table_which_beats_the_routers() {
    let folder = Folder::new();
    let tables = "[router]\nhello-interval = '1s'\n[variant.quiet]\nvariant = 'odmrp'\nhello-interval = '0s'\n";
    let path = folder.write("s.toml", format!("{ROAMING}{tables}"));
    let hellos = |flags: &[&str]| {
        let results = json(&[&["sim", &path], flags].concat());
        results["router"]["hellos_sent"].as_u64().unwrap()
    };
    let plain = hellos(&["--variant=odmrp"]);
    assert!(plain > 90, "{plain}");
    assert_eq!(hellos(&["--variant=quiet"]), 0);
    assert_eq!(
        hellos(&["--variant=quiet", "--set=router.hello-interval=1s"]),
        plain
    );
}

#[test]
fn a_title_is_no_formula_in_csv() {
    let folder = Folder::new();
    for (title, cell) in [
        (r#"=SUM(1,"2")"#, r#""'=SUM(1,""2"")""#),
        ("=A1", r#""'=A1""#),
        ("a;=A1", r#""a;=A1""#),
        ("-5", "-5"),
    ] {
        let path = folder.write("s.toml", format!("title = '{title}'\n{ROAMING}"));
        stdout(odmrpd(&[
            "sweep",
            &path,
            "--variants=flood",
            "--seeds=2",
            "--out",
            &folder.path(""),
        ]));
        let csv = folder.read("results.csv");
        assert!(csv.starts_with("scenario,parameter,value,variant,seeds,delivery,delivery_ci95,"));
        assert!(csv.contains(&format!("\r\n{cell},,,flood,2,")), "{csv}");
    }
}

#[test]
fn every_shipped_scenario_runs_its_own_sweep() {
    for kind in fs::read_dir(shipped("")).unwrap() {
        let files = fs::read_dir(kind.unwrap().path())
            .unwrap()
            .map(|file| file.unwrap().path());
        for path in files.filter(|path| path.extension().is_some_and(|end| end == "toml")) {
            // A run ends a few seconds after its last flow has started.
            let text = fs::read_to_string(&path).unwrap();
            let start = |line: &str| {
                line.strip_prefix("start = \"")?
                    .strip_suffix("s\"")?
                    .parse::<u32>()
                    .ok()
            };
            let duration = format!(
                "--set=duration={}s",
                text.lines().filter_map(start).max().unwrap_or(1) + 4
            );
            let mut args = vec!["sweep", path.to_str().unwrap(), "--seeds=1"];
            // These count nothing during their warm-up.
            if !path.parent().unwrap().ends_with("links") {
                args.push(&duration);
            }
            let sweep = json(&args);
            let cases = sweep["scenarios"][0]["cases"].as_array().unwrap();
            assert!(cases.len() > 1, "{path:?}");
            assert!(
                cases
                    .iter()
                    .all(|case| case["runs"][0]["expected"].as_u64() > Some(0))
            );
        }
    }
}

#[test]
fn wireshark_reads_every_control_frame() {
    if !available(&[Need::Tool("tshark")]) {
        return;
    }
    let folder = Folder::new();
    let ipv6 = "[[flow]]\ngroup = 'ff15::1'\nmembers = 4\nrate = 1\npayload = 9\n";
    let (path, pcap) = (
        folder.write("s.toml", format!("{ROAMING}{ipv6}")),
        folder.path("c.pcap"),
    );
    let results = json(&["sim", &path, "--variant=odmrp", "--pcap", &pcap]);

    let sound = "packetbb && udp.checksum.status == 1 && (ipv6 || ip.checksum.status == 1) && !_ws.malformed";
    let mut tshark = Command::new("tshark");
    tshark.args([
        "-n",
        "-r",
        &pcap,
        "-Y",
        sound,
        "-T",
        "fields",
        "-e",
        "frame.len",
    ]);
    tshark.args([
        "-o",
        "ip.check_checksum:TRUE",
        "-o",
        "udp.check_checksum:TRUE",
    ]);
    let lengths = stdout(tshark.output().unwrap());
    let lengths: Vec<u64> = lengths.lines().map(|line| line.parse().unwrap()).collect();
    assert!(lengths.len() > 100);
    assert_eq!(results["control_frames"], lengths.len());
    assert_eq!(results["control_bytes"], lengths.iter().sum::<u64>());
}
