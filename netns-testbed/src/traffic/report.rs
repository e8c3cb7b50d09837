//! What a listener makes of the packets that reach it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::time::Duration;

use super::packet;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Report {
    /// Different packets, told apart by source and number.
    pub received: usize,
    pub duplicates: usize,
    /// Packets that came after a later one of their source.
    pub out_of_order: usize,
    /// Packets whose size or content changed on the way.
    pub damaged: usize,
    /// The longest time between two new packets.
    pub longest_gap: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub source: IpAddr,
    pub number: u32,
    /// When the kernel received it, since the Unix epoch.
    pub at: Duration,
    /// How long it was under way.
    pub delay: Duration,
}

impl Report {
    /// Panics unless exactly `count` packets came, each once, whole and in order.
    #[track_caller]
    pub fn assert_perfect(&self, count: usize) {
        let perfect = Report {
            received: count,
            longest_gap: self.longest_gap,
            ..Report::default()
        };
        assert_eq!(*self, perfect);
    }
}

/// The numbers that came from each source, in short: `10.1.0.1: 0-4, 6-9`.
pub(super) fn runs(arrivals: &[Arrival]) -> String {
    let packets = BTreeSet::from_iter(arrivals.iter().map(|one| (one.source, one.number)));
    let packets = Vec::from_iter(packets);
    let of_source = |packets: &[(IpAddr, u32)]| {
        let runs = packets.chunk_by(|(_, one), (_, next)| one + 1 == *next);
        let runs = runs.map(|run| format!("{}-{}", run[0].1, run[run.len() - 1].1));
        format!("{}: {}", packets[0].0, Vec::from_iter(runs).join(", "))
    };
    let sources = packets.chunk_by(|(one, _), (next, _)| one == next);
    Vec::from_iter(sources.map(of_source)).join("; ")
}

#[derive(Default)]
pub(super) struct Tally {
    pub report: Report,
    pub arrivals: Vec<Arrival>,
    seen: HashSet<(IpAddr, u32)>,
    highest: HashMap<IpAddr, u32>,
    last_new: Option<Duration>,
}

impl Tally {
    pub fn add(&mut self, payload: &[u8], source: IpAddr, at: Duration) {
        let report = &mut self.report;
        let Some((number, sent)) = packet::decode(payload) else {
            report.damaged += 1;
            return;
        };
        self.arrivals.push(Arrival {
            source,
            number,
            at,
            delay: at.saturating_sub(sent),
        });
        if !self.seen.insert((source, number)) {
            report.duplicates += 1;
            return;
        }
        report.received += 1;
        let highest = self.highest.entry(source).or_default();
        report.out_of_order += usize::from(number < *highest);
        *highest = number.max(*highest);
        let previous = self.last_new.replace(at).unwrap_or(at);
        report.longest_gap = report.longest_gap.max(at.saturating_sub(previous));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_order_damage_and_gaps_are_told_apart() {
        let (mut tally, source) = (Tally::default(), IpAddr::from([10, 1, 0, 1]));
        let payload = |number| packet::encode(number, Duration::ZERO, 100);
        for (number, second) in [(0, 1), (2, 2), (2, 4), (1, 7), (3, 8)] {
            tally.add(&payload(number), source, Duration::from_secs(second));
        }
        tally.add(&payload(4)[..99], source, Duration::from_secs(9));
        let longest_gap = Duration::from_secs(5);
        let expected = Report {
            received: 4,
            duplicates: 1,
            out_of_order: 1,
            damaged: 1,
            longest_gap,
        };
        assert_eq!(tally.report, expected);
        assert_eq!(runs(&tally.arrivals), "10.1.0.1: 0-3");
        assert_eq!(runs(&tally.arrivals[..3]), "10.1.0.1: 0-0, 2-2");
    }
}
