//! A mesh's name and folder, and the promise that all under that name is removed.
//!
//! A janitor process waits on a pipe from the owner. However the owner ends (a drop, Ctrl-C,
//! `kill -9`), the pipe closes and the janitor tears the mesh down. Should both die, the next run
//! sweeps up.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::error::Context;
use crate::namespace::Namespace;
use crate::{Error, Result};

const ROOT: &str = "/run/netns-testbed";
/// Starts the name of a mesh that lives as long as its process: `run-PID-SERIAL`.
const TRANSIENT: &str = "run-";

pub(crate) struct Lease {
    name: String,
    janitor: Option<Child>,
}

impl Lease {
    /// Claims `name`, or a fresh name.
    pub fn take(name: Option<&str>) -> Result<Lease> {
        static SWEEP: Once = Once::new();
        static SERIAL: AtomicUsize = AtomicUsize::new(0);
        SWEEP.call_once(sweep);
        let name = match name {
            Some(name) => checked(name)?,
            None => {
                let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
                format!("{TRANSIENT}{}-{serial}", std::process::id())
            }
        };
        let folder = Path::new(ROOT).join(&name);
        match fs::create_dir_all(ROOT).and_then(|()| fs::create_dir(&folder)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(Error::Invalid(format!(
                    "the mesh `{name}` is already up: take it down, or choose another with --name"
                )));
            }
            result => result.context(format_args!("create {}", folder.display()))?,
        }
        let janitor = Some(janitor(&folder)?);
        Ok(Lease { name, janitor })
    }

    /// Finds a mesh that was kept. Dropping this lease leaves the mesh up.
    pub fn find(name: &str) -> Result<Lease> {
        let lease = Lease {
            name: checked(name)?,
            janitor: None,
        };
        if lease.folder().is_dir() {
            return Ok(lease);
        }
        Err(Error::Invalid(format!(
            "no mesh named `{name}` is up: start one with `netns-testbed up`"
        )))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn folder(&self) -> PathBuf {
        Path::new(ROOT).join(&self.name)
    }

    pub fn namespace(&self, part: impl std::fmt::Display) -> Namespace {
        Namespace(format!("testbed.{}.{part}", self.name))
    }

    /// Lets the mesh outlive this process.
    pub fn keep(&mut self) -> Result {
        if let Some(mut janitor) = self.janitor.take() {
            writeln!(janitor.stdin.as_ref().expect("stdin is piped"), "keep")?;
            janitor.wait()?;
        }
        Ok(())
    }

    pub fn tear_down(self) -> Result {
        janitor(&self.folder())?.wait()?;
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(janitor) = &mut self.janitor {
            // Waiting closes the pipe first.
            let _ = janitor.wait();
        }
    }
}

fn checked(name: &str) -> Result<String> {
    let plain = name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if plain && (1..=32).contains(&name.len()) && !name.starts_with(TRANSIENT) {
        return Ok(name.to_owned());
    }
    Err(Error::Invalid(format!(
        "bad mesh name {name:?}: use up to 32 letters, digits, - and _, not starting with `{TRANSIENT}`"
    )))
}

fn janitor(folder: &Path) -> Result<Child> {
    Command::new("sh")
        .args(["-c", include_str!("teardown.sh"), "teardown"])
        .arg(folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        // Out of reach of the terminal's Ctrl-C.
        .process_group(0)
        .spawn()
        .context("start the janitor")
}

/// Removes the meshes of processes that are gone. Runs before this process has any of its own.
fn sweep() {
    for entry in fs::read_dir(ROOT).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let Some((pid, _)) = name.strip_prefix(TRANSIENT).and_then(|n| n.split_once('-')) else {
            continue;
        };
        if pid == std::process::id().to_string() || !Path::new("/proc").join(pid).exists() {
            let _ = Lease {
                name,
                janitor: None,
            }
            .tear_down();
        }
    }
}
