//! A source, one relay and a listener, and the bursts that are sent through them.

use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::Bench;
use super::probe::{Sink, Source};
use super::relay::{Relay, Rival};
use crate::plan::Segment;
use crate::{Error, Mesh, PATIENCE, Result, Topology};

/// The sender sleeps this long after each burst.
const PAUSE: Duration = Duration::from_millis(1);
/// A packet that takes longer is lost.
const LOST_AFTER: Duration = Duration::from_millis(250);

/// Swaps the medium's filters, which cost more than relaying does, for a bare bridge on which the
/// first and the last node hear all but each other.
pub fn strip_medium(mesh: &Mesh) -> Result {
    mesh.air().nft("flush ruleset")?;
    for end in [0, mesh.topology().nodes - 1] {
        set_port(mesh, end, "isolated on")?;
    }
    // A relay in user space would pass on checksums that veth has left unfinished.
    mesh.node(0).run("ethtool -K wlan0 tx off").map(drop)
}

fn set_port(mesh: &Mesh, node: usize, setting: &str) -> Result {
    let port = Segment::Medium(0).port(node);
    let line = format!("link set {port} type bridge_slave {setting}");
    mesh.air().batch("ip", &line).map(drop)
}

pub struct Rig {
    pub relay: Relay,
    source: Source,
    sink: Sink,
    rival: Option<Rival>,
    mesh: Mesh,
}

impl Rig {
    pub fn build(bench: &Bench, relay: Relay) -> Result<Rig> {
        let mesh = bench.mesh(Topology::line(3))?;
        strip_medium(&mesh)?;
        // What the source would spend on hearing its packets again is no cost of the relay's.
        set_port(&mesh, 0, "mcast_flood off")?;
        if relay == Relay::None {
            set_port(&mesh, 0, "isolated off")?;
        }
        Ok(Rig {
            relay,
            rival: relay.start(bench, &mesh)?,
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
        let (mut latencies, mut pause) = (Vec::with_capacity(count as usize), PAUSE);
        while latencies.len() < count as usize && pause < LOST_AFTER {
            sleep(pause);
            pause *= 2;
            let arrivals = std::iter::from_fn(|| self.sink.receive());
            latencies.extend(arrivals.filter(|a| a.number >= first).map(|a| a.latency));
        }
        Ok(latencies)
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
