//! Which groups and sources the backbone carries.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::thread::sleep;

use netns_testbed::{Mesh, Node, PATIENCE, Result, Subscription, Topology, require, wait_until};

use crate::probe::{
    QUIET, data_frames, entry, expect_all, group, join, join_as, reports, wait_known, wait_log,
    wait_reason, wait_two_way, wait_why,
};
use crate::support;

fn line(nodes: usize) -> Result<Mesh> {
    let mesh = support::start(Topology::line(nodes), "")?;
    wait_two_way(&mesh).map(|()| mesh)
}

fn nth_group(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(239, 3, 0, 0).to_bits() + number)
}

/// The node stays in so many groups for as long as the sockets are kept.
pub fn join_many(node: Node, count: u32) -> Result<Vec<UdpSocket>> {
    /// Linux's default for `igmp_max_memberships`.
    const GROUPS_A_SOCKET: usize = 20;
    let groups = Vec::from_iter((0..count).map(nth_group));
    let open = |groups: &[Ipv4Addr]| {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        (groups.iter()).try_for_each(|group| socket.join_multicast_v4(group, &node.ipv4()))?;
        Ok(socket)
    };
    node.enter(|| groups.chunks(GROUPS_A_SOCKET).map(open).collect())
}

/// `source` sends to the group, and nobody passes that on.
fn expect_no_relaying(mesh: &Mesh, source: usize, group: IpAddr) -> Result {
    let _sender = mesh.node(source).start_sending(reports(group, 1000))?;
    wait_until(PATIENCE, || {
        let mut before = data_frames(mesh)?;
        sleep(2 * QUIET);
        let after = data_frames(mesh)?;
        let has_sent = std::mem::replace(&mut before[source], after[source]) + 5 <= after[source];
        Ok(has_sent && before == after)
    })
}

#[test]
fn among_hundreds_of_groups_one_without_a_listener_is_not_relayed() -> Result {
    require!();
    let mesh = line(4)?;
    let _sockets = join_many(mesh.node(3), 300)?;
    let last = nth_group(299).into();
    let listener = join(mesh.node(3), last)?;
    wait_until(PATIENCE, || {
        Ok(entry(mesh.node(0), "groups", last)?["mesh_listens"] == true)
    })?;
    mesh.node(0).send(reports(last, 10))?;
    expect_all(&listener, 10)?;
    expect_no_relaying(&mesh, 0, group(1))?;
    wait_reason(mesh.node(1), group(1), "unwanted")
}

#[test]
fn only_the_source_that_a_listener_names_is_relayed() -> Result {
    require!();
    let (mesh, group) = (line(5)?, IpAddr::from([232, 1, 1, 1]));
    let wanted = Subscription::to(group).only_from(mesh.node(0).ipv4());
    let listener = join_as(mesh.node(4), group, wanted)?;
    wait_known(&mesh, group)?;
    expect_no_relaying(&mesh, 1, group)?;
    mesh.node(0).send(reports(group, 10))?;
    expect_all(&listener, 10)
}

#[test]
fn the_addresses_that_earlier_releases_use_as_flags_are_groups_like_any_other() -> Result {
    require!();
    let mesh = line(4)?;
    for group in [
        "233.252.0.0",
        "233.252.0.1",
        "ff0e::db8:0:0",
        "ff0e::db8:0:1",
    ] {
        let group = group.parse().unwrap();
        let listener = join(mesh.node(3), group)?;
        wait_known(&mesh, group)?;
        (mesh.node(0)).send(reports(group, 50).rate(50).size(1000))?;
        expect_all(&listener, 50)?;
        let why = wait_why(mesh.node(0), group, "way")?;
        assert!(!why.contains("listener"), "{why}");
        assert_ne!(
            entry(mesh.node(1), "flows", group)?["way_reason"],
            "older-nodes"
        );
    }
    Ok(())
}

#[test]
fn a_group_that_is_joined_beyond_the_limit_arrives_before_and_after_the_others_are_left() -> Result
{
    require!();
    let mesh = line(4)?;
    let sockets = join_many(mesh.node(3), 1100)?;
    wait_log(mesh.node(3), "every group")?;
    let listener = join(mesh.node(3), group(1))?;
    let sender = mesh.node(0).start_sending(reports(group(1), 1000))?;
    listener.wait_for(10)?;
    drop(sockets);
    wait_until(PATIENCE, || {
        Ok(entry(mesh.node(0), "groups", group(1))?["mesh_listens"] == true)
    })?;
    listener.wait_for(listener.arrivals().len() + 50)?;
    sender.stop()?;
    let numbers = Vec::from_iter(listener.arrivals().iter().map(|one| one.number));
    assert!(
        numbers.windows(2).all(|two| two[1] == two[0] + 1),
        "{numbers:?}"
    );
    expect_no_relaying(&mesh, 0, group(2))
}
