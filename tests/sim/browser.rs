//! The HTML report in headless Chromium. `browser.js` works its controls and says what it saw.

use netns_testbed::{Need, available, browser};
use serde_json::{Value, json};

use super::{Folder, ROAMING, odmrpd, stdout};

const MARKUP: &str = "</script><img src=x> & <b>";

fn browse(folder: &Folder) -> Value {
    let (report, visit) = (folder.read("report.html"), include_str!("browser.js"));
    let page = folder.write("visit.html", format!("{report}<script>{visit}</script>"));
    browser::visit(page.as_ref()).unwrap()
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
