//! Loss and duplicates at full speed. Two relays flood, so every packet reaches every node twice or more.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::probe::{Sink, Source};
use super::relay::Relay;
use super::{Bench, cpu};
use crate::plan::Segment;
use crate::{Mesh, PATIENCE, Result, Topology, wait_until};

const POLL: Duration = Duration::from_millis(2);
/// How long the listener goes on after the last packet has left.
const LINGER: Duration = Duration::from_millis(500);

#[derive(Serialize)]
pub struct Stress {
    pub relay: Relay,
    pub sent: u32,
    pub lost: u32,
    pub duplicates: u64,
    pub packets_per_s: f64,
    /// Frames, copies included, that the veths lost to a full queue of a CPU, on the whole machine.
    pub backlog_drops: u64,
}

pub fn measure(bench: &Bench, relay: Relay) -> Result<Stress> {
    let mesh = bench.mesh(Topology::diamond())?;
    strip_medium(&mesh)?;
    mesh.configure(&relay.flooding())?;
    mesh.start_all()?;
    let mut source = Source::open(mesh.node(0), relay.interface())?;
    let sink = Sink::open(mesh.node(3), relay.interface())?;
    wait_until(PATIENCE, || {
        source.send(0)?;
        Ok(sink.receive().is_some())
    })?;

    let ((sending_core, listening_core), done) = (cpu::cores()?, AtomicBool::new(false));
    let mut tally = Tally::new(source.sent, bench.packets);
    let drops_before = backlog_drops()?;
    let elapsed = thread::scope(|scope| {
        let listen = || tally.listen(&sink, &done);
        let listener = scope.spawn(move || cpu::on_core(listening_core, listen));
        let start = Instant::now();
        let send = || (0..bench.packets).try_for_each(|_| source.send(0));
        let elapsed = cpu::on_core(sending_core, send).map(|()| start.elapsed());
        sleep(LINGER);
        done.store(true, Ordering::Relaxed);
        let listened = listener.join();
        (listened.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).and(elapsed)
    })?;
    Ok(Stress {
        relay,
        sent: bench.packets,
        lost: bench.packets - tally.received,
        duplicates: tally.duplicates,
        packets_per_s: f64::from(bench.packets) / elapsed.as_secs_f64(),
        backlog_drops: backlog_drops()?.saturating_sub(drops_before),
    })
}

/// The file has a line for each CPU, whose second number counts what `netdev_max_backlog` refused.
fn backlog_drops() -> Result<u64> {
    let table = fs::read_to_string("/proc/net/softnet_stat")?;
    let drops = |line: &str| u64::from_str_radix(line.split_whitespace().nth(1)?, 16).ok();
    Ok(table.lines().filter_map(drops).sum())
}

/// Swaps the medium's filters, which would slow the sender, for a bare bridge on which the source and
/// the listener hear all but each other.
fn strip_medium(mesh: &Mesh) -> Result {
    mesh.air().nft("flush ruleset")?;
    let ports = [0, 3].map(|end| Segment::Medium(0).port(end));
    let lines = ports.map(|port| format!("link set {port} type bridge_slave isolated on\n"));
    mesh.air().batch("ip", &lines.concat()).map(drop)
}

struct Tally {
    first: u32,
    /// A bit for each packet from `first` on.
    seen: Vec<u64>,
    received: u32,
    duplicates: u64,
}

impl Tally {
    fn new(first: u32, count: u32) -> Tally {
        Tally {
            first,
            seen: vec![0; count.div_ceil(64) as usize],
            received: 0,
            duplicates: 0,
        }
    }

    /// Polls, so that the sender spends no time on waking it.
    fn listen(&mut self, sink: &Sink, done: &AtomicBool) -> Result {
        let mut last = false;
        while !last {
            sleep(POLL);
            last = done.load(Ordering::Relaxed);
            std::iter::from_fn(|| sink.receive()).for_each(|packet| self.add(packet.number));
        }
        Ok(())
    }

    fn add(&mut self, number: u32) {
        let Some(index) = number.checked_sub(self.first) else {
            return;
        };
        let (word, bit) = (&mut self.seen[index as usize / 64], 1 << (index % 64));
        match *word & bit {
            0 => self.received += 1,
            _ => self.duplicates += 1,
        }
        *word |= bit;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_are_counted_and_the_warm_up_is_not() {
        let mut tally = Tally::new(10, 65);
        [9, 10, 74, 10, 11].into_iter().for_each(|n| tally.add(n));
        assert_eq!((tally.received, tally.duplicates), (3, 1));
    }
}
