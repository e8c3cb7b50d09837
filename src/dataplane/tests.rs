//! Each part of a `Forwarding`, on a relay in the kernel that the test steers in the router's place.
//!
//! Node 1 is the relay, between the source 0 and the listeners 2, 3 and 4. Only it has a data path.

mod backbone;

use std::net::UdpSocket;
use std::time::Duration;

use netns_testbed::{
    GROUP_V4, Listener, Mesh, PATIENCE, Result, Stream, Subscription, Topology, require, wait_until,
};

use super::*;
use crate::config::Role;
use crate::host::Device;
use crate::protocol::{Gate, InterfaceSet};

const RADIO: InterfaceId = InterfaceId(3);
const BATCH: usize = 20;

struct Bench<'a> {
    mesh: &'a Mesh,
    path: DataPath,
    flow: Flow,
    /// On the nodes 1 to 4.
    listeners: Vec<Listener>,
    sent: usize,
}

fn on_bench(forwarder: ForwarderChoice, story: impl FnOnce(&mut Bench) -> Result + Send) -> Result {
    on_mesh(star(), GROUP_V4, forwarder, story)
}

fn star() -> Topology {
    Topology::new(5, [(0, 1), (1, 2), (1, 3), (1, 4)])
}

fn on_mesh(
    topology: Topology,
    group: IpAddr,
    forwarder: ForwarderChoice,
    story: impl FnOnce(&mut Bench) -> Result + Send,
) -> Result {
    let mesh = Mesh::build(topology)?;
    let listen = |node| mesh.node(node).listen(Subscription::to(group).via("wlan0"));
    mesh.node(1).enter(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()?;
        tokio::task::LocalSet::new().block_on(&runtime, async {
            let mut settings = Settings::default();
            settings.limits.held_packets = BATCH;
            let mut path = DataPath::open(forwarder, &settings).unwrap();
            let device = Device::find(&Netlink::open()?, "wlan0")?.unwrap();
            path.attach(RADIO, &device, Role::Mesh).unwrap();
            let (local, lans) = (InterfaceSet::from_iter([RADIO]), BTreeMap::new());
            path.set_listeners(group, Some(Listeners { local, lans }));
            let source = mesh.node(0).address_for(group);
            story(&mut Bench {
                mesh: &mesh,
                path,
                flow: Flow { group, source },
                listeners: (1..=4).map(listen).collect::<Result<_>>()?,
                sent: 0,
            })
        })
    })
}

impl Bench<'_> {
    fn set(&mut self, gate: Gate, change: impl FnOnce(&mut Forwarding)) {
        let mut forwarding = Forwarding::broadcast(gate, InterfaceSet::ALL, Duration::ZERO);
        change(&mut forwarding);
        self.path.forward(self.flow, Some(forwarding));
    }

    fn send_batch(&mut self) -> Result {
        self.path.tick(host::now());
        let stream = Stream::to(self.flow.group).via("wlan0").count(BATCH as u32);
        (self.mesh.node(0)).send(stream.numbered_from(self.sent as u32).rate(500))?;
        self.sent += BATCH;
        self.listeners[0].wait_for(self.sent).map(drop)
    }

    /// Does the daemon's work until the nodes 2 to 4 have these many batches, in order.
    #[track_caller]
    fn expect(&mut self, batches: [usize; 3]) -> Result {
        let counts = batches.map(|batches| batches * BATCH);
        wait_until(PATIENCE, || {
            let (now, mut news) = (host::now(), Vec::new());
            self.path.read_news(now, &mut news);
            self.path.adopt(now, self.flow);
            self.path.release(now);
            let mut pairs = self.listeners[1..].iter().zip(counts);
            Ok(pairs.all(|(listener, count)| listener.report().received >= count))
        })?;
        for (listener, count) in self.listeners[1..].iter().zip(counts) {
            listener
                .wait_quiet(Duration::from_millis(100))?
                .assert_perfect(count);
        }
        Ok(())
    }

    fn link(&self, node: usize) -> Link {
        let (interface, address) = (RADIO, self.mesh.node(node).address_for(self.flow.group));
        Link { interface, address }
    }

    fn meet(&mut self, node: usize) -> Result<Link> {
        let (link, relay) = (self.link(node), self.link(1).address);
        let greet = || Ok(UdpSocket::bind((link.address, 0))?.send_to(&[0], (relay, 269))?);
        self.mesh.node(node).enter(greet)?;
        wait_until(PATIENCE, || {
            self.path.heard(host::now(), link, &[0]);
            Ok(self.path.mac_of(link).is_some())
        })?;
        Ok(link)
    }
}

fn gates(bench: &mut Bench) -> Result {
    bench.set(Gate::Hold, |_| {});
    bench.send_batch()?;
    bench.send_batch()?;
    bench.expect([0; 3])?;
    assert_eq!(bench.path.counters().hold_overflow, BATCH as u64);
    bench.set(Gate::Open, |_| {});
    bench.expect([1; 3])?;

    bench.set(Gate::Hold, |_| {});
    bench.send_batch()?;
    bench.set(Gate::Shut, |_| {});
    bench.expect([1; 3])?;
    assert_eq!(bench.path.counters().hold_dropped, BATCH as u64);
    bench.set(Gate::Open, |_| {});
    bench.send_batch()?;
    bench.expect([2; 3])
}

fn unicast(bench: &mut Bench) -> Result {
    let known = bench.meet(2)?;
    let address = bench.mesh.node(3).ipv4().into();
    let links = vec![known, Link { address, ..known }];
    bench.set(Gate::Open, |f| f.unicast = links.clone());
    bench.send_batch()?;
    bench.expect([1, 1, 1])?;

    bench.meet(3)?;
    let before = bench.mesh.node(1).frames()?;
    bench.send_batch()?;
    bench.expect([2, 2, 1])?;
    bench.set(Gate::Hold, |_| {});
    bench.send_batch()?;
    bench.set(Gate::Open, |f| f.unicast = links);
    bench.expect([3, 3, 1])?;
    let frames = bench.mesh.node(1).frames()? - before;
    assert_eq!(frames.data.frames, 4 * BATCH as u64);
    Ok(())
}

#[test]
fn a_relay_holds_drops_and_releases_by_its_gate() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, gates)
}

#[test]
fn held_packets_stay_whole_and_in_order_while_a_worn_ring_is_replaced() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, |bench| {
        bench.path.node.held_limit *= 2;
        bench.set(Gate::Hold, |_| {});
        bench.send_batch()?;
        bench.path.ring.bytes_read = ring::LIFETIME;
        bench.send_batch()?;
        assert_eq!(bench.path.ring.bytes_read, 0);
        bench.set(Gate::Open, |_| {});
        bench.expect([2; 3])?;
        assert!(bench.path.ring.bytes_read > 0);
        Ok(())
    })
}

#[test]
fn unicast_frames_reach_only_the_named_neighbors_once_all_are_known() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, unicast)
}

/// Node 3 takes node 2's address, and sends a copy of its sealed packet and a packet of its own.
#[test]
fn a_replay_or_a_forgery_cannot_move_a_neighbor_s_hardware_address() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, |bench| {
        let (mesh, sealed) = (bench.mesh, [0x04; 60]);
        let (address, relay) = (mesh.node(2).ipv4(), mesh.node(1).ipv4());
        let inbox = UdpSocket::bind("0.0.0.0:269")?;
        inbox.set_read_timeout(Some(PATIENCE))?;
        mesh.node(3)
            .run(&format!("ip address add {address}/32 dev wlan0"))?;
        for (node, packet) in [(2, &sealed[..]), (3, &sealed), (3, &[0])] {
            let send = || Ok(UdpSocket::bind((address, 0))?.send_to(packet, (relay, 269))?);
            mesh.node(node).enter(send)?;
            inbox.recv(&mut [0; 60])?;
        }
        let (interface, address) = (RADIO, address.into());
        let link = Link { interface, address };
        bench.path.heard(host::now(), link, &sealed);
        let mac = bench
            .path
            .mac_of(link)
            .unwrap()
            .map(|octet| format!("{octet:02x}"));
        assert_eq!(mac.join(":"), mesh.node(2).mac());
        Ok(())
    })
}

mod vm {
    use super::*;

    fn waits(bench: &mut Bench) -> Result {
        let (least, jitter) = (Duration::from_millis(300), Duration::from_millis(200));
        let link = bench.meet(2)?;
        bench.set(Gate::Open, |f| {
            f.wait = crate::protocol::Wait { least, jitter }
        });
        bench.send_batch()?;
        bench.expect([1; 3])?;
        let links = vec![link, bench.meet(3)?];
        bench.set(Gate::Open, |f| (f.wait.least, f.unicast) = (least, links));
        bench.send_batch()?;
        bench.expect([2, 2, 1])?;
        for listener in &bench.listeners[1..] {
            let delays = Vec::from_iter(listener.arrivals().iter().map(|arrival| arrival.delay));
            assert!(delays.iter().all(|&delay| delay >= least), "{delays:?}");
            assert!(
                delays[..BATCH]
                    .iter()
                    .any(|&delay| delay > least + jitter / 4),
                "{delays:?}"
            );
        }
        Ok(())
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn a_relay_waits_and_keeps_order_under_both_forwarders() -> Result {
        require!(netns_testbed::Need::MulticastRouting);
        on_bench(ForwarderChoice::Tc, waits)?;
        on_bench(ForwarderChoice::Mroute, waits)
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn gates_and_unicast_hold_under_mroute() -> Result {
        require!(netns_testbed::Need::MulticastRouting);
        on_bench(ForwarderChoice::Mroute, gates)?;
        on_bench(ForwarderChoice::Mroute, unicast)
    }
}
