//! What one radio senses and decodes of the frames on the air around it.
//!
//! It follows a frame whose preamble stands clear of noise and interference, and decodes it if the
//! frame stays as clear as its rate needs to the end. It hears nothing while it sends.

use super::{Phy, Rate, Signal};
use crate::sim::{Nanos, NodeId};

#[derive(Default)]
pub struct Receiver {
    /// The sum over `frames`, as a ratio to the noise.
    power: f64,
    frames: u32,
    sensed: u32,
    is_sending: bool,
    followed: Option<Followed>,
}

struct Followed {
    sender: NodeId,
    since: Nanos,
    power: f64,
    needs: f64,
    is_intact: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reception {
    Decoded,
    /// Followed from its start, but with a bad checksum.
    Garbled,
    Missed,
}

impl Receiver {
    pub fn is_busy(&self) -> bool {
        self.is_sending || self.sensed > 0
    }

    pub fn set_sending(&mut self, is_sending: bool) {
        self.is_sending = is_sending;
        self.followed = None;
    }

    pub fn begin(&mut self, sender: NodeId, signal: &Signal, rate: Rate, phy: &Phy, now: Nanos) {
        self.power += signal.power;
        self.frames += 1;
        self.sensed += u32::from(signal.is_sensed);
        if self.is_sending {
            return;
        }
        let total = self.power;
        let clears = |power: f64, needs: f64| power >= needs * (1.0 + (total - power));
        let preamble_needs = phy.broadcast_rate().needs;
        if clears(signal.power, preamble_needs) {
            self.followed = Some(Followed {
                sender,
                since: now,
                power: signal.power,
                needs: rate.needs,
                is_intact: clears(signal.power, rate.needs)
                    && (rate.needs <= preamble_needs || signal.level >= rate.needs),
            });
        } else if let Some(frame) = &mut self.followed {
            frame.is_intact &= clears(frame.power, frame.needs);
            if now <= frame.since + phy.cca && !clears(frame.power, preamble_needs) {
                self.followed = None;
            }
        }
    }

    pub fn end(&mut self, sender: NodeId, signal: &Signal) -> Reception {
        self.frames -= 1;
        self.sensed -= u32::from(signal.is_sensed);
        self.power -= signal.power;
        if self.frames == 0 {
            // Rounding must not build up.
            self.power = 0.0;
        }
        match self.followed.take_if(|frame| frame.sender == sender) {
            Some(frame) if frame.is_intact => Reception::Decoded,
            Some(_) => Reception::Garbled,
            None => Reception::Missed,
        }
    }
}
