//! A call keeps its place while heavy flows overfill the channel.

use std::time::Duration;

use netns_testbed::{
    Impairment, Listener, Mesh, PATIENCE, Result, Sender, Stream, Topology, require, wait_until,
};

use crate::probe::{entry, group, join, total, wait_known, wait_two_way, wait_why};
use crate::support;

const KILOBITS: u32 = 1000;
const CALL_RATE: u32 = 25;
const SIZE: usize = 1400;
/// Each heavy flow offers all that the channel carries.
const HEAVY_RATE: u32 = KILOBITS * 125 / SIZE as u32;

#[derive(Clone, Copy, PartialEq)]
enum Queue {
    InQdisc,
    OutOfSight,
}

/// Node 0 sends a call and a camera's stream to node 3, and node 1 sends a file there.
struct Team {
    _senders: Vec<Sender>,
    /// Of those three.
    listeners: Vec<Listener>,
    mesh: Mesh,
}

impl Team {
    fn new(queue: Queue, settings: &str) -> Result<Self> {
        let mesh = support::build(Topology::line(4))?;
        let rate_kbit = Some(KILOBITS);
        match queue {
            Queue::OutOfSight => mesh.impair_all(Impairment {
                rate_kbit,
                ..Impairment::default()
            })?,
            Queue::InQdisc => {
                let tbf = format!(
                    "tc qdisc add dev wlan0 root tbf rate {KILOBITS}kbit burst 3000 latency 5s"
                );
                mesh.nodes().try_for_each(|node| node.run(&tbf).map(drop))?;
            }
        }
        mesh.configure(&format!("channel-capacity = '{KILOBITS}kb/s'"))?;
        mesh.configure(settings)?;
        mesh.start_all()?;
        wait_two_way(&mesh)?;
        let listeners: Vec<_> = (0..3)
            .map(|n| join(mesh.node(3), group(n)))
            .collect::<Result<_>>()?;
        (0..3).try_for_each(|n| wait_known(&mesh, group(n)))?;
        let stream = |n, rate, size| Stream::to(group(n)).count(120 * rate).rate(rate).size(size);
        let mut senders = vec![mesh.node(0).start_sending(stream(0, CALL_RATE, 64))?];
        listeners[0].wait_for(CALL_RATE as usize)?;
        senders.push(mesh.node(0).start_sending(stream(1, HEAVY_RATE, SIZE))?);
        senders.push(mesh.node(1).start_sending(stream(2, HEAVY_RATE, SIZE))?);
        Ok(Self {
            _senders: senders,
            listeners,
            mesh,
        })
    }

    /// Waits for 4 s of the call in which it loses nothing and is prompt, while the heavy flows fill 70% of
    /// the channel, and the camera gets about so many times what the file does.
    fn settles(&self, ratio: f64) -> Result {
        const PACKETS: usize = 4 * CALL_RATE as usize;
        let mut seen = String::new();
        let outcome = wait_until(PATIENCE, || {
            let arrivals = self.listeners[0].arrivals();
            let Some(call) = arrivals.last_chunk::<PACKETS>() else {
                return Ok(false);
            };
            let (first, last) = (&call[0], &call[PACKETS - 1]);
            let is_whole = last.number.wrapping_sub(first.number) as usize == PACKETS - 1;
            let slowest = call.iter().map(|one| one.delay).max().unwrap();
            let [camera, file] = [1, 2].map(|flow| {
                let arrivals = self.listeners[flow].arrivals().into_iter();
                arrivals
                    .filter(|one| (first.at..last.at).contains(&one.at))
                    .count() as f64
            });
            seen = format!("whole: {is_whole}, {slowest:?} at most, {camera} and {file} packets");
            Ok(is_whole
                && slowest < Duration::from_millis(150)
                && camera + file > 0.7 * 4.0 * f64::from(HEAVY_RATE)
                && (0.75..1.33).contains(&(camera / file / ratio)))
        });
        println!("{seen}");
        outcome
    }
}

fn a_call_goes_first(queue: Queue, settings: &str) -> Result {
    let team = Team::new(queue, settings)?;
    team.settles(1.0)?;
    let mesh = &team.mesh;
    wait_why(mesh.node(0), group(1), "shed")?;
    assert_eq!(entry(mesh.node(0), "flows", group(0))?["shed"], 0);
    assert_eq!(total(mesh.node(2), "data", "shed")?, 0);
    let has_told = || {
        Ok(mesh
            .node(1)
            .ask("history")?
            .contains("The likely cause is overload"))
    };
    wait_until(PATIENCE, has_told)
}

#[test]
fn a_call_goes_first_behind_an_operator_s_deep_queue() -> Result {
    require!();
    a_call_goes_first(Queue::InQdisc, "")
}

fn a_call_goes_first_behind_a_queue_out_of_sight(settings: &str) -> Result {
    a_call_goes_first(Queue::OutOfSight, settings)
}

both_forwarders!(a_call_goes_first_behind_a_queue_out_of_sight: extra);

#[test]
fn a_high_priority_gets_four_times_the_share_even_without_repair() -> Result {
    require!();
    let settings = format!(
        "group = [{{ range = '{}', priority = 'high', repair = false }}]",
        group(1)
    );
    Team::new(Queue::OutOfSight, &settings)?.settles(4.0)
}

#[test]
fn a_capacity_that_is_set_too_high_is_noticed_and_named() -> Result {
    require!();
    let team = Team::new(Queue::OutOfSight, "channel-capacity = '6Mb/s'")?;
    team.settles(1.0)?;
    let node = team.mesh.node(1);
    let why = wait_why(node, group(2), "channel-capacity")?;
    assert!(why.contains("though `channel-capacity` is 6"), "{why}");
    let doctor = format!(
        "{} doctor --config {} || true",
        env!("CARGO_BIN_EXE_odmrpd"),
        node.config_path().display()
    );
    wait_until(PATIENCE, || {
        Ok(node
            .run(&doctor)?
            .contains("warning This node can send only about"))
    })
}

#[test]
fn the_dscp_of_a_flow_s_packets_gives_its_priority() -> Result {
    require!();
    let team = Team::new(Queue::OutOfSight, "")?;
    let rule = format!("ip daddr {} ip dscp set cs1", group(2));
    team.mesh.node(1).run(&format!(
        "nft 'table ip marks {{ chain out {{ type filter hook output priority 0; {rule}; }}; }}'"
    ))?;
    team.settles(4.0)
}
