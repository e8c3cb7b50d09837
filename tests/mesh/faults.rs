//! Reads that fail and writes that block. Routing goes on, and the operator is told.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::{Child, Stdio};

use netns_testbed::{
    GROUP_V4, Lan, Mesh, Need, Node, PATIENCE, Result, Stream, Topology, require, wait_until,
};

use crate::lans;
use crate::probe::{expect_all, group, join, total, wait_log, wait_two_way, wait_why};
use crate::support;

const PROGRAM: &str = env!("CARGO_BIN_EXE_odmrpd");

fn passes(mesh: &Mesh, group: std::net::IpAddr) -> Result {
    let listener = join(mesh.node(1), group)?;
    mesh.node(0).send(Stream::to(group).count(20))?;
    expect_all(&listener, 20)
}

#[test]
fn a_daemon_that_can_open_no_files_keeps_its_listeners_finds_new_ones_and_says_so() -> Result {
    require!(Need::Tool("prlimit"));
    let mesh = support::start(Topology::line(3), "")?;
    let (source, node) = (mesh.node(0), mesh.node(2));
    wait_two_way(&mesh)?;
    let listener = join(node, GROUP_V4)?;
    let sender = source.start_sending(lans::endless(GROUP_V4))?;
    listener.wait_for(10)?;
    let limit = |files: u32| node.run(&format!("prlimit --pid {} --nofile={files}:", node.pid()?));
    limit(3)?;
    wait_log(node, "can open no more files")?;
    // The daemon then reads its interfaces again, and fails to.
    node.run("ip link set wlan0 alias radio")?;
    wait_log(node, "Too many open files (os error 24)\n")?;
    let late = node.listen(group(1))?;
    let _other = source.start_sending(lans::endless(group(1)))?;
    lans::let_run(&late, 2)?;
    expect_all(&listener, sender.stop()?)?;
    limit(1024)?;
    wait_until(PATIENCE, || {
        let status = node.show("status")?;
        Ok(status["troubles"][0].is_null() && status["interfaces"][0]["state"] == "up")
    })
}

fn stop(node: Node, mut daemon: Child) -> Result {
    node.run(&format!("kill {}", daemon.id()))?;
    wait_until(PATIENCE, || Ok(daemon.try_wait()?.is_some()))?;
    assert!(daemon.wait()?.success());
    Ok(())
}

#[test]
fn a_log_and_a_service_manager_that_take_nothing_stop_nothing() -> Result {
    require!();
    let mesh = support::build(Topology::line(2))?;
    let node = mesh.node(1);
    let (mut unread, full) = UnixStream::pair()?;
    full.set_nonblocking(true)?;
    while (&full).write(&[b'\n'; 64]).is_ok() {}
    full.set_nonblocking(false)?;
    let _deaf = UnixDatagram::bind(node.file("notify"))?;
    let mut command = node.command(PROGRAM);
    command.args(["run", "--config"]).arg(node.config_path());
    command.env("NOTIFY_SOCKET", node.file("notify"));
    let daemon = command
        .stderr(Stdio::from(std::os::fd::OwnedFd::from(full)))
        .spawn()?;
    mesh.node(0).start()?;
    wait_until(PATIENCE, || Ok(node.show("status").is_ok()))?;
    // Each is a line of the log, and two messages to the manager.
    let fill = || (0..400).try_for_each(|_| node.show("reload").map(drop));
    fill()?;
    assert!(total(node, "daemon", "log_dropped")? > 0);
    passes(&mesh, GROUP_V4)?;

    let (mut text, mut buffer) = (String::new(), vec![0; 65_536]);
    unread.set_read_timeout(Some(PATIENCE))?;
    while !text.contains("dropped lines of the log") {
        let length = unread.read(&mut buffer)?;
        text += &String::from_utf8_lossy(&buffer[..length]);
    }
    let dropped = total(node, "daemon", "log_dropped")?;
    wait_until(PATIENCE, || {
        fill().and_then(|()| Ok(total(node, "daemon", "log_dropped")? > dropped))
    })?;
    stop(node, daemon)
}

#[test]
fn a_config_that_never_finishes_being_read_is_refused() -> Result {
    require!();
    let mesh = support::start(Topology::line(2), "")?;
    let node = mesh.node(1);
    fs::rename(node.config_path(), node.file("good"))?;
    node.run(&format!("mkfifo {}", node.config_path().display()))?;
    node.reload()?;
    passes(&mesh, GROUP_V4)?;
    wait_log(node, "reading the config or a key does not end")?;
    fs::rename(node.file("good"), node.config_path())?;
    node.ask("reload")?;
    node.stop()
}

#[test]
fn a_control_socket_that_is_removed_returns_and_a_second_daemon_is_refused() -> Result {
    require!();
    let mesh = support::start(Topology::line(2), "")?;
    let node = mesh.node(1);
    fs::remove_file(node.socket_path())?;
    wait_until(PATIENCE, || Ok(node.show("status").is_ok()))?;
    let mut second = node.command(PROGRAM);
    second.args(["run", "--interface", "wlan0", "--socket"]);
    let output = second.arg(node.file("second")).output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        said.contains("interface wlan0: another daemon runs on it"),
        "{said}"
    );
    passes(&mesh, GROUP_V4)
}

#[test]
fn too_many_clients_are_told_the_limit() -> Result {
    require!();
    let mesh = support::start(Topology::line(1), "")?;
    let (node, mut idle) = (mesh.node(0), Vec::new());
    // The daemon closes idle connections after a time, so more are opened until it refuses.
    wait_until(PATIENCE, || {
        idle = io::Result::from_iter((0..17).map(|_| UnixStream::connect(node.socket_path())))?;
        Ok((node.ask("show status"))
            .is_err_and(|error| error.to_string().contains("at most 16 clients")))
    })?;
    idle.clear();
    wait_until(PATIENCE, || Ok(node.ask("show status").is_ok()))
}

#[test]
fn a_lan_with_too_many_groups_is_told_the_limit() -> Result {
    require!();
    let mesh = support::build(Topology::line(1).with_lan(Lan::new(&[0], 1)))?;
    let (node, host) = (mesh.node(0), mesh.host(0, 0));
    lans::start(&mesh, "")?;
    let _sockets = crate::groups::join_many(host, 4200)?;
    assert!(wait_why(node, GROUP_V4, "lan-limit")?.contains("a LAN has at most"));
    Ok(())
}

#[test]
fn a_huge_readings_file_is_refused_unread() -> Result {
    require!();
    let mesh = support::start(Topology::line(1), "")?;
    let (node, path) = (mesh.node(0), mesh.node(0).file("readings"));
    let mut file = File::create(&path)?;
    (0..25_000u32).try_for_each(|n| {
        writeln!(
            file,
            "neighbor.'{}'.signal-dbm=-1",
            std::net::Ipv4Addr::from(n)
        )
    })?;
    let before = node.memory_kib("RssAnon")?;
    node.configure(&format!("readings.file = {path:?}"))?;
    node.ask("reload")?;
    wait_log(node, "at most 64 KiB")?;
    assert!(node.memory_kib("RssAnon")? < before + 3000);
    Ok(())
}
