//! Random kills, cuts and reloads, each mended a few seconds later.

use std::ops::Range;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::Outcome;
use crate::traffic::now;
use crate::{Error, Mesh, Result};

pub const INTERVAL: Duration = Duration::from_secs(1);
/// How long a fault lasts, in milliseconds: both less and more than the daemons' timeouts.
const OUTAGE: Range<u64> = 0..12_000;
/// How long after a restart a copy may come of a packet that the old sieve saw.
const IN_THE_AIR: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Killed(usize),
    Cut(usize, usize),
}

pub struct Faults<'a> {
    mesh: &'a Mesh,
    rng: ChaCha8Rng,
    /// Each with the time to mend it.
    open: Vec<(Fault, Instant)>,
    /// A node, and when it was starting, since the Unix epoch.
    restarts: Vec<(usize, Range<Duration>)>,
}

/// Such a node is never killed, so that its memory has time to grow.
fn is_spared(node: usize) -> bool {
    node.is_multiple_of(5)
}

impl<'a> Faults<'a> {
    pub fn new(mesh: &'a Mesh, rng: ChaCha8Rng) -> Self {
        let (open, restarts) = Default::default();
        Self {
            mesh,
            rng,
            open,
            restarts,
        }
    }

    /// Mends what is due, and makes one new fault.
    pub fn strike(&mut self, outcome: &mut Outcome) -> Result {
        let due = self.open.extract_if(.., |(_, at)| *at <= Instant::now());
        for (fault, _) in Vec::from_iter(due) {
            self.mend(fault)?;
        }
        self.check_daemons()?;
        let topology = self.mesh.topology();
        let node = self.mesh.node(self.rng.random_range(0..topology.nodes));
        let link = topology.links.choose(&mut self.rng).expect("it has links");
        let (kill, cut) = (Fault::Killed(node.number()), Fault::Cut(link.from, link.to));
        let until = Instant::now() + Duration::from_millis(self.rng.random_range(OUTAGE));
        match self.rng.random_range(0..3) {
            0 if !is_spared(node.number()) && !self.is_open(kill) => {
                node.kill()?;
                self.open.push((kill, until));
                outcome.kills += 1;
            }
            1 if !self.is_open(cut) => {
                self.mesh.cut(link.from, link.to)?;
                self.open.push((cut, until));
                outcome.cuts += 1;
            }
            _ if !self.is_open(kill) => {
                let jitter = self.rng.random_range(5..=10);
                node.configure(&format!("query-jitter = '{jitter}ms'"))?;
                node.ask("reload")?;
                outcome.reloads += 1;
            }
            _ => {}
        }
        Ok(())
    }

    pub fn mend_all(&mut self) -> Result {
        let mut open = std::mem::take(&mut self.open).into_iter();
        open.try_for_each(|(fault, _)| self.mend(fault))
    }

    fn mend(&mut self, fault: Fault) -> Result {
        match fault {
            Fault::Cut(a, b) => self.mesh.restore(a, b),
            Fault::Killed(node) => {
                let start = now();
                self.mesh.node(node).start()?;
                self.restarts.push((node, start..now() + IN_THE_AIR));
                Ok(())
            }
        }
    }

    fn is_open(&self, fault: Fault) -> bool {
        self.open.iter().any(|&(open, _)| open == fault)
    }

    /// Fails if a daemon has ended that was not killed.
    pub fn check_daemons(&self) -> Result {
        let mut nodes = self.mesh.nodes();
        match nodes.find(|node| !node.is_running() && !self.is_open(Fault::Killed(node.number()))) {
            None => Ok(()),
            Some(node) => Err(Error::Command {
                command: format!("odmrpd run, on node {}", node.number()),
                output: node.log(),
            }),
        }
    }

    pub fn was_restarting(&self, node: usize, at: Duration) -> bool {
        (self.restarts.iter()).any(|(restarted, span)| *restarted == node && span.contains(&at))
    }

    /// Heap and stack, in KiB. Pages of the program come and go with the kernel's cache.
    pub fn memory_of_spared(&self) -> Result<Vec<u64>> {
        let spared = self.mesh.nodes().filter(|node| is_spared(node.number()));
        spared.map(|node| node.memory_kib("RssAnon")).collect()
    }
}
