//! What a node asks of the estimates of its links.

use std::time::Duration;

use super::Node;
use crate::protocol::link::Estimate;
use crate::protocol::{Action, FrameSize, Link};
use crate::wire::LinkState;

/// A link should outlast the usual drift of signals over this long, but needs no more dB to spare than
/// the second. That covers the rounding of readings and a turn of the node.
const USUAL_LIFE: Duration = Duration::from_secs(40);
const SAFE_MARGIN: f64 = 3.0;
/// A link is about to fail if it will have under this part of the margin that it should.
const FAILING_PART: f64 = 1.0 / 3.0;
/// On a link that delivers this share, a frame can be counted on.
const SOUND: f64 = 0.7;
/// The largest share of frames whose loss is put down to a busy channel.
const MOST_COLLIDED: f64 = 0.6;
/// It grows this many times as fast as the channel's use beyond `busy-share`.
const LOST_PER_OVERLOAD: f64 = 4.0;

impl Node {
    pub fn estimate(&self, link: Link) -> Option<Estimate<'_>> {
        self.neighbors.estimate(link, self.now)
    }

    /// Has the data path's totals for the link read, unless they are fresh.
    pub fn count_frames(&mut self, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(link)
            && self.now - neighbor.evidence.asked_at >= self.sample_interval / 2
        {
            neighbor.evidence.asked_at = self.now;
            self.actions.push_back(Action::CountFrames(link));
        }
    }

    /// What a link with this `delivery` would deliver on a quiet channel. A busy one loses frames on
    /// every link, and neither another link nor more frames would mend that.
    pub fn but_for_load(&self, delivery: f64) -> f64 {
        let is_clear = 1.0 - (LOST_PER_OVERLOAD * self.overload()).min(MOST_COLLIDED);
        (delivery / is_clear).min(1.0)
    }

    /// Whether the link itself loses so little, both ways, that a silence means something.
    pub fn is_sound(&self, link: Link) -> bool {
        self.estimate(link).is_some_and(|link| {
            self.but_for_load(link.inward(FrameSize::Small).min(link.outward_so_far())) >= SOUND
        })
    }

    /// What the link delivers that the usual frame comes over.
    pub fn usual_delivery(&self) -> f64 {
        self.neighbors.radio.usual_delivery.unwrap_or(1.0)
    }

    /// The chance that a packet gets here over none of the `links`. One that has lost nothing yet has the
    /// benefit of the doubt.
    pub fn chance_of_loss(&self, links: impl Iterator<Item = Link>) -> f64 {
        let estimates = links.filter_map(|link| self.estimate(link));
        estimates
            .map(|one| {
                1.0 - self.but_for_load(one.inward(FrameSize::Small).max(one.inward_so_far()))
            })
            .product()
    }

    /// Sets the reception that Hellos give each link: as it will be for the time that a Hello `lasts`,
    /// or else as it has been.
    pub fn rate_links(&mut self, lasts: Option<Duration>) {
        let rate = |(link, neighbor)| {
            let estimate = self.neighbors.estimate_of(neighbor, self.now);
            let foreseen = lasts.map(|lasts| estimate.foreseen(self.now + lasts));
            (link, foreseen.unwrap_or_else(|| estimate.inward_so_far()))
        };
        for (link, share) in Vec::from_iter(self.neighbors.iter().map(rate)) {
            if let Some(neighbor) = self.neighbors.get_mut(link) {
                neighbor.told.0 = LinkState::reception_of(share);
            }
        }
    }

    /// The dB that a link should have to spare. Where nothing moves it needs none.
    fn safe_margin(&self) -> f64 {
        let drift = self.neighbors.radio.drift.unwrap_or(0.0);
        (drift * USUAL_LIFE.as_secs_f64()).min(SAFE_MARGIN)
    }

    fn margin(&self, link: Estimate<'_>) -> Option<f64> {
        link.margin(self.now + self.settings.adaptive.horizon)
    }

    /// The dB by which the link's signal will shortly be too weak to be safe.
    pub fn shortfall(&self, link: Estimate<'_>) -> f64 {
        (self.margin(link)).map_or(0.0, |margin| (self.safe_margin() - margin).max(0.0))
    }

    /// Whether the link's signal is about to fall out of range.
    pub fn is_failing(&self, link: Link) -> bool {
        let margin = self.estimate(link).and_then(|link| self.margin(link));
        margin.is_some_and(|margin| margin < FAILING_PART * self.safe_margin())
    }

    /// The dB by which the link's signal will shortly be over the end of the range.
    pub fn rate_margin(&self, link: Estimate<'_>) -> Option<f64> {
        Some(self.margin(link)? + self.neighbors.radio.unheard_range())
    }

    /// Whether the link's interface is no radio, though another of this node's is one.
    pub fn is_wired(&self, link: Link) -> bool {
        let is_radio = |id| {
            self.interfaces.get(id).is_some_and(|one| one.is_wireless)
                || self.has_readings.contains(*id)
        };
        self.interfaces.len() > 1
            && !is_radio(&link.interface)
            && self.interfaces.keys().any(is_radio)
    }
}
