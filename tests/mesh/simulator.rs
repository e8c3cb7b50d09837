//! The simulator and real daemons agree on still meshes that lose nothing.

use std::fs;
use std::process::Command;
use std::time::Duration;

use netns_testbed::{GROUP_V4, PATIENCE, Result, Stream, Topology, require, wait_until};
use serde_json::Value;

use crate::support::start;

const RANGE: f64 = 250.0;
const PACKETS: usize = 40;
/// One query serves the whole stream. Each further one may add a relay where two paths are equal.
const SETTINGS: &str =
    "refresh-interval = \"60s\"\nsource-timeout = \"120s\"\nhello-interval = \"0s\"\n";

/// Node 0 sends.
struct Field {
    positions: &'static [[f64; 2]],
    members: &'static [usize],
}

#[derive(Debug, PartialEq)]
struct Outcome {
    relays: u64,
    data_frames: u64,
    delivered: u64,
}

impl Field {
    fn topology(&self) -> Topology {
        let count = self.positions.len();
        let pairs = (0..count).flat_map(|a| (a + 1..count).map(move |b| (a, b)));
        let in_range = |&(a, b): &(usize, usize)| {
            let (a, b) = (self.positions[a], self.positions[b]);
            (a[0] - b[0]).hypot(a[1] - b[1]) <= RANGE
        };
        Topology::new(count, pairs.filter(in_range))
    }

    fn between_daemons(&self, settings: &str) -> Result<Outcome> {
        let mesh = start(self.topology(), settings)?;
        let listeners = self
            .members
            .iter()
            .map(|&node| mesh.node(node).listen(GROUP_V4));
        let listeners = listeners.collect::<Result<Vec<_>>>()?;
        for &node in self.members {
            wait_until(PATIENCE, || {
                Ok(mesh
                    .node(node)
                    .show("groups")?
                    .to_string()
                    .contains(&GROUP_V4.to_string()))
            })?;
        }
        mesh.node(0)
            .send(Stream::to(GROUP_V4).count(PACKETS as u32).rate(10))?;
        let mut delivered = 0;
        for listener in &listeners {
            listener.wait_for(PACKETS)?;
            delivered += listener.wait_quiet(Duration::from_millis(200))?.received as u64;
        }
        let frames: Vec<u64> = mesh.frames()?.iter().map(|sent| sent.data.frames).collect();
        Ok(Outcome {
            relays: frames[1..].iter().filter(|&&sent| sent > 0).count() as u64,
            data_frames: frames.iter().sum(),
            delivered,
        })
    }

    /// Every node senses every other, so that there is no hidden terminal, as on the testbed.
    fn simulated(&self, settings: &str) -> Result<Outcome> {
        let Self { positions, members } = self;
        let scenario = format!(
            "duration = '6s'\nmobility.positions = {positions:?}\n\
             radio = {{ model = 'two-ray', range = {RANGE}, sense-range = 5000 }}\n\
             [[flow]]\ngroup = '{GROUP_V4}'\nsource = 0\nmembers = {members:?}\nrate = 10\npayload = 512\n\
             [router]\n{settings}"
        );
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, scenario)?;
        let mut command = Command::new(env!("CARGO_BIN_EXE_odmrpd"));
        let output = command.args(["sim", "--json"]).arg(file.path()).output()?;
        let results: Value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
        let count = |name: &str| results[name].as_u64().unwrap();
        Ok(Outcome {
            relays: count("relays"),
            data_frames: count("data_frames"),
            delivered: count("delivered"),
        })
    }

    fn assert_agreement(&self, variant: &str, relays: u64) -> Result {
        let settings = format!("variant = \"{variant}\"\n{SETTINGS}");
        let real = self.between_daemons(&settings)?;
        assert_eq!(self.simulated(&settings)?, real);
        let expected = Outcome {
            relays,
            data_frames: (relays + 1) * PACKETS as u64,
            delivered: (self.members.len() * PACKETS) as u64,
        };
        assert_eq!(real, expected);
        Ok(())
    }
}

#[rustfmt::skip]
const LINE: Field = Field {
    positions: &[[0.0, 0.0], [200.0, 0.0], [400.0, 0.0], [600.0, 0.0], [800.0, 0.0]],
    members: &[4],
};

#[rustfmt::skip]
const DIAMOND: Field = Field {
    positions: &[[0.0, 0.0], [160.0, 160.0], [160.0, -160.0], [320.0, 0.0]],
    members: &[3],
};

/// Three branches from node 1. Nobody listens on the last.
#[rustfmt::skip]
const TREE: Field = Field {
    positions: &[
        [0.0, 0.0], [200.0, 0.0],
        [400.0, 0.0], [600.0, 0.0],
        [200.0, 200.0], [200.0, 400.0],
        [200.0, -200.0], [200.0, -400.0],
    ],
    members: &[3, 4, 5],
};

#[test]
fn on_a_line() -> Result {
    require!();
    LINE.assert_agreement("odmrp", 3)
}

#[test]
fn on_a_diamond() -> Result {
    require!();
    DIAMOND.assert_agreement("odmrp", 1)
}

#[test]
fn on_a_tree() -> Result {
    require!();
    TREE.assert_agreement("odmrp", 3)
}

#[test]
fn on_a_flooded_tree() -> Result {
    require!();
    TREE.assert_agreement("flood", 7)
}
