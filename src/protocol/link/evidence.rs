//! The frames that have been counted on one link: Hellos by their sequence numbers, and data by the
//! data path's totals against those in the neighbour's Hellos.

use super::tally::{Count, Tally};
use super::totals::{BroadcastTotals, UnicastTotals};
use crate::protocol::{FrameSize, LinkFrames, Time};
use crate::wire::Sequence;

/// A longer step in the sequence numbers of Hellos shows that the neighbour has restarted.
const LONGEST_STEP: i16 = 64;
/// The log-likelihood ratio at which one kind of frame counts as faring worse than another. Two lost
/// in a row on a flawless link give as much.
const CLEARLY: f64 = 4.0;

/// What a Hello says of the data on its link.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    /// That the neighbour has sent, by [`FrameSize`].
    pub broadcasts: [u16; 2],
    /// That it has had from this node. `None` if the Hello had no room to say.
    pub unicasts: Option<u16>,
}

#[derive(Debug, Default)]
pub struct Evidence {
    sequence: Option<Sequence>,
    /// Hellos that wait to be counted in one batch with the data that they tell of.
    hellos: Count,
    claim: Option<Claim>,
    /// Probes heard. They are large broadcasts that the data path does not count.
    probes: u16,
    /// The neighbour's broadcasts, by [`FrameSize`]. Hellos count as small.
    broadcasts: [(BroadcastTotals, Tally); 2],
    /// This node's unicast frames.
    unicasts: (UnicastTotals, Tally),
    /// When the data path's totals were last asked for.
    pub asked_at: Time,
    /// The unicast frames that have come from the neighbour.
    pub unicasts_received: u16,
}

impl Evidence {
    /// The first Hello counts for nothing: it would be the first even if a hundred had been lost.
    pub fn hear_hello(&mut self, now: Time, sequence: Sequence, claim: Option<Claim>) {
        self.close_batch(now, Count::default());
        let step = (self.sequence.replace(sequence)).map(|last| sequence.since(last));
        match step {
            Some(0) => return,
            Some(step @ 1..=LONGEST_STEP) => {
                self.hellos = Count {
                    arrived: 1.0,
                    sent: step.into(),
                }
            }
            _ => {
                self.broadcasts
                    .iter_mut()
                    .for_each(|(totals, _)| *totals = Default::default());
                self.unicasts.0 = Default::default();
            }
        }
        self.claim = claim;
    }

    pub fn hear_probe(&mut self) {
        self.probes = self.probes.wrapping_add(1);
    }

    /// Sets the data path's totals against those of the last Hello.
    pub fn count_frames(&mut self, now: Time, frames: LinkFrames) {
        self.unicasts_received = frames.unicasts_received as u16;
        self.unicasts.0.note_sent(now, frames.unicasts_sent as u16);
        let Some(claim) = self.claim.take() else {
            return;
        };
        let [small, large] = frames.broadcasts.map(|total| total as u16);
        let small = self.broadcasts[0].0.advance(claim.broadcasts[0], small);
        self.close_batch(now, small);
        let (totals, tally) = &mut self.broadcasts[1];
        let large = large.wrapping_add(self.probes);
        tally.add(now, totals.advance(claim.broadcasts[1], large));
        if let Some(arrived) = claim.unicasts {
            let (totals, tally) = &mut self.unicasts;
            tally.add(now, totals.advance(arrived));
        }
    }

    fn close_batch(&mut self, now: Time, data: Count) {
        (self.broadcasts[0].1).add(now, std::mem::take(&mut self.hellos) + data);
    }

    /// The neighbour's broadcasts that tell how those of this `size` fare. Large ones are kept apart
    /// only if they clearly fare worse.
    pub fn broadcasts(&self, size: FrameSize) -> Count {
        let [small, large] = [0, 1].map(|size| self.broadcasts[size].1.total());
        match (size, self.loses_large()) {
            (_, false) => small + large + self.hellos,
            (FrameSize::Small, true) => small + self.hellos,
            (FrameSize::Large, true) => large,
        }
    }

    pub fn loses_large(&self) -> bool {
        let [small, large] = [0, 1].map(|size| self.broadcasts[size].1.total());
        large.sent > 0.0 && large.share() < small.share() && large.difference(small) > CLEARLY
    }

    pub fn unicasts(&self) -> Count {
        self.unicasts.1.total()
    }

    /// Whether unicast frames clearly fare worse than broadcasts, which arrive with this chance.
    pub fn loses_unicasts(&self, broadcasts: f64) -> bool {
        let unicasts = self.unicasts();
        // Collisions take a few frames despite their retries, and would take more broadcasts.
        let bar = broadcasts / 2.0;
        unicasts.share().is_some_and(|share| share < bar) && unicasts.surprise(bar) > CLEARLY
    }
}
