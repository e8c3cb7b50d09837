//! The HTML report in headless Chromium. `browser.js` works its controls and says what it saw.

use std::process::Command;

use netns_testbed::{Need, available};
use serde_json::{Value, json};

use super::{Folder, ROAMING, odmrpd, stdout};

const MARKUP: &str = "</script><img src=x> & <b>";

fn browse(folder: &Folder) -> Value {
    let (report, visit) = (folder.read("report.html"), include_str!("browser.js"));
    let page = folder.write("visit.html", format!("{report}<script>{visit}</script>"));
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        // Its sandbox cannot start as root, which the other tests need.
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--virtual-time-budget=5000",
        &format!("--user-data-dir={}", folder.path("profile")),
        "--dump-dom",
        &format!("file://{page}"),
    ]);
    let dom = stdout(chromium.output().unwrap());
    let seen = dom
        .split("<script id=\"seen\" type=\"application/json\">")
        .nth(1);
    let seen = seen.expect("the page's scripts did not finish");
    serde_json::from_str(seen.split("</script>").next().unwrap()).unwrap()
}

#[test]
fn the_report_plots_replays_and_keeps_names_as_text() {
    if !available(&[Need::Tool("chromium")]) {
        return;
    }
    let folder = Folder::new();
    let scenario =
        format!("title = '{MARKUP}'\n{ROAMING}[variant.'{MARKUP}']\nvariant = 'flood'\n");
    stdout(odmrpd(&[
        "sweep",
        &folder.write("s.toml", scenario),
        &format!("--variants={MARKUP},odmrp"),
        "--vary=mobility.nodes=12,20",
        "--metrics=delivery,airtime_s",
        "--seeds=2",
        &format!("--out={}", folder.path("")),
    ]));
    let expected = json!({
        "heading": MARKUP,
        "cell": MARKUP,
        "legend": MARKUP,
        "option": format!("{MARKUP}, mobility.nodes = 12"),
        "injected": 0,
        "fetched": 0,
        "rows": 5,
        "plots": 2,
        "flooding": { "nodes": 12, "source": 1, "member": 4, "forwarder": 11 },
        "clock": "8.0 s",
        "seekingMoves": true,
        "playingMoves": true,
        "pausingStops": true,
        "nodesInLastCase": 20,
    });
    assert_eq!(browse(&folder), expected);
}
