//! A source, one relay and a listener, and the bursts that are sent through them.

use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::unistd::Pid;

use super::probe::{GROUP_MAC, Sink, Source};
use super::relay::Relay;
use super::{Bench, cpu};
use crate::plan::Segment;
use crate::rival::Rival;
use crate::{Error, Mesh, PATIENCE, Result, Topology};

/// The sender sleeps at least this long after each burst of a paced relay and its floor. It outlasts the
/// default `data-jitter` of 10 ms, so that both wake once for each burst.
const PACED_PAUSE: Duration = Duration::from_millis(12);
/// The same on the backbone. The frames' preambles alone would otherwise earn the flow a tree.
const BACKBONE_PAUSE: Duration = Duration::from_millis(24);
/// A packet that takes longer is lost.
const LOST_AFTER: Duration = Duration::from_millis(250);

/// Takes data from one node straight to the next. The medium's bridge and filters cost more than
/// relaying does, and would be charged to the relay.
fn wire(mesh: &Mesh, from: usize, to: usize) -> Result {
    let [input, output] = [from, to].map(|node| Segment::Medium(0).port(node));
    let mut lines = format!("qdisc add dev {input} clsact\n");
    for mac in [GROUP_MAC, mesh.node(to).mac()] {
        lines += &format!(
            "filter add dev {input} ingress prio 1 u32 match ether dst {mac} \
             action mirred egress redirect dev {output}\n"
        );
    }
    mesh.air().batch("tc", &lines).map(drop)
}

pub fn parse_pause(text: &str) -> std::result::Result<Duration, String> {
    let pause = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    match pause.is_zero() || pause >= LOST_AFTER {
        true => Err(format!("it must be over 0 and under {LOST_AFTER:?}")),
        false => Ok(pause),
    }
}

pub struct Rig {
    pub relay: Relay,
    pause: Duration,
    source: Source,
    sink: Sink,
    rival: Option<Rival>,
    mesh: Mesh,
}

impl Rig {
    pub fn build(bench: &Bench, relay: Relay) -> Result<Rig> {
        let mesh = bench.mesh(match relay {
            Relay::Ends | Relay::TreeEnds => Topology::new(3, [(0, 2)]),
            Relay::BackboneWaiting => Topology::new(4, [(0, 1), (1, 2), (0, 3), (1, 3), (2, 3)]),
            _ => Topology::line(3),
        })?;
        match relay {
            _ if relay.is_floor() => wire(&mesh, 0, 2)?,
            _ => wire(&mesh, 0, 1).and_then(|()| wire(&mesh, 1, 2))?,
        }
        // A relay in user space would pass on checksums that veth has left unfinished.
        mesh.node(0).run("ethtool -K wlan0 tx off")?;
        let rival = relay.start(bench, &mesh)?;
        // Daemons move no packets, and the work of all the rigs' would be charged to a whole core.
        let far_core = cpu::cores()?.1;
        for pid in mesh.nodes().filter_map(|node| node.pid().ok()) {
            cpu::pin(Pid::from_raw(pid as i32), far_core)?;
        }
        Ok(Rig {
            relay,
            pause: match relay {
                relay if relay.is_on_backbone() => bench.pause.max(BACKBONE_PAUSE),
                relay if relay.is_paced() => bench.pause.max(PACED_PAUSE),
                _ => bench.pause,
            },
            rival,
            source: Source::open(mesh.node(0), relay.interface())?,
            sink: Sink::open(mesh.node(2), relay.interface())?,
            mesh,
        })
    }

    /// The relay's processes, on all nodes.
    pub fn pids(&self) -> Vec<u32> {
        let daemons = self.mesh.nodes().filter_map(|node| node.pid().ok());
        daemons.chain(self.rival.as_ref().map(Rival::pid)).collect()
    }

    /// Sends `count` packets back to back, over the flows in turn, and sleeps while they travel.
    /// Returns the latency of each that arrives.
    pub fn burst(&mut self, flows: &Range<u32>, count: u32) -> Result<Vec<Duration>> {
        let first = self.source.sent;
        for number in first..first + count {
            (self.source).send(flows.start + number % flows.len() as u32)?;
        }
        let mut latencies = Vec::with_capacity(count as usize);
        let mut pause = self.pause;
        while latencies.len() < count as usize && pause < LOST_AFTER {
            sleep(pause);
            pause *= 2;
            let arrivals = std::iter::from_fn(|| self.sink.receive());
            latencies.extend(arrivals.filter(|a| a.number >= first).map(|a| a.latency));
        }
        Ok(latencies)
    }

    /// If a flow of the backbone has moved to a tree, the figures have the wrong name.
    pub fn check_way(&self) -> Result {
        if ![Relay::Backbone, Relay::BackboneWaiting].contains(&self.relay)
            || self.mesh.node(0).show("status")?["control"]["queries_originated"] == 0
        {
            return Ok(());
        }
        Err(Error::Command {
            command: self.relay.name().into(),
            output: "its source has built a tree".into(),
        })
    }

    /// Sends bursts until every flow has passed a few times with no loss.
    pub fn warm_up(&mut self, flows: &Range<u32>, burst: u32) -> Result {
        let (start, wanted) = (Instant::now(), 3 * burst.max(flows.len() as u32));
        let mut passed = 0;
        while passed < wanted {
            if start.elapsed() > PATIENCE || self.rival.as_mut().is_some_and(Rival::has_ended) {
                return Err(Error::Command {
                    command: self.relay.name().into(),
                    output: format!("it does not relay\n{}", self.mesh.node(1).log().trim_end()),
                });
            }
            let whole = self.burst(flows, burst)?.len() == burst as usize;
            passed = if whole { passed + burst } else { 0 };
        }
        Ok(())
    }
}
