//! The state of the channel round a node, and the tactics that the simulator found best in each.

use std::time::Duration;

use super::cheapest::USUAL_PACKET;
use crate::protocol::mesh::Context;
use crate::protocol::neighbors::{Channel, broadcast_airtime};

/// How the mechanisms that price links behave.
pub struct Tactics {
    /// How many broadcasts' worth of airtime a relay may spend on unicast frames, for their retries.
    pub unicast_budget: f64,
    /// The present upstream's price is multiplied by this.
    pub loyalty: f64,
    /// What each hop from the source adds to a price.
    pub hop_price: f64,
    /// A flow is silent after this many of its usual gaps.
    pub patience: f64,
    /// `target-loss` is multiplied by this.
    pub tolerance: f64,
}

/// Retries are cheap, and mend the few collisions that there are.
const QUIET: Tactics = Tactics {
    unicast_budget: 2.5,
    loyalty: 0.85,
    hop_price: 0.02,
    patience: 2.5,
    tolerance: 1.0,
};
/// Retries and helpers would fill the channel, and collide in turn.
const BUSY: Tactics = Tactics {
    unicast_budget: 0.8,
    tolerance: 5.0,
    ..QUIET
};
/// A broadcast that several neighbours may catch beats retries to one. Every reading is noisy, and
/// a node expects less loss than it gets, since the relays that it hears miss packets too.
const FADING: Tactics = Tactics {
    unicast_budget: 0.5,
    loyalty: 0.7,
    hop_price: 0.07,
    patience: 5.0,
    tolerance: 0.16,
};

impl Context<'_> {
    pub fn is_fading(&self) -> bool {
        self.node.neighbors.channel() == Channel::Fading
    }

    pub fn is_busy(&self) -> bool {
        self.node.load.busy(self.node.now) > self.node.settings.adaptive.busy_share
    }

    /// Answers come later on a slow or busy channel, and retries would only add to its load.
    pub fn ack_timeout(&self) -> Duration {
        let timeout = self.node.settings.ack_timeout;
        if !self.keeps_branches() {
            return timeout;
        }
        let slowness = broadcast_airtime(self.node, USUAL_PACKET) / 800.0
            + 4.0
                * (self.node.load.busy(self.node.now) - self.node.settings.adaptive.busy_share)
                    .max(0.0);
        timeout.mul_f64(slowness.clamp(1.0, 4.0))
    }

    pub fn tactics(&self) -> &'static Tactics {
        if self.is_fading() {
            &FADING
        } else if self.is_busy() {
            &BUSY
        } else {
            &QUIET
        }
    }
}
