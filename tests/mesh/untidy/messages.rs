//! What the daemon says is true, and the first cure is the one that matters.

use netns_testbed::{GROUP_V4, PATIENCE, Result, Topology, wait_until};

use super::faults;
use crate::lans::endless;
use crate::probe::{ODMRP, entry, join, total, wait_two_way, wait_why};
use crate::support;

both_forwarders!(
    the_first_cure_is_for_the_cause: extra,
    a_neighbor_that_has_moved_away_is_no_one_way_link: extra,
);

fn the_first_cure_is_for_the_cause(settings: &str) -> Result {
    let mesh = support::start(Topology::line(4), settings)?;
    wait_two_way(&mesh)?;
    assert_eq!(mesh.node(1).show("status")?["neighbors"], 2);
    let _listener = join(mesh.node(3), GROUP_V4)?;
    let _sender = mesh
        .node(0)
        .start_sending(endless(GROUP_V4).ttl(2).rate(20))?;
    wait_why(mesh.node(2), GROUP_V4, "ttl")?;
    assert_eq!(faults(mesh.node(2), GROUP_V4)?[0], "ttl");

    mesh.cut(2, 3)?;
    mesh.node(3).restart()?;
    let unused = crate::probe::group(1);
    assert_eq!(
        faults(mesh.node(3), unused)?,
        ["no-neighbor", "no-sender", "no-listener"]
    );
    Ok(())
}

/// The source's queries reach the listener, and the link goes before the listener's replies get back.
fn a_neighbor_that_has_moved_away_is_no_one_way_link(settings: &str) -> Result {
    let mesh = support::start(
        Topology::line(2),
        &format!("{settings}{ODMRP}hello-interval = '0s'\nrefresh-interval = '20s'"),
    )?;
    let (source, listener) = (mesh.node(0), mesh.node(1));
    let _sender = source.start_sending(endless(GROUP_V4).rate(10))?;
    // After three queries with no reply, the source lets its packets go.
    wait_until(PATIENCE, || {
        Ok(entry(source, "flows", GROUP_V4)?["gate"] == "open")
    })?;
    mesh.cut(0, 1)?;
    let _member = join(listener, GROUP_V4)?;
    wait_until(PATIENCE, || {
        Ok(listener.show("neighbors")?[0]["blacklisted"] == true)
    })?;
    assert!(total(listener, "control", "replies_retried")? > 0);
    assert!(!faults(listener, GROUP_V4)?.contains(&"one-way-link".into()));
    assert!(!listener.log().contains("does not hear this node"));
    Ok(())
}
