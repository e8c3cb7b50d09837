//! Nodes with a backbone share a mesh with those of the first release, and with plain ODMRP.

use std::path::{Path, PathBuf};

use netns_testbed::{GROUP_V4, GROUP_V6, Mesh, Need, Node, Result, Stream, Topology, require};

use crate::probe::{ODMRP, PATIENT_SOURCE, entry, expect_all, join, wait_two_way};
use crate::support;

/// `scripts/build-older` makes it.
pub fn older_program() -> PathBuf {
    let programs = Path::new(env!("CARGO_BIN_EXE_odmrpd")).ancestors().nth(2);
    programs.expect("a target folder").join("older/odmrpd")
}

/// In a line of five, `start_other` starts the nodes 0 and 3. So each kind of node is a source, a
/// relay and a listener, and node 1 and node 2 are neighbours that both have a backbone.
fn both_ways(settings: &str, start_other: impl Fn(Node) -> Result) -> Result {
    let mesh: Mesh = support::build(Topology::line(5))?;
    mesh.configure(&format!("{settings}{PATIENT_SOURCE}"))?;
    for node in mesh.nodes() {
        match node.number() {
            0 | 3 => start_other(node)?,
            _ => node.start()?,
        }
    }
    wait_two_way(&mesh)?;
    for (group, source, member) in [(GROUP_V4, 0, 4), (GROUP_V6, 4, 0)] {
        let listeners = [join(mesh.node(member), group)?, join(mesh.node(2), group)?];
        (mesh.node(source)).send(Stream::to(group).count(20).rate(10))?;
        listeners.iter().try_for_each(|one| expect_all(one, 20))?;
        assert_eq!(
            entry(mesh.node(2), "flows", group)?["way_reason"],
            "older-nodes"
        );
    }
    Ok(())
}

fn with_the_first_release(settings: &str) -> Result {
    let program = older_program();
    require!(Need::File(&program.to_string_lossy()));
    both_ways(settings, |node| node.start_program(&program))
}

fn with_plain_odmrp(settings: &str) -> Result {
    both_ways(settings, |node| {
        node.configure(ODMRP).and_then(|()| node.start())
    })
}

both_forwarders!(with_the_first_release, with_plain_odmrp: extra);
