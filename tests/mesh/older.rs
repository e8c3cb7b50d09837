//! Nodes with a backbone share a mesh with those of earlier releases, and with plain ODMRP.

use std::path::{Path, PathBuf};

use netns_testbed::{GROUP_V4, GROUP_V6, Mesh, Need, Node, Result, Stream, Topology, require};

use crate::probe::{
    LONG_FIRST_WAIT, ODMRP, entry, expect_all, join, reports, total, wait_known, wait_reason,
    wait_two_way,
};
use crate::support;

pub const FIRST_RELEASE: &str = "6add71f";
/// It has a backbone, and judges links by their signals.
pub const GRADING_RELEASE: &str = "439ddfc";

/// `scripts/build-older` makes it.
pub fn older_program(release: &str) -> PathBuf {
    let programs = Path::new(env!("CARGO_BIN_EXE_odmrpd")).ancestors().nth(2);
    (programs.expect("a target folder")).join(format!("older/odmrpd-{release}"))
}

/// In a line of five, `start_other` starts the nodes 0 and 3. So each kind of node is a source, a
/// relay and a listener, and node 1 and node 2 are neighbours that both have a backbone.
fn both_ways(settings: &str, start_other: impl Fn(Node) -> Result) -> Result {
    let mesh: Mesh = support::build(Topology::line(5))?;
    mesh.configure(&format!("{settings}{LONG_FIRST_WAIT}"))?;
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
    let program = older_program(FIRST_RELEASE);
    require!(Need::File(&program.to_string_lossy()));
    both_ways(settings, |node| node.start_program(&program))
}

fn with_plain_odmrp(settings: &str) -> Result {
    both_ways(settings, |node| {
        node.configure(ODMRP).and_then(|()| node.start())
    })
}

/// Reports need no query, and calls get trees. The earlier release leaves the backbone by a timer.
#[test]
fn nodes_that_grade_their_links_share_a_backbone_and_trees_with_those_that_count_frames() -> Result
{
    let program = older_program(GRADING_RELEASE);
    require!(Need::File(&program.to_string_lossy()));
    let mesh = support::build(Topology::line(5))?;
    mesh.configure(LONG_FIRST_WAIT)?;
    for node in mesh.nodes() {
        match node.number() {
            0 | 3 => node.start_program(&program)?,
            _ => node.start()?,
        }
    }
    wait_two_way(&mesh)?;
    for (group, source, member) in [(GROUP_V4, 0, 4), (GROUP_V6, 4, 0)] {
        let (source, listener) = (mesh.node(source), join(mesh.node(member), group)?);
        wait_known(&mesh, group)?;
        source.send(reports(group, 10))?;
        expect_all(&listener, 10)?;
        assert_eq!(total(source, "control", "queries_originated")?, 0);
        let call = Stream::to(group)
            .count(200)
            .rate(50)
            .size(1000)
            .numbered_from(10);
        let sender = source.start_sending(call)?;
        wait_reason(source, group, "tree-pays")?;
        sender.finish()?;
        expect_all(&listener, 210)?;
    }
    Ok(())
}

both_forwarders!(with_the_first_release: extra, with_plain_odmrp: extra);
