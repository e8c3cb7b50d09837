//! What an operator sees: commands, metrics, logs and the service manager's side.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::{Command, Output};
use std::sync::atomic::{AtomicBool, Ordering};

use netns_testbed::{GROUP_V4, Lan, Need, PATIENCE, Result, Stream, Topology, require, wait_until};

use crate::probe::{ODMRP, Wire, entry, expect_all, join, total, wait_log, wait_two_way, wait_why};
use crate::support;

const PROGRAM: &str = env!("CARGO_BIN_EXE_odmrpd");

#[track_caller]
fn assert_has(text: &str, words: &[&str]) {
    let squeezed = Vec::from_iter(text.split_whitespace()).join(" ");
    for word in words {
        assert!(squeezed.contains(word), "no `{word}` in:\n{text}");
    }
}

#[track_caller]
fn assert_one_line_error(output: Output, words: &[&str]) {
    let text = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && text.lines().count() == 1,
        "{text}"
    );
    assert_has(&text, words);
}

#[test]
fn why_and_show_follow_a_flow_from_nothing_to_delivery() -> Result {
    require!();
    let mesh = support::build(Topology::line(3))?;
    let (source, relay, far) = (mesh.node(0), mesh.node(1), mesh.node(2));
    mesh.configure(ODMRP)?;
    far.configure(
        "[readings.fixed]\nbattery-percent = 40\nneighbor.\"10.1.0.2\".signal-dbm = -61",
    )?;
    far.start()?;
    let alone = wait_why(far, GROUP_V4, "no-neighbor")?;
    assert_has(
        &alone,
        &["no sender", "no listener", "no neighbour", "Cure: check"],
    );

    source.start()?;
    relay.start()?;
    wait_two_way(&mesh)?;
    let _sender = source.start_sending(Stream::to(GROUP_V4).count(12_000))?;
    wait_until(PATIENCE, || {
        Ok(source
            .ask("why 239.1.1.1")?
            .contains("No listener elsewhere"))
    })?;
    let _listener = join(far, GROUP_V4)?;
    assert_has(
        &wait_why(far, GROUP_V4, "flowing")?,
        &["through 10.1.0.2, hop 2", "an application here"],
    );
    for node in mesh.nodes() {
        wait_until(PATIENCE, || {
            Ok(!node.ask("why 239.1.1.1")?.contains("Cure"))
        })?;
    }

    wait_until(PATIENCE, || {
        Ok(entry(far, "flows", GROUP_V4)?["packets_per_second"].as_f64() > Some(0.0))
    })?;
    assert_has(
        &far.ask("show status")?,
        &["variant odmrp", "wlan0 mesh up", "battery 40% config"],
    );
    assert_has(&far.ask("show groups")?, &["239.1.1.1 local any 1"]);
    assert_has(
        &relay.ask("show flows")?,
        &["239.1.1.1 10.1.0.1 10.1.0.1 1 wlan0", "relaying"],
    );
    let live = far.ask("watch --count 2 --interval 100ms")?;
    assert_has(
        &live,
        &["10.1.0.2 wlan0 two-way", "-61 dBm (config)", "kb/s heard"],
    );
    assert_eq!(live.matches("NEIGHBOUR").count(), 2);
    Ok(())
}

#[test]
fn metrics_are_off_until_asked_for_and_pass_promtool() -> Result {
    require!(Need::Tool("promtool"));
    let mesh = support::build(Topology::line(2))?;
    let node = mesh.node(0);
    node.run(r#"ip link set wlan0 down; ip link set wlan0 name 'w"}\0' up"#)?;
    node.configure(r#"interface = [{ name = 'w"}\0' }]"#)?;
    mesh.start_all()?;
    assert_eq!(node.run("ss -Hltn")?, "");
    node.configure("[metrics]")?;
    node.ask("reload")?;
    assert_has(&node.run("ss -Hltn")?, &["127.0.0.1:9269"]);
    wait_two_way(&mesh)?;
    node.send(Stream::to(GROUP_V4).count(7))?;

    let mut response = String::new();
    let mut stream = node.enter(|| Ok(TcpStream::connect("127.0.0.1:9269")?))?;
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    stream.read_to_string(&mut response)?;
    let (head, page) = response.split_once("\r\n\r\n").expect("a head and a body");
    assert_has(head, &["200 OK"]);
    assert_has(
        page,
        &[
            r#"odmrpd_interface_up{interface="w\"}\\0",role="mesh"} 1"#,
            r#"odmrpd_flow_packets_total{source="10.1.0.1",group="239.1.1.1"} 7"#,
            "odmrpd_data_packets_total 7",
            "odmrpd_neighbor_loss_to_ratio{",
            "odmrpd_neighbor_loss_unsure{",
        ],
    );
    fs::write(node.file("metrics"), page)?;
    node.run(&format!(
        "promtool check metrics < {}",
        node.file("metrics").display()
    ))
    .map(drop)
}

#[test]
fn a_start_that_cannot_work_says_why_in_one_line() -> Result {
    require!(Need::Tool("setpriv"));
    let mesh = support::start(Topology::line(2), ODMRP)?;
    let node = mesh.node(0);
    let run = |before: &[&str], interface, socket| {
        let mut command = node.command("setpriv");
        command
            .args(before)
            .args([PROGRAM, "run", "--interface", interface, "--socket"]);
        command.arg(node.file(socket)).output()
    };
    let weak = run(
        &["--bounding-set=-net_admin,-bpf,-sys_admin"],
        "wlan0",
        "other",
    )?;
    assert_one_line_error(weak, &["CAP_NET_ADMIN, CAP_BPF;", "as root"]);
    assert_one_line_error(run(&[], "wlan0", "sock")?, &["another daemon answers"]);
    assert_one_line_error(
        run(&[], "wlan0", "toml")?,
        &["choose another `control-socket`"],
    );
    let mut loopback = node.command(PROGRAM);
    let loopback = loopback
        .args(["run", "--interface", "lo", "--socket"])
        .arg(node.file("other"));
    assert_has(
        &String::from_utf8_lossy(&loopback.output()?.stderr),
        &["interface lo: its kind of link is not supported"],
    );

    let check = |path| Command::new(PROGRAM).arg("check").arg(path).output();
    assert_eq!(
        check(node.config_path())?.stdout,
        b"ok: odmrp on wlan0 (mesh)\n"
    );
    assert_one_line_error(
        check(node.file("absent\n"))?,
        &["absent\\n: cannot read it"],
    );
    let mut show = Command::new(PROGRAM);
    let show = show.args(["show", "--socket"]).arg(node.file("none"));
    assert_one_line_error(show.output()?, &["no daemon answers"]);
    Ok(())
}

/// As the unit runs it: its own user, five capabilities, and a service manager to tell.
#[test]
fn it_runs_unprivileged_and_tells_the_service_manager() -> Result {
    require!(Need::Tool("setpriv"));
    let mesh = support::build(Topology::line(3))?;
    let (relay, home) = (mesh.node(1), tempfile::tempdir()?);
    let path = |name| home.path().join(name);
    fs::copy(PROGRAM, path("odmrpd"))?;
    let manager = UnixDatagram::bind(path("notify"))?;
    manager.set_read_timeout(Some(PATIENCE))?;
    relay.run(&format!(
        "chown -R 65534:65534 {0}; chmod 755 {0}",
        home.path().display()
    ))?;
    let capabilities = "-all,+net_admin,+net_raw,+net_bind_service,+bpf,+perfmon";
    let mut command = relay.command("setpriv");
    command.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "--no-new-privs",
    ]);
    command.args(["--inh-caps", capabilities, "--ambient-caps", capabilities]);
    command
        .arg(path("odmrpd"))
        .args(["run", "--interface", "wlan0", "--socket"]);
    let mut daemon = command
        .arg(path("control"))
        .env("NOTIFY_SOCKET", path("notify"))
        .spawn()?;
    let told = |state: &str| {
        wait_until(PATIENCE, || {
            let mut buffer = [0; 256];
            let length = manager.recv(&mut buffer)?;
            Ok(buffer[..length].starts_with(state.as_bytes()))
        })
    };
    told("READY=1")?;
    told("WATCHDOG=1")?;

    assert_eq!(
        fs::metadata(path("control"))?.permissions().mode() & 0o777,
        0o660
    );
    let show_as = |group| {
        let mut command = Command::new("setpriv");
        command
            .args(["--reuid=65533", group, "--clear-groups"])
            .arg(path("odmrpd"));
        command
            .args(["show", "--socket"])
            .arg(path("control"))
            .output()
    };
    assert!(show_as("--regid=65534")?.status.success());
    assert_one_line_error(
        show_as("--regid=65533")?,
        &["only for the daemon's user and group"],
    );

    mesh.node(0).start()?;
    mesh.node(2).start()?;
    let listener = join(mesh.node(2), GROUP_V4)?;
    mesh.node(0).send(Stream::to(GROUP_V4))?;
    expect_all(&listener, 100)?;
    relay.run(&format!("kill {}", daemon.id()))?;
    told("STOPPING=1")?;
    assert!(daemon.wait()?.success());
    Ok(())
}

#[test]
fn rubbish_starves_neither_timers_nor_show() -> Result {
    require!();
    let topology = Topology::line(2).with_lan(Lan::new(&[1], 1));
    let mesh = support::start(topology, "hello-interval = \"100ms\"")?;
    let (victim, done) = (mesh.node(1), AtomicBool::new(false));
    let socket = mesh.node(0).enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    let _idle_client = UnixStream::connect(victim.socket_path())?;
    UnixStream::connect(victim.socket_path())?.write_all(&[0xff; 1000])?;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..3_000_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                let _ = socket.send_to(&[0xff; 40], (victim.ipv4(), 269));
            }
        });
        let hellos_during_the_flood = || {
            wait_until(PATIENCE, || {
                Ok(total(victim, "control", "malformed")? > 10_000)
            })?;
            let hellos = total(victim, "control", "hellos_sent")?;
            wait_until(PATIENCE, || {
                Ok(total(victim, "control", "hellos_sent")? > hellos + 10)
            })?;
            let flooded = total(victim, "control", "malformed")?;
            wait_until(PATIENCE, || {
                Ok(total(victim, "control", "malformed")? > flooded)
            })
        };
        let result = hellos_during_the_flood();
        done.store(true, Ordering::Relaxed);
        result
    })?;

    // An IGMPv2 report for 239.1.1.1 whose IP header is right, and whose own checksum is not.
    let ethernet = [1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, 9, 8, 0];
    let ip = [
        0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0xbf, 0xd5, 10, 0, 0, 9, 239, 1, 1, 1,
    ];
    let wire = Wire::open(mesh.host(0, 0), "eth0")?;
    for _ in 0..20 {
        wire.send(&[&ethernet[..], &ip, &[0x16, 0, 0, 0, 239, 1, 1, 1]].concat())?;
    }
    wait_until(PATIENCE, || {
        Ok(total(victim, "daemon", "lan_malformed")? == 20)
    })?;
    wait_log(victim, "malformed IGMP")?;
    assert_eq!(victim.log().matches("malformed IGMP").count(), 1);
    assert_eq!(victim.show("status")?["groups"], 0);
    Ok(())
}
