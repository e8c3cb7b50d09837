//! Second looks, budgets and `ForwardOthers` on the same bench. A neighbour's slot is its node's number.

use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use netns_testbed::{GROUP_V6, Lan};
use nix::sys::socket::{MsgFlags, sendto, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::*;
use crate::checksum;
use crate::protocol::{Backbone, Budget, Coverage, NeighborSet, Sender, Wait};

/// Long enough for a test on a busy machine to act meanwhile.
const LONG: Wait = Wait {
    least: Duration::from_millis(500),
    jitter: Duration::ZERO,
};
const SHORT: Wait = Wait {
    least: Duration::from_millis(2),
    jitter: Duration::from_millis(18),
};
const NO_WAIT: Wait = Wait {
    least: Duration::ZERO,
    jitter: Duration::ZERO,
};
const FREE: Budget = Budget {
    overhead: 0,
    flow_cost: 0,
    total_cost: 0,
};
/// Nanoseconds a byte, at which one packet spends a budget for longer than any test runs.
const RUINOUS: u32 = 1_000_000_000;
const HALF: u8 = Coverage::WHOLE / 2;
const PORT: u16 = 5001;

type Story = fn(&mut Bench) -> Result;

fn slots(nodes: &[u8]) -> NeighborSet {
    let each = nodes.iter().map(|&node| NeighborSet::only(node));
    each.fold(NeighborSet::NONE, |all, one| all | one)
}

fn backbone(wait: Wait) -> Backbone {
    Backbone {
        slots: slots(&[0, 2, 3, 4]),
        senders: Vec::new(),
        stranger_wait: wait,
        budget: FREE,
    }
}

/// One copy of a packet: who sends it, and whether in a unicast frame.
#[derive(Clone, Copy)]
enum Frame {
    Broadcast(usize),
    Unicast(usize),
}
use Frame::{Broadcast, Unicast};

impl Bench<'_> {
    fn family(&self) -> Family {
        Family::of(self.flow.group)
    }

    fn use_backbone(&mut self, backbone: Backbone, needy: NeighborSet) {
        self.path.set_backbone(self.family(), Some(backbone));
        (self.path).forward_others(
            self.family(),
            Some(Forwarding::on_backbone(needy, Duration::ZERO)),
        );
    }

    /// Each sender's broadcast covers itself, and so many quarters of node 4.
    fn with_senders(&self, senders: &[(u8, u8)]) -> Backbone {
        let senders = senders.iter().map(|&(node, quarters)| Sender {
            link: self.link(node.into()),
            own: slots(&[node]),
            reach: Coverage::of(slots(&[node]), Coverage::WHOLE)
                + Coverage::of(slots(&[4]), quarters),
            wait: LONG,
        });
        Backbone {
            senders: senders.collect(),
            ..backbone(LONG)
        }
    }

    fn view(&mut self) -> FlowView {
        self.path.adopt(host::now(), self.flow);
        self.path.view(self.flow)
    }

    /// The type and payload of a frame with a new UDP packet of the flow.
    fn next_packet(&mut self) -> Vec<u8> {
        self.sent += 1;
        let udp = [PORT, PORT, 10, 0, self.sent as u16]
            .map(u16::to_be_bytes)
            .concat();
        match (self.flow.source, self.flow.group) {
            (IpAddr::V4(source), IpAddr::V4(group)) => {
                let start = [0x45, 0, 0, 30, 0, 0, 0, 0, 9, 17, 0, 0];
                let mut ip = [&start[..], &source.octets(), &group.octets()].concat();
                checksum::fill(0, &mut ip, 10);
                [&[0x08, 0x00], &ip[..], &udp].concat()
            }
            (source, group) => {
                let start = [0x86, 0xdd, 0x60, 0, 0, 0, 0, 10, 17, 9];
                [
                    &start[..],
                    &abi::address(source),
                    &abi::address(group),
                    &udp,
                ]
                .concat()
            }
        }
    }

    /// Whether the relay sends a packet of which it hears these copies, one just after the other.
    fn relays(&mut self, copies: &[Frame]) -> Result<bool> {
        self.path.tick(host::now());
        let (mesh, packet, before) = (self.mesh, self.next_packet(), self.view());
        let frames_before = mesh.node(1).frames()?;
        let mac = |node| {
            let octets = mesh.node(node).mac().split(':');
            Vec::from_iter(octets.map(|octet| u8::from_str_radix(octet, 16).unwrap()))
        };
        for (&copy, nth) in copies.iter().zip(0..) {
            let (node, to) = match copy {
                Broadcast(node) => (node, vec![0xff; 6]),
                Unicast(node) => (node, mac(1)),
            };
            let frame = [to, mac(node), packet.clone()].concat();
            mesh.node(node).enter(|| send_frame(&frame))?;
            wait_until(PATIENCE, || {
                let now = self.view();
                Ok(now.counters.packets > before.counters.packets
                    && now.duplicates == before.duplicates + nth)
            })?;
        }
        let decided = |view: &FlowView| view.forwarded + view.spared;
        wait_until(PATIENCE, || {
            Ok(decided(&self.view()) == decided(&before) + 1)
        })?;
        let forwarded = self.view().forwarded - before.forwarded;
        wait_until(PATIENCE, || {
            Ok((mesh.node(1).frames()? - frames_before).data.frames == forwarded)
        })?;
        Ok(forwarded == 1)
    }

    fn delay_line_names(&self) -> Result<Vec<String>> {
        let listing = self.mesh.node(1).run("ip -brief link")?;
        let names = listing.lines().filter_map(|line| line.split('@').next());
        Ok(names
            .filter(|name| name.starts_with("odmrpd"))
            .map(String::from)
            .collect())
    }
}

fn send_frame(frame: &[u8]) -> Result {
    let addresses = nix::ifaddrs::getifaddrs().map_err(std::io::Error::from)?;
    let mut radio = addresses.filter(|entry| entry.interface_name == "wlan0");
    let to = radio.find_map(|entry| entry.address?.as_link_addr().copied());
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    sendto(socket.as_raw_fd(), frame, &to.unwrap(), MsgFlags::empty()).unwrap();
    Ok(())
}

fn lone_packets(bench: &mut Bench) -> Result {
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

fn covering_copies(bench: &mut Bench) -> Result {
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

/// Each rule comes while packets of the one before still wait.
fn rule_changes(bench: &mut Bench) -> Result {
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

fn rule_changes_under_a_stream(bench: &mut Bench) -> Result {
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

fn large_packets(bench: &mut Bench) -> Result {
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

/// A budget lets the packet pass that spends it.
fn relay_budgets(bench: &mut Bench) -> Result {
    let stream = Stream::to(bench.flow.group)
        .via("wlan0")
        .count(BATCH as u32);
    let (per_flow, in_all) = (
        Budget {
            flow_cost: RUINOUS,
            ..FREE
        },
        Budget {
            total_cost: RUINOUS,
            ..FREE
        },
    );
    for (source, budget, forwarded) in [(0, per_flow, 1), (2, in_all, 1), (3, FREE, 0)] {
        bench.use_backbone(
            Backbone {
                budget,
                ..backbone(SHORT)
            },
            NeighborSet::ALL,
        );
        bench.path.tick(host::now());
        bench.flow.source = bench.link(source).address;
        bench.mesh.node(source).send(stream.clone())?;
        wait_until(PATIENCE, || {
            Ok(bench.view().over_budget == BATCH as u64 - forwarded)
        })?;
        assert_eq!(bench.view().forwarded, forwarded);
    }
    assert_eq!(bench.path.counters().over_budget, 3 * BATCH as u64 - 2);
    bench.listeners[0].wait_for(3 * BATCH)?;
    bench.listeners[3].wait_for(2)?.assert_perfect(2);
    Ok(())
}

/// Sends a batch from an application on node 1, and returns whether a flow was said to have started.
fn originate(bench: &mut Bench) -> Result<bool> {
    bench.path.tick(host::now());
    bench.flow.source = bench.link(1).address;
    let stream = Stream::to(bench.flow.group)
        .via("wlan0")
        .count(BATCH as u32);
    (bench.mesh.node(1)).send(stream.numbered_from(bench.sent as u32))?;
    bench.sent += BATCH;
    let mut news = Vec::new();
    bench.path.read_news(host::now(), &mut news);
    Ok((news.iter()).any(|item| matches!(item, News::FlowStarted(flow) if *flow == bench.flow)))
}

fn source_budget(bench: &mut Bench) -> Result {
    bench.use_backbone(backbone(LONG), NeighborSet::NONE);
    assert!(!originate(bench)?);
    bench.expect([1; 3])?;
    let view = bench.view();
    assert_eq!((view.gate, view.counters.enters_here), (Gate::Open, true));

    let budget = Budget {
        flow_cost: RUINOUS,
        ..FREE
    };
    bench.use_backbone(
        Backbone {
            budget,
            ..backbone(LONG)
        },
        NeighborSet::ALL,
    );
    assert!(originate(bench)?);
    // Not even the lack of any budget lets a packet pass the held ones.
    bench.path.set_backbone(bench.family(), None);
    assert!(originate(bench)?);
    bench.path.release(host::now());
    let view = bench.view();
    assert_eq!(
        (view.gate, view.held, view.forwarded),
        (Gate::Hold, BATCH, BATCH as u64 + 1)
    );
    bench.set(Gate::Open, |_| {});
    wait_until(PATIENCE, || {
        bench.path.release(host::now());
        Ok(bench.view().held == 0)
    })?;
    let arrived = 2 * BATCH + 1;
    bench.listeners[1]
        .wait_for(arrived)?
        .assert_perfect(arrived);

    bench.use_backbone(backbone(LONG), NeighborSet::ALL);
    bench.set(Gate::Open, |f| f.second_look = Some(NeighborSet::ALL));
    assert!(!originate(bench)?);
    let view = bench.view();
    assert_eq!((view.held, view.over_budget), (0, BATCH as u64));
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
fn gateway(forwarder: ForwarderChoice) -> Result {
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

fn life_of_the_line(bench: &mut Bench) -> Result {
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
    assert!(
        relay
            .run(&format!("tc qdisc show dev {start}"))?
            .contains("tbf")
    );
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

fn in_both_families(forwarder: ForwarderChoice, story: Story) -> Result {
    on_mesh(star(), GROUP_V4, forwarder, story)?;
    on_mesh(star(), GROUP_V6, forwarder, story)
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
fn a_relay_drops_what_is_over_either_budget() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, relay_budgets)
}

#[test]
fn a_source_holds_a_flow_from_its_first_packet_over_the_budget() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, source_budget)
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

mod vm {
    use super::*;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn order_holds_beside_fq_under_both_forwarders() -> Result {
        require!(
            netns_testbed::Need::MulticastRouting,
            netns_testbed::Need::Fq
        );
        for forwarder in [ForwarderChoice::Tc, ForwarderChoice::Mroute] {
            on_bench(forwarder, rule_changes)?;
            on_mesh(star(), GROUP_V6, forwarder, rule_changes_under_a_stream)?;
        }
        Ok(())
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn second_looks_and_budgets_hold_under_mroute() -> Result {
        require!(netns_testbed::Need::MulticastRouting);
        in_both_families(ForwarderChoice::Mroute, lone_packets)?;
        let stories: [Story; 5] = [
            covering_copies,
            large_packets,
            relay_budgets,
            source_budget,
            life_of_the_line,
        ];
        (stories.into_iter()).try_for_each(|story| on_bench(ForwarderChoice::Mroute, story))?;
        gateway(ForwarderChoice::Mroute)
    }
}
