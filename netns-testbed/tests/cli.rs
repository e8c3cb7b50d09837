//! The `netns-testbed` program, as a user runs it.

use std::fs;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use netns_testbed::{Mesh, Need, PATIENCE, Result, Signal, Topology, require, wait_until};
use nix::sys::signal::killpg;
use nix::unistd::Pid;

fn testbed(name: &str, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_netns-testbed"));
    command.args(["--name", name]).args(words.split(' '));
    command
}

fn unique(purpose: &str) -> String {
    format!("{purpose}-{}", std::process::id())
}

fn namespaces(name: &str) -> usize {
    let prefix = format!("testbed.{name}.");
    let all = fs::read_dir("/run/netns").into_iter().flatten().flatten();
    all.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix))
        .count()
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// Takes a kept mesh down even if its test fails.
struct Kept(String);

impl Drop for Kept {
    fn drop(&mut self) {
        let _ = Mesh::tear_down(&self.0);
    }
}

#[test]
fn a_mesh_stays_up_between_commands_until_it_is_taken_down() -> Result {
    require!(Need::Tool("busybox"));
    let Kept(name) = &Kept(unique("user"));
    let works = |words| {
        testbed(name, words)
            .output()
            .map(|output| output.status.success())
    };
    let ping = "exec 0 busybox ping -c 1 -W 1 10.1.0.2";

    assert!(works("up line:3 --no-daemons")?);
    assert!(stderr(&testbed(name, "up diamond").output()?).contains("already up"));
    assert!(works(ping)?);
    assert!(works("cut 0 1")? && !works(ping)?);
    assert!(works("restore 0 1")? && works(ping)?);
    assert!(works("impair 0 1 --loss-percent 100")? && !works(ping)?);
    assert!(works("impair 0 1")? && works(ping)?);
    assert!(stderr(&testbed(name, "cut 0 7").output()?).contains("there is no node 7"));

    let mut sleeper = testbed(name, "exec 2 sleep 600").spawn()?;
    let comm = format!("/proc/{}/comm", sleeper.id());
    wait_until(PATIENCE, || Ok(fs::read_to_string(&comm)? == "sleep\n"))?;
    assert!(works("down")?);
    wait_until(PATIENCE, || Ok(sleeper.try_wait()?.is_some()))?;
    assert_eq!(namespaces(name), 0);
    Ok(())
}

#[test]
fn ctrl_c_and_kill_leave_nothing_behind() -> Result {
    use std::os::unix::fs::PermissionsExt;
    use std::os::unix::process::{CommandExt, ExitStatusExt};
    require!();
    let folder = tempfile::tempdir()?;
    let (mute, pid_file) = (folder.path().join("mute"), folder.path().join("mute.pid"));
    fs::write(&mute, "#!/bin/sh\necho $$ >\"$0.pid\"\nexec sleep 600\n")?;
    fs::set_permissions(&mute, fs::Permissions::from_mode(0o755))?;
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let name = unique(signal.as_str());
        let plain = testbed(&name, "up line:1 --odmrpd");
        // A script's background job ignores SIGINT, and so would all that it starts.
        let mut up = Command::new("env")
            .arg("--default-signal=INT")
            .arg(plain.get_program())
            .args(plain.get_args())
            .arg(&mute)
            .process_group(0)
            .spawn()?;
        wait_until(PATIENCE, || {
            Ok(fs::read(&pid_file).is_ok_and(|pid| pid.ends_with(b"\n")))
        })?;
        let daemon = format!("/proc/{}/ns/net", fs::read_to_string(&pid_file)?.trim());
        assert!(namespaces(&name) > 0 && Path::new(&daemon).exists());

        killpg(Pid::from_raw(up.id() as i32), signal).expect("it is waiting for its daemon");
        assert_eq!(up.wait()?.signal(), Some(signal as i32));
        wait_until(PATIENCE, || {
            Ok(namespaces(&name) == 0 && !Path::new(&daemon).exists())
        })?;
        fs::remove_file(&pid_file)?;
    }
    Ok(())
}

#[test]
fn a_panic_removes_the_mesh() -> Result {
    require!();
    let mesh = Mesh::build(Topology::line(2))?;
    let (name, folder) = (mesh.name().to_owned(), mesh.folder());
    assert!(namespaces(&name) > 0);
    let test = std::thread::spawn(move || assert!(mesh.node(0).is_host(), "meant to fail"));
    assert!(test.join().is_err());
    assert!(namespaces(&name) == 0 && !folder.exists());
    Ok(())
}

#[test]
fn the_next_run_sweeps_up_after_a_dead_one() -> Result {
    require!();
    let mut dead = Command::new("true").spawn()?;
    let leftover = format!("run-{}-0", dead.id());
    dead.wait()?;
    Command::new("ip")
        .args(["netns", "add", &format!("testbed.{leftover}.0")])
        .status()?;
    assert_eq!(namespaces(&leftover), 1);
    fs::create_dir_all(format!("/run/netns-testbed/{leftover}"))?;

    let Kept(name) = &Kept(unique("sweeper"));
    assert!(
        testbed(name, "up line:1 --no-daemons")
            .stdout(Stdio::null())
            .status()?
            .success()
    );
    assert_eq!(namespaces(&leftover), 0);
    Ok(())
}

#[test]
fn the_vm_returns_output_and_status_and_changes_no_file() -> Result {
    require!(Need::Tool("qemu-system-x86_64"));
    let (plain, shared) = (tempfile::tempdir()?, tempfile::tempdir()?);
    let script = "echo \"it's\" $(ls /sys/class/net); echo trouble >/dev/stderr; touch lost \"$0/kept\"; exit 7";
    let mut vm = testbed("unused", "vm --writable");
    vm.arg(shared.path())
        .args(["--", "sh", "-ec", script])
        .arg(shared.path());
    let output = vm.current_dir(&plain).output()?;
    assert_eq!(output.status.code(), Some(7), "{}", stderr(&output));
    assert_eq!(output.stdout, b"it's lo\n");
    assert!(stderr(&output).ends_with("trouble\n"));
    assert!(shared.path().join("kept").exists() && !plain.path().join("lost").exists());

    let output = testbed("unused", "vm --timeout 1s -- sleep 600").output()?;
    assert!(
        stderr(&output).contains("timed out after 1s"),
        "{}",
        stderr(&output)
    );
    Ok(())
}
