//! `odmrpd trace` and `odmrpd map`.

use std::fs;
use std::path::Path;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Impairment, Lan, Need, Node, PATIENCE, Result, Topology, browser, require,
    wait_until,
};
use serde_json::{Value, json};

use crate::lans::{self, endless};
use crate::older::older_program;
use crate::probe::{group, join, total, wait_known, wait_reason, wait_two_way};
use crate::support;

both_forwarders!(a_trace_follows_the_packets_and_names_where_they_stop: extra);

pub const MARKUP: &str = "</td><img src=x> & <b>\"";

pub fn ask(node: Node, words: &str) -> Result<Value> {
    Ok(serde_json::from_str(&node.ask(&format!("{words} --json"))?).unwrap())
}

/// Gives what the script sees of a page in the browser.
pub fn visit(file: &Path, script: &str) -> Result<Value> {
    // The page allows no script, so the test's own comes before the rule that says so.
    let script = format!("<script>addEventListener('load', () => {{ {script} }})</script>");
    let page = fs::read_to_string(file)?;
    fs::write(
        file,
        page.replacen("<meta http-equiv", &format!("{script}<meta http-equiv"), 1),
    )?;
    browser::visit(file)
}

fn column(rows: &Value, pointer: &str) -> Value {
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row.pointer(pointer).cloned().unwrap_or_default())
        .collect()
}

fn a_trace_follows_the_packets_and_names_where_they_stop(settings: &str) -> Result {
    let mesh = support::build(Topology::line(4))?;
    let (source, last) = (mesh.node(0), mesh.node(3));
    mesh.make_key("mesh.key")?;
    mesh.configure(&format!("{settings}auth.key-files = ['mesh.key']"))?;
    last.configure("readings.fixed.neighbor.'10.1.0.3'.signal-dbm = -71")?;
    mesh.node(2).configure(&format!(
        "group = [{{ range = '{}', deny = true }}]",
        group(1)
    ))?;
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    assert!(
        last.ask(&format!("trace {GROUP_V4}"))?
            .contains("No node that answered has lately seen a sender")
    );

    let _listeners = [GROUP_V4, GROUP_V6, group(1)].map(|group| join(last, group));
    let _senders = [
        source.start_sending(endless(GROUP_V4).rate(20).ttl(1))?,
        source.start_sending(endless(GROUP_V6))?,
        source.start_sending(endless(group(1)).rate(20))?,
    ];
    let text = last.ask(&format!("trace {GROUP_V4}"))?;
    for words in [
        "From 10.1.0.1 to",
        "Packets stop at 10.1.0.1",
        "have TTL 1",
        "-71 dBm",
        "4 nodes answered",
    ] {
        assert!(text.contains(words), "no `{words}` in:\n{text}");
    }
    let denied = &ask(last, &format!("trace {}", group(1)))?["paths"][0];
    assert_eq!(
        (&denied["stops_at"], &denied["hops"][2]["why"][0]["code"]),
        (&json!("10.1.0.3"), &json!("denied"))
    );

    mesh.impair_one_way(2, 3, Impairment::loss(30.0))?;
    let path = &ask(
        last,
        &format!("trace {GROUP_V6} --source {}", source.ipv6()),
    )?["paths"][0];
    assert_eq!(
        column(&path["hops"], "/node"),
        json!(["10.1.0.1", "10.1.0.2", "10.1.0.3", "10.1.0.4"])
    );
    assert_eq!(column(&path["hops"], "/ttl"), json!([32, 32, 31, 30]));
    let loss = |hop: usize| path["hops"][hop]["loss"].as_f64().unwrap();
    assert!(
        path["arrives"] == true && loss(3) > 0.1 && loss(3) > loss(1),
        "{path:#}"
    );
    Ok(())
}

/// Node 1 declines, node 4 runs the first release, and node 5 has another key.
#[test]
fn a_map_has_each_node_and_link_once_and_shows_who_does_not_answer() -> Result {
    let program = older_program(crate::older::FIRST_RELEASE);
    require!(Need::File(&program.to_string_lossy()));
    let pairs = [(0, 1), (1, 2), (2, 3), (1, 3), (3, 4), (0, 5)];
    let mesh = support::build(Topology::new(6, pairs))?;
    let (own, stranger) = (mesh.node(0), mesh.node(5));
    mesh.make_key("mesh.key")?;
    mesh.make_key("other.key")?;
    mesh.configure("auth.key-files = ['mesh.key']\nreadings.fixed.position = { latitude = 47.5, longitude = 8.25 }")?;
    mesh.node(1).configure("survey.answer = false")?;
    mesh.node(2).configure("survey = { name = \"a\\u001b[2J\\nb\", share-position = true }\nreadings.fixed.battery-percent = 40")?;
    stranger.configure("auth.key-files = ['other.key']")?;
    [0, 1, 2, 3, 5]
        .iter()
        .try_for_each(|&node| mesh.node(node).start())?;
    mesh.node(4).start_program(&program)?;
    let _listener = join(mesh.node(2), GROUP_V6)?;
    wait_until(PATIENCE, || {
        let neighbors = mesh.node(3).show("neighbors")?;
        Ok(column(&neighbors, "/symmetric") == json!(vec![true; 6])
            && own.show("status")?["neighbors"] == 1)
    })?;
    for (node, other) in [(own, stranger), (stranger, own)] {
        let name = other.ipv4().to_string();
        wait_until(PATIENCE, || {
            Ok(node.ask(&format!("why {GROUP_V4}"))?.contains(&name))
        })?;
    }

    let map = ask(own, "map")?;
    assert_eq!(
        (&map["type"], &map["router_id"]),
        (&json!("NetworkGraph"), &json!("10.1.0.1"))
    );
    let about = |field| column(&map["nodes"], &format!("/properties/{field}"));
    assert_eq!(
        column(&map["nodes"], "/id"),
        json!([
            "10.1.0.1", "10.1.0.3", "10.1.0.4", "10.1.0.2", "10.1.0.5", "10.1.0.6"
        ])
    );
    assert_eq!(
        about("state"),
        json!([
            "answered",
            "answered",
            "answered",
            "silent",
            "older",
            "unverified"
        ])
    );
    assert_eq!(
        about("position/latitude"),
        json!([null, 47.5, null, null, null, null])
    );
    assert_eq!(about("battery")[1], 0.4);
    assert_eq!(about("groups")[1], json!([GROUP_V6]));
    assert_eq!(map["links"].as_array().unwrap().len(), 6);
    let text = own.ask("map")?;
    assert!(
        text.contains("a\u{fffd}[2J\u{fffd}b") && !text.contains('\x1b'),
        "{text}"
    );
    assert_eq!(
        column(&ask(stranger, "map")?["nodes"], "/id"),
        json!(["10.1.0.6", "10.1.0.1"])
    );
    Ok(())
}

#[test]
fn nothing_is_sent_until_someone_asks_and_hellos_are_not_needed() -> Result {
    require!();
    let mesh = support::start(
        Topology::grid(2, 2),
        "variant = 'odmrp'\nhello-interval = '0s'",
    )?;
    let sent = || {
        mesh.nodes()
            .map(|node| total(node, "control", "packets_sent"))
            .sum::<Result<u64>>()
    };
    assert_eq!(sent()?, 0);
    let text = mesh.node(0).ask("map")?;
    assert!(
        text.contains("4 nodes and 4 links, and 4 of the nodes answered"),
        "{text}"
    );
    assert!((32..100).contains(&sent()?));
    Ok(())
}

/// The ends of a line of four know their positions, and the last one is north-east of the first.
#[test]
fn the_page_draws_the_mesh_by_position_and_marks_a_chosen_group() -> Result {
    require!(Need::Tool("chromium"));
    let mesh = support::build(Topology::line(4).with_lan(Lan::new(&[3], 1)))?;
    for (node, degrees) in [(0, 0.0), (3, 0.003)] {
        let position =
            format!("readings.fixed.position = {{ latitude = {degrees}, longitude = {degrees} }}");
        mesh.node(node)
            .configure(&format!("{position}\nsurvey.share-position = true"))?;
    }
    mesh.node(1)
        .configure(&format!("survey.name = '{MARKUP}'"))?;
    lans::start(&mesh, "")?;
    let _listeners = [join(mesh.node(3), GROUP_V4)?, join(mesh.node(1), group(1))?];
    wait_known(&mesh, GROUP_V4)?;
    let _sender = mesh.node(0).start_sending(endless(GROUP_V4))?;
    wait_reason(mesh.node(3), GROUP_V4, "tree-pays")?;
    let file = mesh.folder().join("map.html");
    // A new flow's first packets are relayed by every node.
    wait_until(PATIENCE, || {
        let relays = column(&ask(mesh.node(0), "map")?["nodes"], "/properties/relays/0");
        Ok(relays == json!([null, GROUP_V4, GROUP_V4, null]))
    })?;
    mesh.node(0).ask(&format!(
        "map --html {} --group {}",
        file.display(),
        group(1)
    ))?;
    let seen = visit(&file, include_str!("survey.js"))?;

    let middle = json!(["10.1.0.2", "10.1.0.3"]);
    let groups = json!({
        GROUP_V4.to_string(): { "relays": middle, "listeners": ["10.1.0.4"] },
        group(1).to_string(): { "relays": [], "listeners": ["10.1.0.2"] },
    });
    assert_eq!((&seen["groups"], &seen["first"]), (&groups, &json!([])));
    assert_eq!(
        (&seen["backbone"], &seen["names"][1]),
        (&middle, &json!(MARKUP))
    );
    assert_eq!(
        ["links", "injected", "fetched"].map(|count| seen[count].clone()),
        [3, 0, 0]
    );
    let along = |axis: usize| {
        [1, 2, 3, 4].map(|node| {
            seen["places"][format!("10.1.0.{node}")][axis]
                .as_f64()
                .unwrap()
        })
    };
    assert!(
        along(0).is_sorted() && along(1).iter().rev().is_sorted(),
        "{seen:#}"
    );
    Ok(())
}
