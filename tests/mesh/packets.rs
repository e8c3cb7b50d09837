//! Packets that trip multicast routers up.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use netns_testbed::{
    GROUP_V4, GROUP_V6, Link, Mesh, PATIENCE, Result, Stream, Subscription, Topology, wait_until,
};
use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};

use crate::probe::{
    Inbox, LONG_FIRST_WAIT, ODMRP, QUIET, Wire, entry, expect_all, group, join, join_as, sender,
    total, wait_known, wait_two_way, wait_why,
};
use crate::support;

both_forwarders!(
    awkward_packets,
    copies_reach_an_application_once,
    the_source_is_killed_and_restarted: extra,
    two_radios,
    a_late_listener: extra,
    a_one_way_link: extra,
);

/// Each story has a group of its own, so that its first packets are held and the rest are not.
fn awkward_packets(settings: &str) -> Result {
    let mesh = support::start(Topology::line(4), settings)?;
    // The last relay finishes checksums in software, so that the listener verifies them.
    mesh.node(2).run("ethtool -K wlan0 tx off >/dev/null")?;
    let v6 = |number| IpAddr::from([0xff15, 0, 0, 0, 0, 0, 2, number]);
    std::thread::scope(|scope| {
        let mesh = &mesh;
        let families = [
            ([1, 2, 3, 4].map(group), 1472),
            ([1, 2, 3, 4].map(v6), 1452),
        ];
        let runs = families.map(|([a, b, c, d], full_size)| {
            scope.spawn(move || {
                one_datagram(mesh, a)?;
                one_payload_again_and_again(mesh, b)?;
                large_packets(mesh, c, full_size)?;
                segmentation_offload(mesh, d)
            })
        });
        runs.into_iter()
            .try_for_each(|run| run.join().expect("it does not panic"))
    })
}

fn one_datagram(mesh: &Mesh, group: IpAddr) -> Result {
    let listeners = [join(mesh.node(1), group)?, join(mesh.node(3), group)?];
    mesh.node(0).send(Stream::to(group).count(1))?;
    listeners.iter().try_for_each(|l| expect_all(l, 1))
}

fn one_payload_again_and_again(mesh: &Mesh, group: IpAddr) -> Result {
    let (inbox, socket) = (
        Inbox::open(mesh.node(3), group)?,
        sender(mesh.node(0), group)?,
    );
    // Not connected, and so with an IPv4 ID of zero.
    let (level, option, value) = (
        libc::IPPROTO_IP,
        libc::IP_MTU_DISCOVER,
        libc::IP_PMTUDISC_DO,
    );
    let fd = std::os::fd::AsRawFd::as_raw_fd(&socket);
    // SAFETY: the option is an int, and `value` outlives the call.
    let status = unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), 4) };
    assert_eq!(status, 0);
    for _round in 0..2 {
        for _ in 0..100 {
            socket.send_to(b"again", &SocketAddr::new(group, Inbox::PORT).into())?;
        }
        assert_eq!(inbox.take(100)?, vec![b"again"; 100]);
    }
    Ok(())
}

fn large_packets(mesh: &Mesh, group: IpAddr, full_size: usize) -> Result {
    let listener = join(mesh.node(3), group)?;
    let stream = |first| Stream::to(group).numbered_from(first).count(20).rate(200);
    for first in [0, 40] {
        mesh.node(0).send(stream(first).size(5000))?;
        (mesh.node(0)).send(stream(first + 20).size(full_size).dont_fragment())?;
        expect_all(&listener, first as usize + 40)?;
    }
    Ok(())
}

fn segmentation_offload(mesh: &Mesh, group: IpAddr) -> Result {
    let (inbox, socket) = (
        Inbox::open(mesh.node(3), group)?,
        sender(mesh.node(0), group)?,
    );
    setsockopt(&socket, UdpGsoSegment, &1000).map_err(std::io::Error::from)?;
    let segments = Vec::from_iter((0..10).map(|number| vec![number; 1000]));
    for _round in 0..2 {
        socket.send_to(
            &segments.concat(),
            &SocketAddr::new(group, Inbox::PORT).into(),
        )?;
        assert!(inbox.take(10)? == segments, "segments were lost or changed");
    }
    Ok(())
}

/// Listeners behind both sides of a diamond make both relay, and node 3 hears the two.
fn copies_reach_an_application_once(settings: &str) -> Result {
    let topology = Topology::new(6, [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (1, 4), (2, 5)]);
    let mesh = support::start(topology, &format!("{settings}{ODMRP}{LONG_FIRST_WAIT}"))?;
    for group in [GROUP_V4, GROUP_V6] {
        let listeners = Result::<Vec<_>>::from_iter(mesh.nodes().map(|node| join(node, group)))?;
        mesh.node(0).send(Stream::to(group).count(80).rate(40))?;
        listeners.iter().try_for_each(|l| expect_all(l, 80))?;
        assert_eq!(entry(mesh.node(3), "flows", group)?["duplicates"], 80);
    }
    Ok(())
}

/// Equal payloads, so that only the stamp tells new packets from old.
fn the_source_is_killed_and_restarted(settings: &str) -> Result {
    let mesh = support::start(Topology::line(3), settings)?;
    let (source, to) = (mesh.node(0), SocketAddr::new(GROUP_V4, Inbox::PORT).into());
    let (inbox, socket) = (
        Inbox::open(mesh.node(2), GROUP_V4)?,
        sender(source, GROUP_V4)?,
    );
    let burst = || (0..50).try_for_each(|_| socket.send_to(b"again", &to).map(drop));
    for _ in 0..3 {
        burst()?;
        assert_eq!(inbox.take(50)?.len(), 50);
        burst()?;
        source.kill()?;
        source.start()?;
        burst()?;
        assert_eq!(inbox.take(100)?.len(), 100);
    }
    Ok(())
}

/// Nodes 0 to 2 hear each other on one radio or the other, so echoes and first copies come on both.
fn two_radios(settings: &str) -> Result {
    let topology = Topology::new(4, [(0, 1), (1, 2)])
        .with_link(Link::new(0, 1).on_medium(1))
        .with_link(Link::new(1, 2).on_medium(1))
        .with_link(Link::new(2, 3).on_medium(1));
    let mesh = support::build(topology)?;
    mesh.configure(settings)?;
    mesh.configure(&format!(
        "[[group]]\nrange = \"{}\"\nflood = true",
        group(1)
    ))?;
    mesh.start_all()?;
    wait_two_way(&mesh)?;
    let flooded = group(1);
    for group in [GROUP_V4, GROUP_V6, flooded] {
        let on = |node, radio| join_as(mesh.node(node), group, Subscription::to(group).via(radio));
        let listeners = [on(1, "wlan1")?, on(2, "wlan0")?, on(3, "wlan0")?];
        if group != flooded {
            wait_known(&mesh, group)?;
        }
        mesh.node(0).send(Stream::to(group).count(80).rate(40))?;
        listeners.iter().try_for_each(|l| expect_all(l, 80))?;
    }
    an_echo_before_the_original(&mesh)
}

/// The source's new daemon first knows its own flow from the mesh.
fn an_echo_before_the_original(mesh: &Mesh) -> Result {
    let (source, relay) = (mesh.node(0), Wire::open(mesh.node(3), "wlan0")?);
    let listener = join(mesh.node(3), GROUP_V4)?;
    let _stays_a_member = join(mesh.node(2), GROUP_V4)?;
    // The mesh may not have heard of these listeners yet.
    let sender = source.start_sending(Stream::to(GROUP_V4).count(1000).rate(20))?;
    listener.wait_for(1)?;
    sender.stop()?;
    let is_data = |frame: &Vec<u8>| frame.get(30..34) == Some(&[239, 1, 1, 1]) && frame[23] == 17;
    let echo = relay
        .heard()
        .into_iter()
        .find(is_data)
        .expect("it was heard");
    mesh.node(3).kill()?;
    mesh.node(3).run("tc qdisc del dev wlan0 clsact")?;
    source.restart()?;
    mesh.connect(0, 3)?;
    // The others are to take it for a late copy, which must not cost the packets that follow it.
    std::thread::sleep(std::time::Duration::from_secs(2));
    relay.send(&echo)?;
    wait_until(PATIENCE, || {
        Ok(entry(source, "flows", GROUP_V4)?["origin"] == "mesh")
    })?;
    let listener = join(mesh.node(2), GROUP_V4)?;
    source.send(Stream::to(GROUP_V4).numbered_from(1000).count(50))?;
    expect_all(&listener, 50)
}

/// Queries are rare here, so only a reply along the route already held can be this quick.
fn a_late_listener(settings: &str) -> Result {
    let mesh = support::start(
        Topology::line(4),
        &format!("{settings}{ODMRP}refresh-interval = \"20s\""),
    )?;
    let _sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(6000).rate(100))?;
    wait_until(PATIENCE, || {
        Ok(entry(mesh.node(0), "flows", GROUP_V4)?["gate"] != "hold"
            && entry(mesh.node(3), "flows", GROUP_V4)?["hops"] == 3)
    })?;
    assert_eq!(mesh.node(1).frames()?.data.frames, 0);
    let queries = total(mesh.node(0), "control", "queries_originated")?;
    let joined = SystemTime::UNIX_EPOCH.elapsed().expect("it is after 1970");
    let listener = mesh.node(3).listen(GROUP_V4)?;
    listener.wait_for(1)?;
    let took = listener.arrivals()[0].at.saturating_sub(joined);
    println!("the first packet came {took:?} after the join");
    assert!(took < Duration::from_secs(5), "{took:?}");
    assert_eq!(
        total(mesh.node(0), "control", "queries_originated")?,
        queries
    );
    Ok(())
}

/// Node 3 hears node 1, which does not hear it. The way through 2 and 4 works both ways.
fn a_one_way_link(settings: &str) -> Result {
    let topology = Topology::new(5, [(0, 1), (0, 2), (2, 4), (4, 3), (1, 3)]);
    let quick = "hello-interval = \"0s\"\nrefresh-interval = \"1s\"";
    let mesh = support::start(topology, &format!("{settings}{ODMRP}{quick}"))?;
    mesh.cut_one_way(3, 1)?;
    let listener = join(mesh.node(3), GROUP_V4)?;
    let sender = (mesh.node(0)).start_sending(Stream::to(GROUP_V4).count(6000).rate(100))?;
    // Before the longer way gets its turn, the shorter is tried and blacklisted.
    listener.wait_for(100)?;
    let words = wait_why(mesh.node(3), GROUP_V4, "one-way-link")?;
    assert!(
        words.contains(&format!("{} is a one-way link", mesh.node(1).ipv4())),
        "{words}"
    );
    sender.stop()?;
    assert_eq!(listener.wait_quiet(QUIET)?.duplicates, 0);
    assert_eq!(mesh.node(1).frames()?.data.frames, 0);
    Ok(())
}
