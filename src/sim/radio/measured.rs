//! Links that a table gives, in place of a model of propagation.
//!
//! A frame reaches every node that its sender has a link to, and is sensed and collides there as
//! within a disk. Whether the link then loses it is drawn apart from that.

use rand::RngExt;

use crate::link_table::{Direction, LinkTable};
use crate::sim::random::{Keyed, Purpose, stream};
use crate::sim::scenario::RadioKeys;
use crate::sim::{NEVER, Nanos, NodeId, from_seconds};

// What a link's random numbers are for.
const LOSS: u64 = 0;
const SPELLS: u64 = 1;
const SIGNAL: u64 = 2;

pub struct MeasuredLinks<'a> {
    keys: &'a RadioKeys,
    /// By sender, and sorted by receiver.
    links: Vec<Vec<Link>>,
}

struct Link {
    row: Direction,
    random: Keyed,
    spell: Spell,
}

/// A stretch of time in which a link loses every frame, or none (Gilbert's model).
struct Spell {
    number: u64,
    is_bad: bool,
    until: Nanos,
}

impl<'a> MeasuredLinks<'a> {
    pub fn new(table: &LinkTable, keys: &'a RadioKeys, seed: u64) -> Self {
        let random = Keyed(stream(seed, Purpose::Links, 0).random());
        let mut links = Vec::from_iter((0..table.nodes).map(|_| Vec::new()));
        for &row in &table.links {
            let random = random.with((row.from as u64) << 32 | row.to as u64);
            // It ends at once, so the run begins in a bad spell as often as any moment is in one.
            let spell = Spell {
                number: 0,
                is_bad: random.with(SPELLS).uniform() <= row.delivery,
                until: 0,
            };
            links[row.from].push(Link { row, random, spell });
        }
        Self { keys, links }
    }

    pub fn receivers(&self, sender: NodeId) -> impl Iterator<Item = NodeId> {
        self.links[sender].iter().map(|link| link.row.to)
    }

    /// Whether a frame that begins now is lost on its way. `length` is that of its IP packet.
    pub fn loses(&mut self, from: NodeId, to: NodeId, length: usize, now: Nanos) -> bool {
        let Some(place) = self.place(from, to) else {
            return true;
        };
        let link = &mut self.links[from][place];
        // A frame of twice the size has to get through twice.
        let size = self.keys.link_frame_size;
        let mut trials = size.map_or(1.0, |size| (length as f64 / size as f64).max(1.0));
        if let Some(burst) = self.keys.link_burst {
            if link.is_in_burst(burst.as_secs_f64(), now) {
                return true;
            }
            trials -= 1.0;
        }
        link.random.with(LOSS).with(now).uniform() > link.row.delivery.powf(trials)
    }

    /// The signal of a frame at its receiver, if the table has one.
    pub fn signal_dbm(&self, from: NodeId, to: NodeId, now: Nanos) -> Option<f64> {
        let link = &self.links[from][self.place(from, to)?];
        let signal = link.row.signal?;
        Some(signal.mean_dbm + signal.deviation_db * link.random.with(SIGNAL).with(now).normal())
    }

    fn place(&self, from: NodeId, to: NodeId) -> Option<usize> {
        (self.links[from].binary_search_by_key(&to, |link| link.row.to)).ok()
    }
}

impl Link {
    /// Bad spells last `burst` seconds on average, and good ones as long as keeps the mean loss.
    /// They follow the clock and not the frames, so every variant meets the same ones.
    fn is_in_burst(&mut self, burst: f64, now: Nanos) -> bool {
        let (spell, delivery) = (&mut self.spell, self.row.delivery);
        if delivery == 1.0 {
            return false;
        }
        while spell.until <= now {
            (spell.number, spell.is_bad) = (spell.number + 1, !spell.is_bad);
            let mean = match spell.is_bad {
                true => burst,
                false => burst * delivery / (1.0 - delivery),
            };
            let luck = self.random.with(SPELLS).with(spell.number).uniform();
            spell.until = (spell.until + from_seconds(-mean * luck.ln())).min(NEVER);
        }
        spell.is_bad
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::sim::MILLISECOND;

    const FRAMES: u64 = 200_000;

    fn links(keys: &RadioKeys) -> MeasuredLinks<'_> {
        MeasuredLinks::new(&LinkTable::parse(b"0,1,0.8,-70,3\n1,0,1").unwrap(), keys, 1)
    }

    /// Of frames a millisecond apart: the share that is lost, and how many are lost in a row.
    fn losses(keys: &RadioKeys, length: usize) -> [f64; 2] {
        let mut links = links(keys);
        let lost = Vec::from_iter((0..FRAMES).map(|n| links.loses(0, 1, length, n * MILLISECOND)));
        assert!((0..1000).all(|n| !links.loses(1, 0, length, n * MILLISECOND)));
        let runs = lost.chunk_by(bool::eq).filter(|run| run[0]).count();
        let lost = lost.iter().filter(|&&lost| lost).count() as f64;
        [lost / FRAMES as f64, lost / runs as f64]
    }

    #[test]
    fn bursts_keep_the_mean_loss_and_large_frames_add_to_it() {
        let bursts = Some(Duration::from_millis(10));
        for (link_burst, link_frame_size, length, loss, in_a_row) in [
            (None, None, 1500, 0.2, 1.2..1.3),
            (bursts, None, 1500, 0.2, 10.0..11.5),
            (None, Some(500), 100, 0.2, 1.2..1.3),
            (None, Some(500), 1500, 0.488, 1.9..2.0),
            (bursts, Some(500), 1500, 0.488, 2.2..3.0),
        ] {
            let keys = RadioKeys {
                link_burst,
                link_frame_size,
                ..RadioKeys::default()
            };
            let found = losses(&keys, length);
            let is_right = (found[0] - loss).abs() < 0.015 && in_a_row.contains(&found[1]);
            assert!(is_right, "{link_burst:?}, {link_frame_size:?}: {found:?}");
        }
    }

    #[test]
    fn signals_have_the_tables_mean_and_spread() {
        let keys = RadioKeys::default();
        let measured = links(&keys);
        let errors = (0..FRAMES).map(|now| measured.signal_dbm(0, 1, now).unwrap() + 70.0);
        let [mean, variance] =
            [1, 2].map(|power| errors.clone().map(|e| e.powi(power)).sum::<f64>() / FRAMES as f64);
        assert!(mean.abs() < 0.05 && (variance - 9.0).abs() < 0.2);
        assert_eq!(measured.signal_dbm(1, 0, 0), None);
    }
}
