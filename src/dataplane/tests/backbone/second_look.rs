//! Which packets a second look relays, and which it spares.

use super::budgets::originate;
use super::*;

pub(super) fn lone_packets(bench: &mut Bench) -> Result {
    let start = host::now();
    for (wait, batches) in [(NO_WAIT, 1), (SHORT, 2), (LONG, 3)] {
        bench.use_backbone(backbone(wait), NeighborSet::ALL);
        bench.send_batch()?;
        bench.expect([batches; 3])?;
        let arrivals = bench.listeners[1].arrivals();
        let batch = &arrivals[arrivals.len() - BATCH..];
        assert!(batch.iter().all(|one| one.delay >= wait.least), "{batch:?}");
    }
    assert_eq!(bench.view().forwarded, 3 * BATCH as u64);

    // Without spacers the packets would go round as fast as the CPU allows.
    let end = &bench.delay_line_names()?[0];
    let counter = format!("cat /sys/class/net/{end}/statistics/rx_packets");
    let passes: u128 = bench.mesh.node(1).run(&counter)?.trim().parse().unwrap();
    let laps = (host::now() - start).as_millis();
    assert!(passes < 2 * BATCH as u128 * laps, "{passes} in {laps} ms");

    bench.path.set_backbone(bench.family(), None);
    bench.send_batch()?;
    bench.expect([3; 3])
}

pub(super) fn covering_copies(bench: &mut Bench) -> Result {
    let table = bench.with_senders(&[(0, 0), (2, Coverage::WHOLE)]);
    bench.use_backbone(table, slots(&[4, 5]));
    assert!(
        bench.relays(&[Broadcast(0), Broadcast(2)])?,
        "a stranger covers nobody"
    );
    bench.meet(2)?;
    assert!(!bench.relays(&[Broadcast(0), Broadcast(2)])?);
    assert!(!bench.relays(&[Broadcast(2)])?);
    assert_eq!([bench.view().spared, bench.path.counters().spared], [2, 2]);

    bench.use_backbone(bench.with_senders(&[(0, 0)]), slots(&[4]));
    assert!(bench.relays(&[Broadcast(2)])?, "it is no longer listed");
    Ok(())
}

fn partial_copies(bench: &mut Bench) -> Result {
    for node in [0, 2, 3] {
        bench.meet(node)?;
    }
    bench.use_backbone(
        bench.with_senders(&[(0, HALF), (2, HALF), (3, 1)]),
        slots(&[4]),
    );
    assert!(!bench.relays(&[Broadcast(0), Broadcast(2)])?);
    assert!(bench.relays(&[Broadcast(0), Broadcast(3)])?);
    assert!(!bench.relays(&[Broadcast(3), Broadcast(0), Broadcast(3)])?);
    Ok(())
}

fn unicast_copies(bench: &mut Bench) -> Result {
    bench.meet(2)?;
    let table = bench.with_senders(&[(2, Coverage::WHOLE)]);
    bench.use_backbone(table.clone(), slots(&[2, 4]));
    assert!(bench.relays(&[Unicast(2)])?);
    assert!(bench.relays(&[Broadcast(0), Unicast(2)])?);
    bench.use_backbone(table, slots(&[2]));
    assert!(!bench.relays(&[Broadcast(0), Unicast(2)])?);
    Ok(())
}

fn other_groups(bench: &mut Bench) -> Result {
    let on = |interfaces| {
        Some(Forwarding::broadcast(
            Gate::Open,
            interfaces,
            Duration::ZERO,
        ))
    };
    bench.path.forward_others(Family::V6, on(InterfaceSet::ALL));
    bench.send_batch()?;
    bench.expect([0; 3])?;
    bench.path.forward_others(Family::V4, on(InterfaceSet::ALL));
    bench.send_batch()?;
    bench.expect([1; 3])?;
    bench.path.forward_group(GROUP_V4, on(InterfaceSet::NONE));
    bench.send_batch()?;
    bench.expect([1; 3])?;
    bench.path.forward_group(GROUP_V4, None);
    bench
        .path
        .forward_others(Family::V4, on(InterfaceSet::NONE));
    bench.send_batch()?;
    bench.expect([1; 3])?;
    assert!(!originate(bench)?);
    bench.expect([2; 3])?;
    bench.path.forward_others(Family::V4, None);
    assert!(originate(bench)?);
    assert_eq!(bench.delay_line_names()?, [""; 0]);
    bench.expect([2; 3])
}

/// Node 4 is on the relay's second radio, and the relay is the gateway of a LAN.
pub(super) fn gateway(forwarder: ForwarderChoice) -> Result {
    const LAN: InterfaceId = InterfaceId(5);
    let topology = Topology::new(5, [(0, 1), (1, 2), (1, 3)])
        .with_link(netns_testbed::Link::new(1, 4).on_medium(1))
        .with_lan(Lan::new(&[1], 1));
    on_mesh(topology, GROUP_V4, forwarder, |bench| {
        for (id, name, role) in [
            (InterfaceId(4), "wlan1", Role::Mesh),
            (LAN, "lan0", Role::Lan),
        ] {
            let device = Device::find(&Netlink::open()?, name)?.unwrap();
            bench.path.attach(id, &device, role).unwrap();
        }
        bench.path.serve(LAN, Family::V4, Some(Time(u64::MAX)));
        let mut listeners = bench.path.listeners()[&GROUP_V4].clone();
        listeners
            .lans
            .insert(LAN, crate::protocol::SourceFilter::ANY);
        bench.path.set_listeners(GROUP_V4, Some(listeners));
        let host = bench.mesh.host(0, 0);
        let on_lan = host.listen(Subscription::to(GROUP_V4).via("eth0"))?;

        for needy in [NeighborSet::NONE, NeighborSet::ALL] {
            bench.use_backbone(backbone(LONG), needy);
            bench.send_batch()?;
            bench.expect([usize::from(!needy.is_empty()); 3])?;
        }
        on_lan.wait_for(2 * BATCH)?.assert_perfect(2 * BATCH);
        let relayed = bench.listeners[1].arrivals()[0].at;
        for near in [&on_lan, &bench.listeners[0]] {
            assert!(near.arrivals()[BATCH].at < relayed);
        }

        let relay_nothing = Forwarding::broadcast(Gate::Open, InterfaceSet::NONE, Duration::ZERO);
        bench.flow.source = host.ipv4().into();
        for (others, nth) in [
            (
                Forwarding::on_backbone(NeighborSet::NONE, Duration::ZERO),
                0,
            ),
            (relay_nothing, 1),
        ] {
            bench.path.forward_others(Family::V4, Some(others));
            bench.path.tick(host::now());
            let stream = Stream::to(GROUP_V4).via("eth0").count(BATCH as u32);
            host.send(stream.numbered_from((nth * BATCH) as u32))?;
            bench.expect([2 + nth; 3])?;
        }
        Ok(())
    })
}

#[test]
fn a_lone_packet_is_relayed_after_its_wait() -> Result {
    require!();
    in_both_families(ForwarderChoice::Tc, lone_packets)
}

#[test]
fn a_copy_that_covers_the_needy_during_the_wait_spares_the_packet() -> Result {
    require!();
    in_both_families(ForwarderChoice::Tc, covering_copies)
}

#[test]
fn copies_over_weak_links_add_up() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, partial_copies)
}

#[test]
fn a_unicast_copy_covers_only_its_sender() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, unicast_copies)
}

#[test]
fn other_groups_take_their_family_s_forwarding() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, other_groups)
}

#[test]
fn a_gateway_serves_both_radios_and_keeps_no_lan_waiting() -> Result {
    require!();
    gateway(ForwarderChoice::Tc)
}
