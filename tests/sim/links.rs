//! Scenarios on tables of links, and the shipped ones against what real daemons deliver.

use std::process::Command;

use netns_testbed::{Need, available};
use serde_json::json;

use super::bad_input::assert_refused;
use super::{Folder, json, shipped, stdout};

const SCENARIO: &str = r#"duration = "12s"
[radio]
links = "t.csv"
[[flow]]
group = "239.1.1.1"
members = "all"
sources = "all"
rate = 10
payload = 100
"#;
const LINE: &str = "a,b,1\nb,a,1\nb,c,1\nc,b,1\n";

/// `measured` is what `flood` delivers of the reports between real daemons.
fn assert_flooding_delivers(table: &str, nodes: usize, measured: f64) {
    let (scenario, table) = (
        shipped("links/reports.toml"),
        format!("--set=radio.links={table}"),
    );
    let sweep = json(&["sweep", &scenario, &table, "--variants=flood", "--seeds=4"]);
    let case = &sweep["scenarios"][0]["cases"][0];
    assert_eq!(case["runs"][0]["expected"], 10 * nodes * (nodes - 1));
    let delivery = case["metrics"]["delivery"]["mean"].as_f64().unwrap();
    assert!((delivery - measured).abs() < 0.035, "{table}: {delivery}");
}

#[test]
fn flooding_on_the_shipped_tables_delivers_what_it_does_between_daemons() {
    assert_flooding_delivers("team.tsv", 10, 0.941);
    assert_flooding_delivers("munich.tsv", 12, 0.855);
    assert_flooding_delivers("berlin.tsv", 36, 0.354);
}

#[test]
fn flooding_on_roofnet_and_orbit_delivers_what_it_does_between_daemons() {
    for (name, nodes, measured) in [("roofnet", 38, 0.957), ("orbit", 22, 0.999)] {
        let path = format!("{}/../shared/links/{name}.tsv", env!("CARGO_MANIFEST_DIR"));
        if available(&[Need::File(&path)]) {
            assert_flooding_delivers(&path, nodes, measured);
        }
    }
}

#[test]
fn adaptive_delivers_nearly_everything_on_lossy_links_with_signals_or_without() {
    // The airtime is a share of flooding's, which delivers only a third of the packets in Berlin.
    for (traffic, table, members, delivery, airtime) in [
        ("reports", "team", "all", 0.999, 1.0),
        ("voice", "team", "[2,1,4,0,3,5]", 0.99, 1.1),
        ("reports", "munich", "all", 0.99, 1.0),
        ("voice", "berlin", "[8,4,16,7,31,24]", 0.95, 3.0),
    ] {
        for signals in [true, false] {
            let sweep = json(&[
                "sweep",
                &shipped(&format!("links/{traffic}.toml")),
                &format!("--set=radio.links={table}.tsv"),
                &format!("--set=radio.link-signals={signals}"),
                &format!("--set=flow.members={members}"),
                &format!("--set=flow.sources={members}"),
                "--variants=flood,adaptive",
                "--seeds=8",
            ]);
            let mean = |case: usize, name: &str| {
                let metrics = &sweep["scenarios"][0]["cases"][case]["metrics"];
                metrics[name]["mean"].as_f64().unwrap()
            };
            let shares = [
                mean(1, "delivery"),
                mean(1, "airtime_s") / mean(0, "airtime_s"),
            ];
            assert!(
                shares[0] >= delivery && shares[1] <= airtime,
                "{traffic} on {table}: {shares:?}"
            );
        }
    }
}

#[test]
fn adaptive_delivers_what_flooding_does_along_a_line_of_thirty() {
    let places = Vec::from_iter((0..30).map(|node| [200 * node, 0]));
    let text = format!(
        "duration = '30s'\nmobility.positions = {places:?}\n[[flow]]\ngroup = '239.1.1.1'\nsource = 0\n\
         members = [29]\nrate = 20\npayload = 512\nstart = '15s'\nstop = '29s'\n"
    );
    let folder = Folder::new();
    let path = folder.write("line.toml", text);
    let sweep = json(&["sweep", &path, "--variants=flood,adaptive", "--seeds=4"]);
    let cases = &sweep["scenarios"][0]["cases"];
    let [flood, ours] = [0, 1].map(|case| cases[case]["metrics"]["delivery"]["mean"].as_f64());
    println!("{ours:?} against {flood:?}");
    assert!(ours >= flood, "{ours:?} against {flood:?}");
    assert!(cases[1]["runs"][0]["router"]["queries_originated"].as_u64() > Some(0));
}

#[test]
fn sources_take_turns_late_packets_do_not_count_and_nor_does_the_warm_up() {
    let folder = Folder::new();
    folder.write("t.csv", LINE);
    let path = folder.write("s.toml", format!("{SCENARIO}turn = '2s'"));
    let run = |change: &str, fields: [&str; 3]| {
        let no_jitter = "--set=router.data-jitter=0s";
        let results = json(&["sim", &path, "--variant=flood", no_jitter, "--set", change]);
        json!(fields.map(|field| &results[field]))
    };
    let packets = ["sent", "delivered", "late"];
    assert_eq!(run("title=x", packets), json!([60, 120, null]));
    // A hop takes a little over 0.25 ms, and a third of the deliveries need two.
    assert_eq!(run("flow.deadline=450us", packets), json!([60, 80, 40]));
    let frames = ["sent", "delivered", "data_frames"];
    assert_eq!(run("warm-up=5s", frames), json!([60, 120, 60]));
}

#[test]
fn routers_get_a_tables_signals_unless_the_scenario_withholds_them() {
    let folder = Folder::new();
    let path = folder.write("s.toml", SCENARIO);
    let run = |signal: &str, is_given: bool| {
        folder.write("t.csv", LINE.replace('\n', &format!(",{signal}\n")));
        let signals = format!("--set=radio.link-signals={is_given}");
        json(&["sim", &path, "--variant=lm", "--set=duration=60s", &signals])
    };
    // `lm` renews a route when a signal seems to fall toward -82 dBm.
    let (unsteady, without) = ("-80,6", run("", true));
    assert!(run(unsteady, true)["control_frames"].as_u64() > without["control_frames"].as_u64());
    assert_eq!(run(unsteady, false), without);
}

#[test]
fn a_table_that_a_flag_names_may_be_in_the_current_folder() {
    let folder = Folder::new();
    folder.write("mine.csv", LINE);
    let mut command = Command::new(env!("CARGO_BIN_EXE_odmrpd"));
    command.args([
        "sim",
        &shipped("links/reports.toml"),
        "--set=radio.links=mine.csv",
    ]);
    let text = stdout(command.current_dir(folder.path("")).output().unwrap());
    assert!(text.contains("3 nodes"), "{text}");
}

#[test]
fn a_bad_table_gets_its_line_and_keys_that_do_not_go_with_one_are_refused() {
    let folder = Folder::new();
    let path = folder.write("s.toml", SCENARIO);
    assert_refused(&["sim", &path], "s.toml:3: ", "t.csv: cannot read it");
    folder.write("t.csv", format!("{LINE}a,c,most"));
    assert_refused(&["sim", &path], "t.csv:5: ", "\"most\" is not a share");
    folder.write("t.csv", LINE);
    for (change, cause) in [
        ("radio.engine=ns-3", "ns-3's radios cannot follow a table"),
        ("radio.model=shadowing", "takes the model's place"),
        ("mobility.positions=[[0,0]]", "give either a [mobility]"),
        ("radio={}", "give either a [mobility]"),
        ("radio={collisions=false}", "only to a table of links"),
        ("radio.interference=3", "needs the model"),
        ("radio.link-burst=0s", "must be from 0.001"),
        ("flow.members=[3]", "there is no node 3"),
        ("warm-up=12s", "shorter than `duration`"),
    ] {
        assert_refused(&["sim", &path, "--set", change], "s.toml", cause);
    }
}
