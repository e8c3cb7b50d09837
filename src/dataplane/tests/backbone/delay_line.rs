//! The delay line keeps order, passes packets of every size, and is repaired.

use super::*;

/// Each rule comes while packets of the one before still wait.
pub(super) fn rule_changes(bench: &mut Bench) -> Result {
    let links = vec![bench.meet(2)?, bench.meet(3)?];
    let look = |f: &mut Forwarding| f.second_look = Some(NeighborSet::ALL);
    bench
        .path
        .set_backbone(bench.family(), Some(backbone(LONG)));
    bench.set(Gate::Open, look);
    bench.send_batch()?;
    bench.set(Gate::Open, |_| {});
    bench.send_batch()?;
    bench.expect([2; 3])?;

    bench.set(Gate::Open, look);
    bench.send_batch()?;
    bench.set(Gate::Open, |f| f.unicast = links);
    bench.send_batch()?;
    bench.expect([4, 4, 3])?;

    bench.set(Gate::Open, look);
    bench.send_batch()?;
    bench.set(Gate::Hold, |_| {});
    bench.send_batch()?;
    bench.set(Gate::Open, look);
    bench.expect([6, 6, 5])?;

    for (wait, batches) in [(SHORT, 8), (NO_WAIT, 10)] {
        bench
            .path
            .set_backbone(bench.family(), Some(backbone(wait)));
        bench.set(Gate::Open, |f| f.wait = LONG);
        bench.send_batch()?;
        bench.set(Gate::Open, look);
        bench.send_batch()?;
        bench.expect([batches, batches, batches - 1])?;
    }
    assert_eq!(bench.view().forwarded, 10 * BATCH as u64);
    Ok(())
}

pub(super) fn rule_changes_under_a_stream(bench: &mut Bench) -> Result {
    const BATCHES: usize = 50;
    let links = vec![bench.meet(2)?, bench.meet(3)?, bench.meet(4)?];
    bench.use_backbone(backbone(SHORT), NeighborSet::ALL);
    let stream = Stream::to(bench.flow.group).via("wlan0").rate(400);
    let sender = (bench.mesh.node(0)).start_sending(stream.count((BATCHES * BATCH) as u32))?;
    for turn in 1..BATCHES {
        bench.listeners[0].wait_for(turn * BATCH)?;
        bench.path.tick(host::now());
        bench.view();
        match turn % 6 {
            1 => bench.set(Gate::Open, |_| {}),
            3 => bench.set(Gate::Open, |f| f.wait = SHORT),
            5 => bench.set(Gate::Open, |f| f.unicast = links.clone()),
            _ => bench.path.forward(bench.flow, None),
        }
    }
    sender.finish()?;
    bench.expect([BATCHES; 3])
}

pub(super) fn large_packets(bench: &mut Bench) -> Result {
    const SEGMENTS: u8 = 10;
    const SEGMENT_BYTES: usize = 1000;
    bench.use_backbone(backbone(SHORT), NeighborSet::ALL);
    let stream = Stream::to(GROUP_V4).via("wlan0").size(4000);
    bench.mesh.node(0).send(stream.count(BATCH as u32))?;
    bench.expect([1; 3])?;

    let any = (Ipv4Addr::UNSPECIFIED, PORT);
    let inbox = bench.mesh.node(2).enter(|| Ok(UdpSocket::bind(any)?))?;
    inbox.set_read_timeout(Some(PATIENCE))?;
    let source = bench.flow.source;
    let socket = (bench.mesh.node(0)).enter(|| Ok(UdpSocket::bind((source, 0))?))?;
    socket.set_multicast_ttl_v4(2)?;
    setsockopt(&socket, sockopt::UdpGsoSegment, &(SEGMENT_BYTES as i32)).unwrap();
    let segments = Vec::from_iter((0..SEGMENTS).map(|nth| [nth; SEGMENT_BYTES]));
    socket.send_to(&segments.concat(), (GROUP_V4, PORT))?;
    for segment in segments {
        let mut buffer = [0; 2 * SEGMENT_BYTES];
        let length = inbox.recv(&mut buffer)?;
        assert_eq!(buffer[..length], segment);
    }
    Ok(())
}

pub(super) fn life_of_the_line(bench: &mut Bench) -> Result {
    let relay = bench.mesh.node(1);
    let device = Device::find(&Netlink::open()?, "wlan0")?.unwrap();
    bench.use_backbone(backbone(LONG), NeighborSet::ALL);
    let names = bench.delay_line_names()?;
    let [end, start] = &names[..] else {
        panic!("{names:?}");
    };

    // The packets in a line that is removed are lost, and do not hold up the next.
    bench.send_batch()?;
    relay.run(&format!("ip link delete {start}"))?;
    bench.path.attach(RADIO, &device, Role::Mesh).unwrap();
    bench.send_batch()?;
    bench.listeners[1].wait_for(BATCH)?;
    wait_until(PATIENCE, || {
        bench.path.tick(host::now());
        Ok(bench.view().forwarded + bench.path.counters().wait_dropped == 2 * BATCH as u64)
    })?;
    let traces = relay.run("ip -oneline address; ip route show table all")?;
    assert!(!traces.contains("odmrpd"), "{traces}");
    bench.path.detach(RADIO);
    assert_eq!(bench.delay_line_names()?, [""; 0]);

    // What a killed daemon has left is replaced.
    relay.run(&format!("ip link add {start} type veth peer name {end}"))?;
    bench.path.attach(RADIO, &device, Role::Mesh).unwrap();
    assert!(relay.run(&format!("tc qdisc show dev {start}"))?.contains(
        if netns_testbed::Need::Fq.check().is_ok() {
            "fq"
        } else {
            "tbf"
        }
    ));
    bench.path.detach(RADIO);

    // With its name taken there can be no line, and the first copy decides.
    relay.run(&format!("ip link add {end} type veth peer name other"))?;
    bench.path.attach(RADIO, &device, Role::Mesh).unwrap();
    bench.meet(2)?;
    bench.use_backbone(bench.with_senders(&[(2, Coverage::WHOLE)]), slots(&[4]));
    assert!(bench.relays(&[Broadcast(0), Broadcast(2)])?);
    assert!(!bench.relays(&[Broadcast(2)])?);
    Ok(())
}

#[test]
fn packets_keep_their_order_between_backbone_and_tree() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, rule_changes)?;
    on_bench(ForwarderChoice::Tc, rule_changes_under_a_stream)
}

#[test]
fn fragments_and_offloaded_segments_pass_the_delay_line() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, large_packets)
}

#[test]
fn the_delay_line_is_repaired_removed_taken_over_or_done_without() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, life_of_the_line)
}

#[test]
fn a_burst_beyond_the_delay_line_s_room_is_dropped_and_counted() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, |bench| {
        const BURST: u32 = 2 * abi::MAX_WAITING as u32;
        bench.use_backbone(backbone(LONG), NeighborSet::ALL);
        let stream = Stream::to(GROUP_V4).via("wlan0").count(BURST);
        bench.mesh.node(0).send(stream.rate(20_000))?;
        wait_until(PATIENCE, || {
            bench.path.tick(host::now());
            let (view, dropped) = (bench.view(), bench.path.counters().wait_dropped);
            Ok(view.forwarded + dropped == view.counters.packets)
        })?;
        assert!(bench.path.counters().wait_dropped > 0);
        let report = bench.listeners[1].wait_quiet(LONG.least)?;
        assert!(report.received > 0);
        report.assert_perfect(report.received);
        Ok(())
    })
}
