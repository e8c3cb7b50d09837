//! Loss is a finding while it lasts, and can still be explained when it is over.

use std::fs;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Impairment, Mesh, Need, Node, PATIENCE, Result, Topology, require,
    wait_until,
};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use serde_json::{Value, json};

use crate::lans::endless;
use crate::older::{GRADING_RELEASE, older_program};
use crate::probe::{
    entry, expect_all, items, join, reports, wait_known, wait_log, wait_two_way, wait_why,
};
use crate::support;
use crate::survey::{MARKUP, ask, visit};

const NO_REPAIR: &str =
    "group = [{ range = '239.0.0.0/8', repair = false }]\nunicast-frames = false\n";

fn findings(node: Node, words: &str) -> Result<Vec<Value>> {
    Ok(items(&ask(node, &format!("history {words}"))?["findings"])
        .cloned()
        .collect())
}

fn has(node: Node, code: &str, words: &str) -> Result<bool> {
    let says = |one: &Value| one["code"] == code && one["text"].as_str().unwrap().contains(words);
    Ok(findings(node, "")?.iter().any(says))
}

fn culprit(node: Node, words: &str) -> Result<Value> {
    let loses = &ask(node, &format!("trace {GROUP_V4} {words}"))?["paths"][0]["loses"];
    Ok(json!([loses["hop"], loses["cause"], loses["neighbor"]]))
}

fn metric(node: Node, name: &str) -> Result<Option<u64>> {
    let page =
        node.run("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 10 - TCP:127.0.0.1:9269")?;
    let start = format!("odmrpd_group_{name}_total{{group=\"{GROUP_V4}\"}} ");
    Ok(page
        .lines()
        .find_map(|line| line.strip_prefix(&start)?.parse().ok()))
}

#[test]
fn a_weak_link_is_named_while_a_call_suffers_and_after_it_is_forgotten() -> Result {
    require!(Need::Tool("chromium"), Need::Tool("socat"));
    let settings = format!("{NO_REPAIR}metrics = {{}}\nsurvey.name = '{MARKUP}'");
    let mesh = support::start(Topology::line(4), &settings)?;
    let last = mesh.node(3);
    wait_two_way(&mesh)?;
    let listener = join(last, GROUP_V4)?;
    wait_known(&mesh, GROUP_V4)?;
    assert_eq!(metric(last, "packets")?, Some(0));
    let sender = mesh.node(0).start_sending(endless(GROUP_V4).rate(50))?;
    listener.wait_for(150)?;
    assert_eq!(culprit(last, "")?, json!([null, null, null]));

    mesh.impair_one_way(1, 2, Impairment::loss(30.0))?;
    let why = wait_why(last, GROUP_V4, "loss")?;
    assert!(
        why.contains("on an earlier hop than the one from 10.1.0.3"),
        "{why}"
    );
    let expected = json!([2, "weak-link", "10.1.0.2"]);
    assert_eq!(culprit(last, "")?, expected);
    mesh.impair_one_way(1, 2, Impairment::default())?;
    wait_log(last, "a flow has recovered")?;
    let sent = sender.stop()? as u64;
    assert_eq!(last.log().matches("has begun to lose packets").count(), 1);

    wait_until(PATIENCE, || {
        Ok(entry(last, "flows", GROUP_V4)?["origin"].is_null())
    })?;
    let received = listener.report().received as u64;
    let totals = [metric(last, "packets")?, metric(last, "missing")?];
    assert_eq!(totals, [Some(received), Some(sent - received)]);
    let worst = findings(last, &format!("{GROUP_V4} --since 10m"))?.remove(0);
    assert_eq!([&worst["code"], &worst["source"]], ["loss", "10.1.0.1"]);
    let ago = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - worst["from"].as_u64().unwrap();
    assert_eq!(culprit(last, &format!("--at {ago}s"))?, expected);
    let text = last.ask(&format!("trace {GROUP_V4} --at {ago}s"))?;
    assert!(
        text.contains("were lost, most at hop 2, 10.1.0.3"),
        "{text}"
    );
    assert!(
        last.ask("history --at 2h")?
            .contains("has nothing of that time")
    );
    assert!(
        findings(last, &GROUP_V6.to_string())?
            .iter()
            .all(|one| one["group"].is_null())
    );
    println!("{why}{text}{}", last.ask("history")?);

    let file = mesh.folder().join("history.html");
    last.ask(&format!("history --html {}", file.display()))?;
    let seen = visit(&file, include_str!("history.js"))?;
    assert_eq!(seen["heading"], format!("The history of {MARKUP}"));
    assert_eq!(
        [&seen["injected"], &seen["fetched"], &seen["worst"]],
        [&json!(0), &json!(0), &worst["text"]]
    );
    let bars = |row: &str| Vec::from_iter(items(&seen["rows"][row]).filter_map(Value::as_str));
    assert!(
        bars(&format!("10.1.0.1 to {GROUP_V4}")).contains(&"mark"),
        "{seen:#}"
    );
    assert!(bars("link from 10.1.0.3").contains(&"well"), "{seen:#}");
    Ok(())
}

#[test]
fn what_a_source_drops_is_found_from_the_listener() -> Result {
    require!();
    let mesh = support::build(Topology::line(3))?;
    mesh.node(0)
        .configure("group = [{ range = '239.0.0.0/8', rate-limit = '50kb/s' }]")?;
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    let _listener = join(mesh.node(2), GROUP_V4)?;
    let _sender = mesh
        .node(0)
        .start_sending(endless(GROUP_V4).rate(50).size(500))?;
    wait_until(PATIENCE, || has(mesh.node(0), "loss", "`rate-limit`"))?;
    for words in ["", "--at 0s"] {
        assert_eq!(
            culprit(mesh.node(2), words)?,
            json!([0, "rate-limit", null]),
            "{words}"
        );
    }
    Ok(())
}

#[test]
fn a_break_is_remembered_at_its_hop_and_an_older_node_is_not_taken_for_a_witness() -> Result {
    let program = older_program(GRADING_RELEASE);
    require!(Need::File(&program.to_string_lossy()));
    let mesh = support::build(Topology::new(5, [(0, 1), (1, 2), (2, 3), (3, 4)]))?;
    mesh.configure("neighbor-timeout = '6s'\nhello-interval = '500ms'")?;
    (0..4).try_for_each(|node| mesh.node(node).start())?;
    mesh.node(4).start_program(&program)?;
    wait_two_way(&mesh)?;
    let listener = join(mesh.node(3), GROUP_V4)?;
    let _sender = mesh.node(0).start_sending(endless(GROUP_V4).rate(20))?;
    listener.wait_for(60)?;
    mesh.cut(1, 2)?;
    wait_log(mesh.node(2), "a neighbour is out of reach")?;
    wait_until(PATIENCE, || {
        has(mesh.node(2), "loss", "a break in the link from 10.1.0.2")
    })?;
    mesh.restore(1, 2)?;
    wait_until(PATIENCE, || {
        has(mesh.node(2), "neighbor-absent", "10.1.0.2")
    })?;
    let trace = ask(mesh.node(3), &format!("trace {GROUP_V4} --at 15s"))?;
    let loses = &trace["paths"][0]["loses"];
    assert_eq!(
        [&loses["hop"], &loses["cause"]],
        [&json!(2), &json!("broken-link")],
        "{trace:#}"
    );
    assert_eq!(trace["without_history"], json!(["10.1.0.5"]));
    Ok(())
}

fn carries_a_stream(mesh: &Mesh) -> Result {
    wait_two_way(mesh)?;
    let listener = join(mesh.node(1), GROUP_V4)?;
    wait_known(mesh, GROUP_V4)?;
    mesh.node(0).send(reports(GROUP_V4, 10))?;
    expect_all(&listener, 10)
}

#[test]
fn the_record_outlasts_a_stop_and_a_kill_and_a_damaged_file_is_set_aside() -> Result {
    require!();
    let mesh = support::build(Topology::line(2))?;
    let (node, file) = (mesh.node(1), mesh.folder().join("history"));
    node.configure("history-file = 'history'")?;
    mesh.start_all()?;
    carries_a_stream(&mesh)?;
    node.ask("reload")?;
    wait_until(PATIENCE, || Ok(file.exists()))?;
    node.kill()?;
    let text = node.ask(&format!("history --file {}", file.display()))?;
    assert!(text.contains("The daemon started."), "{text}");
    node.start()?;
    node.ask("reload")?;
    node.restart()?;
    assert!(has(node, "restart", "without warning")? && has(node, "restart", "was stopped")?);
    assert!(has(node, "reload", "")?);

    node.stop()?;
    let mut bytes = fs::read(&file)?;
    bytes.truncate(bytes.len() / 2);
    fs::write(&file, &bytes)?;
    node.start()?;
    wait_log(node, "it is damaged")?;
    assert_eq!(fs::read(file.with_extension("unread"))?, bytes);
    carries_a_stream(&mesh)
}

#[test]
fn a_full_disk_is_logged_and_stops_neither_routing_nor_the_history() -> Result {
    require!();
    let mesh = support::build(Topology::line(2))?;
    let (node, disk) = (mesh.node(1), mesh.folder().join("disk"));
    fs::create_dir(&disk)?;
    // The mount is this thread's own, and its daemons'. It ends with them.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    mount(
        None::<&str>,
        "/",
        None::<&str>,
        MsFlags::MS_REC | MsFlags::MS_SLAVE,
        None::<&str>,
    )
    .unwrap();
    mount(
        Some("tmpfs"),
        &disk,
        Some("tmpfs"),
        MsFlags::empty(),
        Some("size=4k"),
    )
    .unwrap();
    fs::write(disk.join("ballast"), [1; 4096])?;
    node.configure("history-file = 'disk/history'")?;
    mesh.start_all()?;
    wait_log(node, "No space left on device")?;
    carries_a_stream(&mesh)?;
    assert!(has(node, "start", "")?);
    node.stop()?;
    assert_eq!(fs::read_dir(&disk)?.count(), 1);
    umount2(&disk, MntFlags::MNT_DETACH).unwrap();
    Ok(())
}
