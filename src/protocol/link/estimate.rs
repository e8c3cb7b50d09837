//! The one estimate of a link: what share of frames of some kind will cross it, and how sure that is.
//!
//! The link's own frames set the level. While they are few, the node's other links have a say. The
//! signal only foretells change.

use super::Neighbor;
use super::radio::Radio;
use crate::protocol::{FrameSize, Time};

/// A count is sure once its standard deviation is under this.
const SURE: f64 = 0.075;
/// The weight that a neighbour's word keeps for each of its Hellos that is missed.
const WORD_KEPT: f64 = 0.5;

#[derive(Clone, Copy)]
pub struct Estimate<'a> {
    pub neighbor: &'a Neighbor,
    radio: &'a Radio,
    now: Time,
}

impl<'a> Estimate<'a> {
    pub(super) fn new(neighbor: &'a Neighbor, radio: &'a Radio, now: Time) -> Self {
        Self {
            neighbor,
            radio,
            now,
        }
    }

    /// The share of its broadcasts that reach this node now.
    pub fn inward(self, size: FrameSize) -> f64 {
        let mut prior = self.radio.prior(&self.neighbor.signal);
        if size == FrameSize::Large && self.neighbor.evidence.loses_large() {
            prior = prior.at_most(1.0);
        }
        let count = self.neighbor.frames(size, self.now) + prior;
        count.share().unwrap_or(0.0)
    }

    /// The share of its small broadcasts that have reached this node so far.
    pub fn inward_so_far(self) -> f64 {
        (self.loss()).map_or_else(|| self.inward(FrameSize::Small), |loss| 1.0 - loss)
    }

    /// The share of broadcasts of any size that will still reach this node `then`.
    pub fn foreseen(self, then: Time) -> f64 {
        if !self.neighbor.is_alive(self.now) || self.neighbor.is_suspect() {
            return 0.0;
        }
        self.inward(FrameSize::Large) * self.radio.outlook(&self.neighbor.signal, then)
    }

    /// The share of this node's broadcasts that reach it, as it foresees.
    pub fn outward(self) -> f64 {
        match &self.neighbor.hello {
            Some(hello) => self.aged(hello.hears_us.unwrap_or(0.0)),
            // It may well not hear us.
            None => self.inward(FrameSize::Small) / 2.0,
        }
    }

    /// What the neighbour last `told` of the way there. With each of its Hellos that is missed, the way
    /// back says more of that than its old word does.
    fn aged(self, told: f64) -> f64 {
        let missed = self.neighbor.overdue_hellos(self.now);
        if missed == 0.0 {
            return told;
        }
        let back = self.inward(FrameSize::Small).min(told);
        back + (told - back) * WORD_KEPT.powf(missed)
    }

    /// The share of this node's small broadcasts that have reached it so far.
    pub fn outward_so_far(self) -> f64 {
        let hello = self
            .neighbor
            .hello
            .as_ref()
            .filter(|hello| hello.hears_us.is_some());
        hello
            .and_then(|hello| hello.has_heard_us)
            .unwrap_or(self.outward())
    }

    /// The dB by which its signal will `then` be over the weakest that this node has heard.
    pub fn margin(self, then: Time) -> Option<f64> {
        self.radio.margin(&self.neighbor.signal, then)
    }

    /// The share of its broadcasts that were counted as lost.
    pub fn loss(self) -> Option<f64> {
        Some(1.0 - self.neighbor.frames(FrameSize::Small, self.now).share()?)
    }

    /// The same of this node's, as it tells.
    pub fn loss_to(self) -> Option<f64> {
        (self.neighbor.hello.as_ref()).map(|_| 1.0 - self.outward_so_far())
    }

    pub fn is_sure(self) -> bool {
        self.neighbor.frames(FrameSize::Small, self.now).deviation() < SURE
    }

    /// `None` unless its large broadcasts clearly fare worse than the small.
    pub fn large_loss(self) -> Option<f64> {
        let evidence = Some(&self.neighbor.evidence).filter(|one| one.loses_large())?;
        Some(1.0 - evidence.broadcasts(FrameSize::Large).share()?)
    }

    /// `None` unless unicast frames to it clearly fare worse than broadcasts.
    pub fn unicast_loss(self) -> Option<f64> {
        let evidence = &self.neighbor.evidence;
        let share = evidence.unicasts().share()?;
        (evidence.loses_unicasts(self.outward_so_far())).then_some(1.0 - share)
    }
}
