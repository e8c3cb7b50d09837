//! The `odmrpd` of each node: its config, its process and its answers.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{env, io};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use toml::{Table, Value};

use crate::error::Context;
use crate::process::run;
use crate::{Error, Mesh, Node, PATIENCE, Result, signals, wait_until};

/// The daemons that this process started, by node.
pub(crate) struct Daemons {
    program: PathBuf,
    children: Mutex<BTreeMap<usize, Child>>,
}

impl Daemons {
    pub fn new(program: Option<PathBuf>) -> Daemons {
        let beside_us = || Some(env::current_exe().ok()?.with_file_name("odmrpd"));
        let program = program.or_else(|| beside_us().filter(|path| path.is_file()));
        Daemons {
            program: program.unwrap_or("odmrpd".into()),
            children: Mutex::default(),
        }
    }

    fn children(&self) -> MutexGuard<'_, BTreeMap<usize, Child>> {
        self.children.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn disown(&self) {
        self.children().clear();
    }
}

impl Drop for Daemons {
    fn drop(&mut self) {
        let mut children = self.children();
        children.values_mut().for_each(|child| drop(child.kill()));
        children.values_mut().for_each(|child| drop(child.wait()));
    }
}

impl Mesh {
    /// Runs `odmrpd keygen`. The file is beside the configs, which can name it as `name`.
    pub fn make_key(&self, name: &str) -> Result<PathBuf> {
        let path = self.folder().join(name);
        run(Command::new(&self.daemons.program).arg("keygen").arg(&path))?;
        Ok(path)
    }
}

impl Node<'_> {
    /// A path of this node's own in the mesh's folder.
    pub fn file(&self, suffix: &str) -> PathBuf {
        self.mesh
            .folder()
            .join(format!("{}.{suffix}", self.number()))
    }

    pub fn config_path(&self) -> PathBuf {
        self.file("toml")
    }

    pub fn socket_path(&self) -> PathBuf {
        self.file("sock")
    }

    pub fn log_path(&self) -> PathBuf {
        self.file("log")
    }

    /// Writes the config that a node starts with: its socket, interfaces and signals, and the topology's settings.
    pub fn reset_config(&self) -> Result {
        let interfaces = self.interfaces().iter().map(|interface| {
            let mut entry = Table::from_iter([("name".into(), interface.name.as_str().into())]);
            if !interface.is_radio() {
                entry.insert("role".into(), "lan".into());
            }
            Value::Table(entry)
        });
        let mut config = Table::new();
        config.insert(
            "control-socket".into(),
            self.socket_path().display().to_string().into(),
        );
        config.insert("interface".into(), Value::Array(interfaces.collect()));
        if let Some(path) = signals::path(*self) {
            let file = ("file".into(), path.display().to_string().into());
            config.insert("readings".into(), Table::from_iter([file]).into());
        }
        let topology = self.mesh.topology();
        merge(&mut config, topology.daemon.clone());
        merge(
            &mut config,
            topology
                .node_daemon
                .get(&self.number())
                .cloned()
                .unwrap_or_default(),
        );
        self.write_config(&config)
    }

    /// Merges TOML into the config file. Tables merge key by key; arrays and plain values replace.
    pub fn configure(&self, toml: &str) -> Result {
        let parse = |text: &str| {
            let bad = |error| Error::Invalid(format!("bad daemon settings: {error}"));
            text.parse::<Table>().map_err(bad)
        };
        let mut config = parse(&fs::read_to_string(self.config_path())?)?;
        merge(&mut config, parse(toml)?);
        self.write_config(&config)
    }

    fn write_config(&self, config: &Table) -> Result {
        let text = toml::to_string(config).map_err(io::Error::other)?;
        fs::write(self.config_path(), text).context("write a daemon's config")
    }

    /// Starts the daemon, and waits until it answers.
    pub fn start(&self) -> Result {
        self.spawn()?;
        self.wait_ready()
    }

    /// Starts the daemon without waiting for it.
    pub fn spawn(&self) -> Result {
        self.spawn_program(&self.mesh.daemons.program)
    }

    /// Starts another build of the daemon, such as an older release, and waits until it answers.
    pub fn start_program(&self, program: &Path) -> Result {
        self.spawn_program(program)?;
        self.wait_ready()
    }

    fn spawn_program(&self, program: &Path) -> Result {
        if self.is_running() {
            return Err(Error::Invalid(format!(
                "node {} already runs a daemon",
                self.number()
            )));
        }
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_path())?;
        let child = self
            .command(program)
            .args(["run", "--config"])
            .arg(self.config_path())
            // A service manager above the testbed is not the daemons' manager.
            .env_remove("NOTIFY_SOCKET")
            .env_remove("JOURNAL_STREAM")
            .env_remove("STATE_DIRECTORY")
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .process_group(0)
            .spawn()
            .context("start a daemon")?;
        self.mesh.daemons.children().insert(self.number(), child);
        Ok(())
    }

    /// Waits until the daemon answers. If it exits first, the error holds its log.
    pub fn wait_ready(&self) -> Result {
        let ready = wait_until(PATIENCE, || match self.exit_status()? {
            Some(status) => Err(Error::Invalid(status.to_string())),
            None => Ok(self.show("status").is_ok()),
        });
        ready.map_err(|error| Error::Command {
            command: format!("odmrpd run --config {}", self.config_path().display()),
            output: format!("{error}\n{}", self.log().trim_end()),
        })
    }

    /// Sends SIGTERM, and waits for the daemon to exit with success.
    pub fn stop(&self) -> Result {
        self.signal(Signal::SIGTERM)?;
        match self.wait_exit()? {
            status if status.success() => Ok(()),
            status => Err(Error::Command {
                command: "odmrpd run".into(),
                output: format!("{status} after SIGTERM\n{}", self.log().trim_end()),
            }),
        }
    }

    /// `kill -9`, and waits until the daemon is gone.
    pub fn kill(&self) -> Result {
        self.signal(Signal::SIGKILL)?;
        self.wait_exit().map(drop)
    }

    /// Sends SIGHUP and returns at once. `ask("reload")` waits until the settings are in force.
    pub fn reload(&self) -> Result {
        self.signal(Signal::SIGHUP)
    }

    /// Stops the daemon cleanly and starts it again.
    pub fn restart(&self) -> Result {
        self.stop()?;
        self.start()
    }

    pub fn signal(&self, signal: Signal) -> Result {
        let pid = Pid::from_raw(self.pid()? as i32);
        kill(pid, signal).context(format_args!("send {signal} to a daemon"))
    }

    pub fn wait_exit(&self) -> Result<ExitStatus> {
        wait_until(PATIENCE, || Ok(self.exit_status()?.is_some()))?;
        Ok(self.exit_status()?.expect("it has exited"))
    }

    pub fn is_running(&self) -> bool {
        matches!(self.exit_status(), Ok(None))
    }

    pub fn pid(&self) -> Result<u32> {
        match self.exit_status()? {
            None => self.with_child(|child| Ok(child.id())),
            Some(status) => Err(Error::Invalid(format!(
                "the daemon of node {} has ended ({status})",
                self.number()
            ))),
        }
    }

    /// A size in the daemon's `/proc/PID/status`, such as `VmRSS`.
    pub fn memory_kib(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()?))?;
        let size = status.lines().find_map(|line| {
            let size = line.strip_prefix(field)?.strip_prefix(':')?;
            size.strip_suffix("kB")?.trim().parse().ok()
        });
        size.ok_or_else(|| Error::Invalid(format!("a process has no size named {field}")))
    }

    fn exit_status(&self) -> Result<Option<ExitStatus>> {
        self.with_child(Child::try_wait)
    }

    fn with_child<T>(&self, action: impl FnOnce(&mut Child) -> io::Result<T>) -> Result<T> {
        match self.mesh.daemons.children().get_mut(&self.number()) {
            Some(child) => Ok(action(child)?),
            None => Err(Error::Invalid(format!(
                "no daemon was started on node {}",
                self.number()
            ))),
        }
    }

    /// All that the node's daemons have printed, across restarts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// Runs `odmrpd WORDS --socket PATH` against the daemon, as in `ask("why 239.1.1.1")`.
    pub fn ask(&self, words: &str) -> Result<String> {
        let mut command = Command::new(&self.mesh.daemons.program);
        run(command
            .args(words.split_whitespace())
            .arg("--socket")
            .arg(self.socket_path()))
    }

    /// What `odmrpd show WHAT --json` prints. It asks the control socket itself, because tests poll
    /// this, and starting a program is slow under emulation.
    pub fn show(&self, what: &str) -> Result<serde_json::Value> {
        let exchange = || -> io::Result<std::result::Result<serde_json::Value, String>> {
            let mut stream = UnixStream::connect(self.socket_path())?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.write_all(format!("\"{what}\"\n").as_bytes())?;
            Ok(serde_json::from_reader(BufReader::new(stream))?)
        };
        let answer = exchange().context(format_args!("ask a daemon for its {what}"))?;
        answer.map_err(Error::Invalid)
    }
}

fn merge(base: &mut Table, extra: Table) {
    for (key, value) in extra {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
