//! A node with a systemd of its own, and the package to install on it.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use netns_testbed::{Error, Node, PATIENCE, Result, wait_until};

pub const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

const PROGRAM: &str = env!("CARGO_BIN_EXE_odmrpd");
const PACKAGES: &str = env!("CARGO_TARGET_TMPDIR");

/// Packs this build's `odmrpd`.
pub fn build_package() -> Result<PathBuf> {
    let mut script = Command::new(format!("{REPOSITORY}/scripts/package"));
    // The tests run as root, for whom rustup may have no toolchain.
    let toolchain = Path::new(env!("CARGO")).parent().expect("a folder");
    let path = env::var("PATH").unwrap_or_default();
    script
        .args(["--binary", PROGRAM, "--out", PACKAGES, "--fast"])
        .env("PATH", format!("{}:{path}", toolchain.display()));
    Ok(output(&mut script)?.trim_end().into())
}

/// Packing is slow under emulation, so the native lane's package serves if nothing has changed since.
fn package() -> &'static Path {
    static PACKAGE: OnceLock<PathBuf> = OnceLock::new();
    let is_current = |path: &PathBuf| {
        let mut find = Command::new("find");
        find.current_dir(REPOSITORY).args([
            PROGRAM,
            "Cargo.toml",
            "config",
            "packaging",
            "scripts",
            "systemd",
            "-newer",
        ]);
        path.extension().is_some_and(|extension| extension == "deb")
            && output(find.arg(path)).is_ok_and(|newer| newer.is_empty())
    };
    PACKAGE.get_or_init(|| {
        let entries = fs::read_dir(PACKAGES).into_iter().flatten().flatten();
        let current = entries.map(|entry| entry.path()).find(is_current);
        current.unwrap_or_else(|| build_package().unwrap())
    })
}

pub fn output(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output()?;
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    if output.status.success() {
        return Ok(out.into());
    }
    Err(Error::Command {
        command: format!("{command:?}"),
        output: format!("{out}{err}"),
    })
}

/// Nothing that is done to its files outlasts it.
pub struct Machine {
    unshare: Child,
    systemd: String,
}

impl Machine {
    /// Boots, with the package's file in the folder where commands run.
    pub fn boot(node: Node) -> Result<Self> {
        let name = package().file_name().expect("a file");
        let folder = node.file("root");
        fs::create_dir(&folder)?;
        let cgroup = node.file("cgroup");
        fs::create_dir(&cgroup)?;
        // Each systemd takes the cgroup that it starts in for the root of its own tree.
        let script = "mount -t cgroup2 cgroup \"$1\"
            echo 0 >\"$(mktemp -d -p \"$1\")/cgroup.procs\"
            shift
            exec unshare --cgroup --ipc --uts --pid --kill-child sh \"$@\"";
        let unshare = (node.command("unshare"))
            .args(["--mount", "sh", "-ec", script, "sh"])
            .arg(cgroup)
            .arg(format!("{REPOSITORY}/tests/mesh/package/boot.sh"))
            .arg(folder)
            .stderr(File::create(node.log_path())?)
            .spawn()?;
        let children = format!("/proc/{0}/task/{0}/children", unshare.id());
        let mut machine = Self {
            unshare,
            systemd: String::new(),
        };
        wait_until(3 * PATIENCE, || {
            machine.systemd = fs::read_to_string(&children)?.trim().into();
            Ok(machine.path("run/systemd/private").exists() && machine.is_systemd())
        })?;
        fs::copy(package(), machine.path("root").join(name))?;
        Ok(machine)
    }

    fn is_systemd(&self) -> bool {
        let name = fs::read_to_string(format!("/proc/{}/comm", self.systemd));
        name.is_ok_and(|name| name == "systemd\n")
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        format!("/proc/{}/root/{inside}", self.systemd).into()
    }

    pub fn command(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command
            .args(["--all", "--target", &self.systemd, "sh", "-ec"])
            .arg(format!("cd /root\n{script}"))
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        command
    }

    /// Runs a shell script as root, and gives what it prints.
    pub fn run(&self, script: &str) -> Result<String> {
        output(&mut self.command(script))
    }

    /// Waits until a script succeeds.
    #[track_caller]
    pub fn wait(&self, script: &str) -> Result {
        wait_until(PATIENCE, || Ok(self.run(script).is_ok()))
    }

    /// A property of the service.
    pub fn property(&self, name: &str) -> Result<String> {
        let value = self.run(&format!("systemctl show --value -p {name} odmrpd"))?;
        Ok(value.trim_end().into())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // A failing test shows this.
        if !self.systemd.is_empty() {
            let journal = self.run("journalctl -n 40 -u 'odmrpd*' -u mesh-up -u 'team-*'");
            eprintln!("{}", journal.unwrap_or_else(|error| error.to_string()));
        }
        let _ = self.unshare.kill();
        let _ = self.unshare.wait();
    }
}
