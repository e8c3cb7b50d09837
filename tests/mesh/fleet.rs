//! What a team's technician is told of nodes that are set up wrongly.

use netns_testbed::{GROUP_V4, Lan, Need, PATIENCE, Result, Stream, Topology, require, wait_until};
use serde_json::{Value, json};

use crate::doctor::{examine, level};
use crate::probe::{expect_all, group, items, join, wait_known, wait_log, wait_two_way};
use crate::support;
use crate::survey::{ask, visit};

#[test]
fn the_map_points_out_the_odd_node_and_those_without_the_key() -> Result {
    require!(Need::Tool("chromium"));
    let mesh = support::build(Topology::new(6, [(0, 1), (1, 2), (2, 3), (3, 4), (2, 5)]))?;
    let base = mesh.node(0);
    for name in ["mesh.key", "other.key"] {
        mesh.make_key(name)?;
    }
    for node in mesh.nodes().take(4) {
        node.configure("auth.key-files = ['mesh.key']")?;
    }
    mesh.node(1).configure("broadcast = [{ port = 14550 }]")?;
    mesh.node(2)
        .configure("group = [{ range = '239.1.1.1', ttl = 9 }]")?;
    mesh.node(3)
        .configure("auth.key-files = ['mesh.key', 'other.key']")?;
    mesh.make_key("wrong.key")?;
    mesh.node(4).configure("auth.key-files = ['wrong.key']")?;
    mesh.start_all()?;

    let expected = json!([
        ["10.1.0.1", "answered", []],
        ["10.1.0.2", "answered", ["[[broadcast]]"]],
        ["10.1.0.3", "answered", []],
        ["10.1.0.4", "answered", ["key"]],
        ["10.1.0.5", "unverified", []],
        ["10.1.0.6", "unverified", []],
    ]);
    let mut map = Value::Null;
    wait_until(PATIENCE, || {
        map = ask(base, "map")?;
        let row = |node: &Value| {
            json!([
                node["id"],
                node["properties"]["state"],
                node["properties"]["odd"]
            ])
        };
        Ok(Value::from_iter(items(&map["nodes"]).map(row)) == expected)
    })?;
    let about = |node: usize, name: &str| &map["nodes"][node]["properties"][name];
    assert_eq!(*about(0, "keys"), base.show("status")?["auth"]["key_ids"]);
    assert!(
        about(0, "settings") == about(2, "settings")
            && about(0, "settings") != about(1, "settings")
    );
    let unverified = items(&map["links"]).filter(|link| link["properties"]["unverified"] == true);
    let ends = Value::from_iter(unverified.map(|link| json!([link["source"], link["target"]])));
    assert_eq!(
        ends,
        json!([["10.1.0.3", "10.1.0.6"], ["10.1.0.4", "10.1.0.5"]])
    );

    let text = base.ask("map")?;
    for words in [
        about(1, "settings").as_str().unwrap(),
        "10.1.0.2 differs from the others in: [[broadcast]].",
        "10.1.0.5 is heard by 10.1.0.4, but they have no key in common.",
    ] {
        assert!(text.contains(words), "{text}");
    }
    let [page, table] = ["html", "tsv"].map(|suffix| base.file(suffix));
    base.ask(&format!(
        "map --html {} --links {}",
        page.display(),
        table.display()
    ))?;
    assert!(!std::fs::read_to_string(table)?.contains("10.1.0.5"));
    let seen = visit(&page, include_str!("survey.js"))?;
    assert_eq!(
        seen["marked"],
        json!(["10.1.0.2", "10.1.0.4", "10.1.0.5", "10.1.0.6"])
    );
    Ok(())
}

#[test]
fn the_log_names_a_sender_with_a_ttl_of_1_once() -> Result {
    require!();
    let line = Topology::line(3).with_lan(Lan::new(&[0], 1));
    let mesh = support::start(
        line,
        &format!("group = [{{ range = '{}', ttl = 9 }}]", group(1)),
    )?;
    let (gateway, phone) = (mesh.node(0), mesh.host(0, 0));
    wait_until(PATIENCE, || {
        Ok(gateway.show("status")?["interfaces"][1]["lan_ipv4"]["gateway"] == true)
    })?;
    for sender in [phone, gateway, phone] {
        for group in [group(1), GROUP_V4] {
            sender.send(Stream::to(group).ttl(1).count(20))?;
        }
        wait_log(
            gateway,
            &format!("{} sends to {GROUP_V4} with a TTL of 1", sender.ipv4()),
        )?;
    }
    let log = gateway.log();
    let lines = Vec::from_iter(log.lines().filter(|line| line.contains("with a TTL of 1")));
    assert!(lines.len() == 2 && lines[0].contains("`ttl = 32`"), "{log}");
    Ok(())
}

#[test]
fn doctor_says_what_unicast_lacks() -> Result {
    require!();
    let lans = (Topology::line(3).with_lan(Lan::new(&[0], 1))).with_lan(Lan::new(&[2], 1));
    let mesh = support::start(lans, "")?;
    let (node, phone) = (mesh.node(2), mesh.host(0, 0));
    wait_two_way(&mesh)?;
    let expect = |expected: &str, words: &str| {
        let (findings, _) = examine(node)?;
        let finding = findings
            .iter()
            .find(|one| one["code"] == "unicast")
            .unwrap();
        assert!(
            finding["level"] == expected && finding.to_string().contains(words),
            "{finding}"
        );
        Result::Ok(())
    };
    assert_eq!(level(&examine(mesh.node(1))?.0, "unicast"), "note");
    expect("warning", "odmrpd-babeld")?;
    node.run("sysctl -qw net.ipv4.ip_forward=0; ip route add 10.1.0.1 via 10.1.0.2")?;
    expect("warning", "ip_forward=1")?;
    node.run("sysctl -qw net.ipv4.ip_forward=1")?;
    let listener = join(node, GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    wait_until(PATIENCE, || {
        Ok(mesh.node(0).show("status")?["interfaces"][1]["lan_ipv4"]["gateway"] == true)
    })?;
    phone.send(Stream::to(GROUP_V4).count(5))?;
    expect_all(&listener, 5)?;
    let _sending = phone.start_sending(crate::lans::endless(GROUP_V4))?;
    expect(
        "warning",
        &format!("{} sends across the mesh", phone.ipv4()),
    )?;
    node.run(&format!("ip route add {} via 10.1.0.2", phone.ipv4()))?;
    expect("ok", "routes unicast")
}
