//! The tree protocols, MAODV and EMCR.

use netns_testbed::{
    GROUP_V4, GROUP_V6, Listener, Mesh, Node, PATIENCE, Result, Sender, Stream, Topology, require,
    wait_until,
};
use serde_json::Value;

use crate::probe::{
    LONG_FIRST_WAIT, entry, expect_all, join, total, wait_log, wait_two_way, wait_why,
};
use crate::support;

/// A daemon that a loaded machine stalls must not be taken for a broken link.
const PATIENT_LINKS: &str = "ack-timeout = '400ms'\nneighbor-timeout = '5s'\n";
/// Whatever follows the first request is then not the work of another.
const ONE_REQUEST: &str = "emcr.request-interval = '200s'\n";

both_forwarders!(maodv_four_hops: extra, emcr_four_hops: extra);

fn maodv_four_hops(forwarder: &str) -> Result {
    four_hops("maodv", forwarder)
}

fn emcr_four_hops(forwarder: &str) -> Result {
    four_hops("emcr", forwarder)
}

/// `nodes` gives some nodes further settings.
fn start(
    variant: &str,
    topology: Topology,
    settings: &str,
    nodes: &[(usize, &str)],
) -> Result<Mesh> {
    let mesh = support::build(topology)?;
    mesh.configure(&format!(
        "variant = '{variant}'\nemcr.time-limit = '10s'\n{LONG_FIRST_WAIT}{PATIENT_LINKS}"
    ))?;
    mesh.configure(settings)?;
    for (node, settings) in nodes {
        mesh.node(*node).configure(settings)?;
    }
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    Ok(mesh)
}

fn stream(node: Node) -> Result<Sender> {
    node.start_sending(Stream::to(GROUP_V4).count(6000).rate(50))
}

fn flow(node: Node) -> Result<Value> {
    entry(node, "flows", GROUP_V4)
}

#[track_caller]
fn wait_parent(mesh: &Mesh, child: usize, parent: Option<usize>) -> Result {
    let address = Value::from(parent.map(|parent| mesh.node(parent).ipv4().to_string()));
    wait_until(PATIENCE, || {
        Ok(flow(mesh.node(child))?["upstream"] == address)
    })
}

/// The nodes that send data while `listener` gets its next 25 packets.
fn senders(mesh: &Mesh, listener: &Listener) -> Result<Vec<usize>> {
    let before = mesh.frames()?;
    listener.wait_for(listener.report().received + 25)?;
    let frames = mesh.frames_since(&before)?;
    Ok((0..frames.len())
        .filter(|&node| frames[node].data.frames > 0)
        .collect())
}

/// The line 0 to 4, with the member 5 beside node 1, and node 6 behind it.
fn four_hops(variant: &str, forwarder: &str) -> Result {
    let topology = Topology::new(7, [(0, 1), (1, 2), (2, 3), (3, 4), (1, 5), (5, 6)]);
    let mesh = start(variant, topology, forwarder, &[])?;
    let mut listeners = Vec::new();
    for group in [GROUP_V4, GROUP_V6] {
        listeners.extend([join(mesh.node(4), group)?, join(mesh.node(5), group)?]);
    }
    for group in [GROUP_V4, GROUP_V6] {
        if variant == "maodv" {
            let leader = |node| -> Result<Value> {
                Ok(entry(mesh.node(node), "groups", group)?["tree"]["leader"].clone())
            };
            let has_branch = |node| -> Result<bool> {
                let tree = &entry(mesh.node(node), "groups", group)?["tree"];
                Ok(tree["upstream"].is_string() && tree["downstream"][0].is_string())
            };
            let same = || -> Result<[Value; 2]> { Ok([leader(4)?, leader(5)?]) };
            wait_until(PATIENCE, || {
                Ok(has_branch(1)? && has_branch(3)? && matches!(same()?, [a, b] if a == b))
            })?;
        }
    }
    // An emulated machine must keep up with both streams, and with the burst of their held packets.
    let streams = [GROUP_V4, GROUP_V6].map(|group| Stream::to(group).count(500).rate(100));
    for sender in streams.map(|stream| mesh.node(0).start_sending(stream)) {
        sender?.finish()?;
    }
    (listeners.iter()).try_for_each(|listener| expect_all(listener, 500))?;
    let data = Vec::from_iter(mesh.frames()?.iter().map(|frames| frames.data.frames));
    assert_eq!(data, [1000, 1000, 1000, 1000, 0, 0, 0]);
    Ok(())
}

const NEEDS: &str = "[[group]]\nrange = '239.0.0.0/8'\nbandwidth = '500kb/s'\nmin-power = 0.3";
const SLOW: &str = "readings.fixed.bit-rate = '300kb/s'";
const FLAT: &str = "readings.fixed.battery-percent = 10";

#[test]
fn emcr_goes_round_relays_that_lack_bandwidth_or_power() -> Result {
    require!();
    let links = [(0, 1), (1, 5), (0, 2), (2, 5), (0, 3), (3, 4), (4, 5)];
    let mesh = start(
        "emcr",
        Topology::new(6, links),
        NEEDS,
        &[(1, SLOW), (2, FLAT)],
    )?;
    let listener = join(mesh.node(5), GROUP_V4)?;
    mesh.node(0).send(Stream::to(GROUP_V4).count(100))?;
    expect_all(&listener, 100)?;
    let data = Vec::from_iter(mesh.frames()?.iter().map(|frames| frames.data.frames));
    assert_eq!(data, [100, 0, 0, 100, 100, 0]);
    Ok(())
}

#[test]
fn emcr_refuses_a_flow_that_no_path_can_carry_and_says_why() -> Result {
    require!();
    for (reading, constraint, cure) in [
        (SLOW, "bandwidth", "`bandwidth`"),
        (FLAT, "power", "`min-power`"),
    ] {
        let settings = format!("first-packet-wait = '300ms'\n{NEEDS}");
        let mesh = start("emcr", Topology::line(4), &settings, &[(2, reading)])?;
        let listener = join(mesh.node(3), GROUP_V4)?;
        let _sender = stream(mesh.node(0))?;
        for node in [mesh.node(0), mesh.node(3)] {
            wait_until(PATIENCE, || {
                Ok(flow(node)?["refused"]["constraint"] == constraint)
            })?;
        }
        assert!(
            mesh.node(0)
                .ask("show flows")?
                .contains(&format!("refused: {constraint}"))
        );
        assert!(wait_why(mesh.node(0), GROUP_V4, "refused")?.contains(cure));
        wait_log(mesh.node(0), "is refused")?;
        assert_eq!(
            (
                listener.report().received,
                mesh.node(0).frames()?.data.frames
            ),
            (0, 0)
        );
    }
    Ok(())
}

#[test]
fn emcr_repairs_a_cut_branch_without_a_flood_from_the_source() -> Result {
    require!();
    let links = [(0, 1), (1, 4), (0, 2), (2, 3), (3, 4), (4, 5)];
    let settings = format!("{ONE_REQUEST}emcr.prune-timeout = '500ms'");
    let mesh = start("emcr", Topology::new(6, links), &settings, &[])?;
    mesh.cut(3, 4)?;
    let listener = join(mesh.node(5), GROUP_V4)?;
    let _sender = stream(mesh.node(0))?;
    assert_eq!(senders(&mesh, &listener)?, [0, 1, 4]);
    let floods = total(mesh.node(0), "control", "queries_originated")?;

    mesh.restore(3, 4)?;
    mesh.cut(1, 4)?;
    wait_parent(&mesh, 4, Some(3))?;
    wait_parent(&mesh, 1, None)?;
    assert_eq!(senders(&mesh, &listener)?, [0, 2, 3, 4]);
    assert_eq!(
        total(mesh.node(0), "control", "queries_originated")?,
        floods
    );
    assert_eq!(listener.report().duplicates, 0);
    Ok(())
}

#[test]
fn an_only_child_moves_and_its_old_parent_prunes_itself() -> Result {
    require!();
    let mesh = start(
        "emcr",
        Topology::new(5, [(0, 1), (1, 3), (0, 2), (2, 4)]),
        ONE_REQUEST,
        &[],
    )?;
    let listeners = [join(mesh.node(3), GROUP_V4)?, join(mesh.node(4), GROUP_V4)?];
    let sender = stream(mesh.node(0))?;
    assert_eq!(senders(&mesh, &listeners[0])?, [0, 1, 2]);

    mesh.connect(2, 3)?;
    wait_parent(&mesh, 3, Some(2))?;
    wait_parent(&mesh, 1, None)?;
    listeners[0].wait_for(sender.sent())?;
    assert_eq!(senders(&mesh, &listeners[0])?, [0, 2]);
    let sent = sender.stop()?;
    listeners[0].wait_for(sent)?;
    assert_eq!(listeners[0].report().duplicates, 0);
    Ok(())
}

#[test]
fn a_split_maodv_mesh_has_a_leader_in_each_half_and_one_when_it_heals() -> Result {
    require!();
    let mesh = start(
        "maodv",
        Topology::line(5),
        "maodv.group-hello-interval = '1s'",
        &[],
    )?;
    let listeners = [join(mesh.node(0), GROUP_V4)?, join(mesh.node(4), GROUP_V4)?];
    let tree = |node: usize| -> Result<Value> {
        Ok(entry(mesh.node(node), "groups", GROUP_V4)?["tree"].clone())
    };
    let wait_leaders = |leaders: [usize; 5]| {
        wait_until(PATIENCE, || {
            leaders
                .iter()
                .enumerate()
                .try_fold(true, |all, (node, &leader)| {
                    let (tree, address) = (tree(node)?, mesh.node(leader).ipv4().to_string());
                    Ok(all && tree["leader"] == address && tree["is_leader"] == (node == leader))
                })
        })
    };
    wait_until(PATIENCE, || Ok(tree(2)?["upstream"].is_string()))?;
    mesh.cut(1, 2)?;
    wait_leaders([0, 0, 4, 4, 4])?;
    mesh.restore(1, 2)?;
    wait_leaders([4; 5])?;
    mesh.node(0).send(Stream::to(GROUP_V4).count(50))?;
    (listeners.iter()).try_for_each(|listener| expect_all(listener, 50))
}

#[test]
fn a_node_warns_once_of_each_neighbour_of_the_other_family() -> Result {
    require!();
    let nodes = [(0, "variant = 'maodv'"), (2, "variant = 'emcr'")];
    let mesh = start(
        "odmrp",
        Topology::line(3),
        "hello-interval = '200ms'",
        &nodes,
    )?;
    let hellos = || total(mesh.node(1), "control", "hellos_sent");
    let before = hellos()?;
    wait_until(PATIENCE, || Ok(hellos()? > before + 10))?;
    for (node, neighbor) in [(0, 1), (1, 0), (1, 2), (2, 1)] {
        let warning = format!(
            "neighbour {} runs a variant that cannot route",
            mesh.node(neighbor).ipv4()
        );
        assert_eq!(mesh.node(node).log().matches(&warning).count(), 1);
    }
    Ok(())
}
