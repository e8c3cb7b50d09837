//! `odmrpd sim` and `odmrpd sweep`, run as a user runs them.

mod bad_input;
mod browser;
mod links;
mod never_worse;
mod ns3_engine;
mod ns3_flooding;
mod outputs;
mod workloads;

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// Small, and with every kind of randomness in it.
const ROAMING: &str = r#"duration = "10s"
[radio]
model = "shadowing"
bit-rate = { min = "2Mb/s", max = "10Mb/s" }
[mobility]
nodes = 12
area = [600, 600]
speed = { min = 5, max = 20 }
[[flow]]
group = "239.1.1.1"
members = 4
rate = 5
payload = 512
"#;

fn odmrpd(args: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_odmrpd"));
    command.args(args).output().unwrap()
}

#[track_caller]
fn stdout(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn json(args: &[&str]) -> Value {
    serde_json::from_str(&stdout(odmrpd(&[args, &["--json"]].concat()))).unwrap()
}

fn shipped(name: &str) -> String {
    format!("{}/config/scenarios/{name}", env!("CARGO_MANIFEST_DIR"))
}

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// Gives the file's path.
    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }
}
