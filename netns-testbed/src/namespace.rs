//! One named network namespace, and ways to act inside it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::process::Command;
use std::{panic, thread};

use nix::sched::{CloneFlags, setns};

use crate::Result;
use crate::error::Context;
use crate::process::{feed, run};

pub(crate) struct Namespace(pub String);

impl Namespace {
    /// A command that runs inside, and sees this namespace in `/sys`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0]).arg(program);
        command
    }

    pub fn shell(&self, script: &str) -> Result<String> {
        run(self.command("sh").args(["-ec", script]))
    }

    /// Runs `work` on a thread inside. Sockets and children made there stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let action = format!("enter the namespace {}", self.0);
        let file = File::open(format!("/run/netns/{}", self.0)).context(&action)?;
        let inside = || {
            setns(file, CloneFlags::CLONE_NEWNET).context(&action)?;
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|p| panic::resume_unwind(p))
    }

    /// Runs lines of `ip` or `tc` in one process.
    pub fn batch(&self, tool: &str, lines: &str) -> Result<String> {
        self.enter(|| feed(Command::new(tool).args(["-batch", "-"]), lines))
    }

    /// Applies an nftables script as one transaction.
    pub fn nft(&self, script: &str) -> Result {
        self.enter(|| feed(Command::new("nft").args(["-f", "-"]), script).map(drop))
    }

    /// Writes settings under `/proc/sys/net`, passing over those that this kernel lacks.
    pub fn sysctl(&self, settings: &[(&str, &str)]) -> Result {
        self.enter(|| {
            for (key, value) in settings {
                let path = format!("/proc/sys/net/{key}");
                if fs::exists(&path)? {
                    fs::write(&path, value).context(format_args!("write {path}"))?;
                }
            }
            Ok(())
        })
    }
}
