//! The testbed itself, with no daemon: what the other topics take for granted.

use std::net::IpAddr;
use std::time::Duration;

use netns_testbed::{
    GROUP_V4, GROUP_V6, Impairment, Lan, Link, Listener, Mesh, Need, Node, Result, Stream,
    Subscription, Topology, require,
};

use crate::support::{build, on_each_cpu_in_turn};

const QUIET: Duration = Duration::from_millis(200);

fn listen(node: Node, group: IpAddr) -> Result<Listener> {
    node.listen(Subscription::to(group).via("wlan0"))
}

fn burst(group: IpAddr, count: u32) -> Stream {
    Stream::to(group).via("wlan0").count(count).rate(1000)
}

/// The other nodes that hear a burst from `sender`.
fn hearers(mesh: &Mesh, sender: usize, group: IpAddr) -> Result<Vec<usize>> {
    let others = || mesh.nodes().filter(|node| node.number() != sender);
    let listeners = others()
        .map(|node| listen(node, group))
        .collect::<Result<Vec<_>>>()?;
    mesh.node(sender).send(burst(group, 5))?;
    listeners[0].wait_quiet(QUIET)?;
    let heard = others()
        .zip(&listeners)
        .filter(|(_, l)| l.report().received > 0);
    Ok(heard.map(|(node, _)| node.number()).collect())
}

#[test]
fn a_node_hears_only_its_neighbours_as_links_change() -> Result {
    require!();
    let mesh = build(Topology::line(3).with_link(Link::one_way(0, 2)))?;
    assert_eq!(hearers(&mesh, 0, GROUP_V6)?, [1, 2]);
    assert_eq!(hearers(&mesh, 2, GROUP_V4)?, [1]);
    mesh.cut(0, 1)?;
    mesh.cut(1, 0)?;
    assert_eq!(hearers(&mesh, 1, GROUP_V4)?, [2]);
    mesh.restore(0, 1)?;
    mesh.cut_one_way(1, 2)?;
    assert_eq!(hearers(&mesh, 1, GROUP_V4)?, [0]);
    mesh.connect(0, 2)?;
    assert_eq!(hearers(&mesh, 2, GROUP_V4)?, [0, 1]);
    Ok(())
}

#[test]
fn data_and_control_frames_are_counted_by_sender() -> Result {
    require!();
    let mesh = build(Topology::line(2))?;
    let listener = listen(mesh.node(1), GROUP_V6)?;
    mesh.node(0).send(burst(GROUP_V4, 10))?;
    mesh.node(0).send(burst(GROUP_V6, 2).size(5000))?;
    mesh.node(1).enter(|| {
        let socket = std::net::UdpSocket::bind("0.0.0.0:0")?;
        socket.set_broadcast(true)?;
        Ok(socket.send_to(b"hello", "10.1.255.255:269")?)
    })?;
    listener.wait_for(2)?.assert_perfect(2);
    let frames = mesh.frames()?;
    let counts: Vec<_> = frames
        .iter()
        .map(|f| (f.data.frames, f.control.frames))
        .collect();
    assert_eq!(counts, [(10 + 2 * 4, 0), (0, 1)]);
    Ok(())
}

#[test]
fn a_lossy_link_spares_the_other_receivers() -> Result {
    require!();
    let mesh = build(Topology::line(3))?;
    mesh.impair(1, 0, Impairment::loss(90.0))?;
    mesh.impair(1, 0, Impairment::loss(30.0))?;
    let (lossy, clean) = (
        listen(mesh.node(0), GROUP_V4)?,
        listen(mesh.node(2), GROUP_V4)?,
    );
    mesh.node(1).send(burst(GROUP_V4, 500))?;
    assert_eq!(clean.wait_for(500)?.duplicates, 0);
    // Six standard deviations each way.
    let received = lossy.wait_quiet(QUIET)?.received;
    assert!((288..=412).contains(&received), "{received} of 500");
    Ok(())
}

#[test]
fn a_slow_link_spreads_a_burst() -> Result {
    require!();
    let mesh = build(Topology::line(2))?;
    mesh.impair(0, 1, Impairment::default().with_rate_kbit(400))?;
    let listener = listen(mesh.node(1), GROUP_V4)?;
    mesh.node(0).send(burst(GROUP_V4, 30).size(1000))?;
    listener.wait_for(30)?;
    let arrivals = listener.arrivals();
    assert!(arrivals[29].at - arrivals[0].at > Duration::from_millis(450));
    Ok(())
}

#[test]
fn delay_is_real_or_refused_with_the_cure() -> Result {
    require!();
    let mesh = build(Topology::line(2))?;
    let delay = Duration::from_millis(50);
    if let Err(error) = mesh.impair(0, 1, Impairment::default().with_delay(delay)) {
        assert!(Need::Netem.check().is_err(), "{error}");
        assert!(error.to_string().contains("netns-testbed vm"), "{error}");
        return Ok(());
    }
    let listener = listen(mesh.node(1), GROUP_V4)?;
    mesh.node(0).send(burst(GROUP_V4, 5))?;
    listener.wait_for(5)?;
    assert!(
        listener
            .arrivals()
            .iter()
            .all(|arrival| arrival.delay >= delay)
    );
    Ok(())
}

#[test]
fn second_radios_and_lans_are_segments_of_their_own() -> Result {
    require!();
    let topology = Topology::new(3, [(0, 1)])
        .with_link(Link::new(1, 2).on_medium(1))
        .with_lan(Lan::new(&[1, 2], 2).snooping());
    let mesh = build(topology)?;
    let radio = listen(mesh.node(2), GROUP_V4)?;
    let gateway = mesh
        .node(2)
        .listen(Subscription::to(GROUP_V4).via("lan0"))?;
    let chosen = Subscription::to(GROUP_V4).only_from(mesh.host(0, 0).ipv4());
    let choosy = mesh.host(0, 1).listen(chosen)?;

    mesh.node(1).send(burst(GROUP_V4, 1))?;
    mesh.node(1).send(burst(GROUP_V4, 2).via("wlan1"))?;
    mesh.node(1).send(burst(GROUP_V4, 4).via("lan0"))?;
    mesh.host(0, 0).send(Stream::to(GROUP_V4).count(8))?;

    gateway.wait_for(12)?.assert_perfect(12);
    choosy.wait_for(8)?.assert_perfect(8);
    radio.wait_for(2)?.assert_perfect(2);
    Ok(())
}

/// The sender changes CPU after each burst, while that burst may still be on its way.
#[test]
fn frames_keep_their_order_when_their_sender_changes_cpu() -> Result {
    const BURSTS: u32 = 200;
    const BURST: u32 = 20;
    require!();
    let mesh = build(Topology::line(2))?;
    // Frames then leave from a timer too, which fires on the CPU that set it.
    mesh.node(0)
        .run("tc qdisc add dev wlan0 root tbf rate 20mbit burst 1600 limit 10mb")?;
    let listener = listen(mesh.node(1), GROUP_V4)?;
    on_each_cpu_in_turn(BURSTS, |number| {
        let burst = burst(GROUP_V4, BURST).numbered_from(number * BURST);
        mesh.node(0).send(burst.rate(u32::MAX)).map(drop)
    })?;
    let sent = (BURSTS * BURST) as usize;
    listener.wait_for(sent)?.assert_perfect(sent);
    Ok(())
}

mod vm {
    use netns_testbed::Radio;

    use super::*;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn netem_gives_loss_delay_and_rate() -> Result {
        require!(Need::Netem);
        a_lossy_link_spares_the_other_receivers()?;
        a_slow_link_spreads_a_burst()?;
        delay_is_real_or_refused_with_the_cure()
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn frames_keep_their_order_across_emulated_cpus() -> Result {
        frames_keep_their_order_when_their_sender_changes_cpu()
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn hwsim_radios_have_range_and_power() -> Result {
        require!(Need::Hwsim);
        for radio in [Radio::Ibss, Radio::MeshPoint] {
            let mesh = build(Topology::line(3).with_radio(radio))?;
            assert_eq!(hearers(&mesh, 0, GROUP_V4)?, [1], "{radio:?}");
            assert_eq!(hearers(&mesh, 1, GROUP_V6)?, [0, 2], "{radio:?}");
            mesh.cut(1, 2)?;
            mesh.node(1).set_tx_power(5)?;
            assert_eq!(hearers(&mesh, 1, GROUP_V4)?, [0], "{radio:?}");
            assert_eq!(mesh.node(1).frames()?.data.frames, 10);
            assert!(
                mesh.node(0)
                    .run("iw wlan0 station dump")?
                    .contains("-45 dBm")
            );
        }
        Ok(())
    }
}
