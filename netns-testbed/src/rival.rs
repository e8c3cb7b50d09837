//! Other programs that forward multicast, which the benchmarks run beside ours.

use std::fs::File;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::error::Context;
use crate::{Node, Result};

/// Another relay's process. Dropping it ends it.
pub struct Rival {
    child: Child,
    _controller: Option<UnixDatagram>,
}

impl Rival {
    pub fn spawn(node: Node, command: &mut Command) -> Result<Rival> {
        let log = File::create(node.log_path())?;
        let command = command.stdin(Stdio::null()).stdout(log.try_clone()?);
        Ok(Rival {
            child: command.stderr(log).spawn().context("start a relay")?,
            _controller: None,
        })
    }

    pub fn nrlsmf(node: Node, program: &Path, arguments: &str) -> Result<Rival> {
        // With no controller of ours to greet, it would greet any nrlolsr on this machine.
        let controller = UnixDatagram::bind(node.file("controller"))?;
        let mut command = node.command(std::path::absolute(program)?);
        command.arg("instance").arg(node.file("nrlsmf"));
        command.arg("smfServer").arg(node.file("controller"));
        let mut rival = Rival::spawn(node, command.args(arguments.split(' ')))?;
        rival._controller = Some(controller);
        Ok(rival)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }
}

impl Drop for Rival {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
