//! The ODMRP variants of the papers: each delivers, and each does something that plain ODMRP does not.
//!
//! Where a variant is to prefer one relay, the other is made the quicker, so plain ODMRP would take it.

mod choice;
mod config;
mod refresh;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Listener, Mesh, Node, PATIENCE, Result, Sender, Stream, Topology, require,
    wait_until,
};
use serde_json::Value;

use crate::probe::{LONG_FIRST_WAIT, entry, expect_all, join, total, wait_two_way};
use crate::support;

/// Packets a second.
const RATE: usize = 50;
/// A busy machine must not pass for a one-way link or a lost neighbour.
const TOLERANT: &str = "ack-timeout = '500ms'\nhello-interval = '500ms'\nneighbor-timeout = '5s'";

/// A mesh of one variant with no daemon running yet.
fn build(topology: Topology, variant: &str, settings: &str) -> Result<Mesh> {
    let mesh = support::build(topology)?;
    mesh.configure(&format!(
        "variant = '{variant}'\n{LONG_FIRST_WAIT}{TOLERANT}"
    ))?;
    mesh.configure(settings)?;
    Ok(mesh)
}

fn start(mesh: &Mesh) -> Result {
    mesh.start_all()?;
    wait_two_way(mesh)
}

/// Longer than any test.
fn endless(group: std::net::IpAddr) -> Stream {
    Stream::to(group).count(300 * RATE as u32).rate(RATE as u32)
}

/// Streams from node 0 to `member`, and returns once packets arrive.
fn stream(mesh: &Mesh, member: usize) -> Result<(Sender, Listener)> {
    let listener = join(mesh.node(member), GROUP_V4)?;
    let sender = mesh.node(0).start_sending(endless(GROUP_V4))?;
    listener.wait_for(1)?;
    wait_until(PATIENCE, || Ok(flow(mesh.node(0))?["held"] == 0))?;
    Ok((sender, listener))
}

#[track_caller]
fn receive_for(listener: &Listener, seconds: usize) -> Result {
    let more = listener.report().received + seconds * RATE;
    listener.wait_for(more).map(drop)
}

fn flow(node: Node) -> Result<Value> {
    entry(node, "flows", GROUP_V4)
}

/// The node that `node` takes the flow from.
fn upstream(mesh: &Mesh, node: usize) -> Result<Option<usize>> {
    let address = flow(mesh.node(node))?["upstream"].take();
    Ok(mesh.nodes().position(|n| address == n.ipv4().to_string()))
}

fn queries(mesh: &Mesh) -> Result<u64> {
    total(mesh.node(0), "control", "queries_originated")
}

fn delivers(variant: &str) -> Result {
    require!();
    let mesh = build(Topology::line(4), variant, "")?;
    start(&mesh)?;
    let groups = [GROUP_V4, GROUP_V6];
    let listeners = groups.map(|group| join(mesh.node(3), group));
    let _senders = groups.map(|group| mesh.node(0).start_sending(Stream::to(group).count(200)));
    listeners
        .into_iter()
        .try_for_each(|listener| expect_all(&listener?, 200))
}

macro_rules! each_delivers {
    ($($variant:ident),+) => {
        mod delivers {$(
            #[test]
            fn $variant() -> netns_testbed::Result {
                super::delivers(stringify!($variant))
            }
        )+}
    };
}

each_delivers!(fuzzy, feedback, fnrlp, lm, gm, mpr, ncr, qos);

#[test]
fn a_line_of_mixed_variants_carries_a_stream_from_each() -> Result {
    require!();
    let variants = "qos fuzzy feedback fnrlp adaptive lm odmrp gm mpr ncr".split(' ');
    let mesh = build(Topology::line(10), "odmrp", "")?;
    for (node, variant) in mesh.nodes().zip(variants) {
        node.configure(&format!("variant = '{variant}'"))?;
    }
    start(&mesh)?;
    let listeners = [join(mesh.node(0), GROUP_V4)?, join(mesh.node(9), GROUP_V4)?];
    let stream = Stream::to(GROUP_V4).count(60).rate(20);
    let senders = mesh.nodes().map(|node| node.start_sending(stream.clone()));
    let _senders = senders.collect::<Result<Vec<_>>>()?;
    (listeners.iter()).try_for_each(|listener| expect_all(listener, 10 * 60))
}
