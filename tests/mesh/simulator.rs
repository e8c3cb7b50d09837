//! The simulator and real daemons agree on still meshes that lose nothing.

use std::fs;
use std::process::Command;
use std::time::Duration;

use netns_testbed::{GROUP_V4, PATIENCE, Result, Stream, Topology, require, wait_until};
use serde_json::Value;

use crate::probe::total;
use crate::support::start;

const RANGE: f64 = 250.0;
const PACKETS: usize = 40;
/// One query serves the whole stream. Each further one may add a relay where two paths are equal.
const ONE_QUERY: &str = "refresh-interval = '60s'\nsource-timeout = '120s'\nhello-interval = '0s'";
/// For the variants that elect relays. The stream begins after so many Hellos in each family.
const HELLOS: &str = "hello-interval = '250ms'";
const HELLOS_TO_SETTLE: u64 = 12;
/// Payloads that `adaptive` keeps on the backbone, and that it builds a tree for.
const SMALL: usize = 64;
const LARGE: usize = 1200;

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
    has_queried: bool,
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

    fn between_daemons(&self, settings: &str, size: usize) -> Result<Outcome> {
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
        for node in mesh.nodes().filter(|_| settings.contains(HELLOS)) {
            wait_until(PATIENCE, || {
                Ok(total(node, "control", "hellos_sent")? >= 2 * HELLOS_TO_SETTLE)
            })?;
        }
        (mesh.node(0)).send(
            Stream::to(GROUP_V4)
                .count(PACKETS as u32)
                .rate(10)
                .size(size),
        )?;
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
            has_queried: total(mesh.node(0), "control", "queries_originated")? > 0,
        })
    }

    /// Every node senses every other, so that there is no hidden terminal, as on the testbed.
    fn simulated(&self, settings: &str, size: usize) -> Result<Outcome> {
        let Self { positions, members } = self;
        let scenario = format!(
            "duration = '13s'\nmobility.positions = {positions:?}\n\
             radio = {{ model = 'two-ray', range = {RANGE}, sense-range = 5000 }}\n\
             [[flow]]\ngroup = '{GROUP_V4}'\nsource = 0\nmembers = {members:?}\nrate = 10\npayload = {size}\nstart = '8s'\n\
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
            has_queried: results["router"]["queries_originated"] != 0,
        })
    }

    fn assert_agreement(&self, variant: &str, relays: u64) -> Result {
        let settings = format!("variant = '{variant}'\n{ONE_QUERY}");
        self.assert_agreement_with(&settings, 512, relays, variant == "odmrp")
    }

    fn assert_agreement_with(
        &self,
        settings: &str,
        size: usize,
        relays: u64,
        has_queried: bool,
    ) -> Result {
        let real = self.between_daemons(settings, size)?;
        assert_eq!(self.simulated(settings, size)?, real);
        let expected = Outcome {
            relays,
            data_frames: (relays + 1) * PACKETS as u64,
            delivered: (self.members.len() * PACKETS) as u64,
            has_queried,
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

/// A new flow goes to every neighbour for a moment. With all ends listening, its length does not matter.
const FULL_DIAMOND: Field = Field {
    members: &[1, 2, 3],
    ..DIAMOND
};
const FULL_TREE: Field = Field {
    members: &[3, 5, 7],
    ..TREE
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

#[test]
fn on_the_backbone() -> Result {
    require!();
    let settings = format!("variant = 'adaptive'\n{HELLOS}");
    LINE.assert_agreement_with(&settings, SMALL, 3, false)?;
    FULL_DIAMOND.assert_agreement_with(&settings, SMALL, 2, false)?;
    FULL_TREE.assert_agreement_with(&settings, SMALL, 4, false)
}

/// The testbed's links have no radio driver, so its daemons would send no unicast frames.
#[test]
fn on_a_flow_that_moves_to_its_tree() -> Result {
    require!();
    let settings = format!("variant = 'adaptive'\nunicast-frames = false\n{HELLOS}");
    FULL_TREE.assert_agreement_with(&settings, LARGE, 4, true)
}

#[test]
fn on_the_relays_of_smf() -> Result {
    require!();
    let settings = format!("variant = 'smf'\n{HELLOS}");
    DIAMOND.assert_agreement_with(&settings, SMALL, 2, false)?;
    TREE.assert_agreement_with(&settings, SMALL, 4, false)
}
