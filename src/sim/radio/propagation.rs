//! How strong one node's frames are at another.
//!
//! Powers are ratios to the noise floor, which lies `capture` dB under `sensitivity`. Each model is
//! scaled so that the mean signal at `range` is `sensitivity`.

use std::f64::consts::FRAC_PI_2;

use rand::RngExt;

use super::flaws::Flaws;
use super::from_db;
use super::measured::MeasuredLinks;
use crate::protocol::Dbm;
use crate::sim::mobility::{Grid, Motion, distance_squared};
use crate::sim::random::{Keyed, Purpose, stream};
use crate::sim::scenario::{Model, RadioKeys, Setup};
use crate::sim::{Nanos, NodeId, nanos};

/// Every frame within a disk is this strong: two spoil each other, whatever their levels.
const DISK_POWER: f64 = 1e9;
/// Shadowing of more standard deviations than this, and fading of more dB, bring no further node in.
const SHADOWING_REACH: f64 = 3.0;
const FADING_REACH: f64 = 7.0;

/// One frame at one node.
#[derive(Debug, Clone, Copy)]
pub struct Signal {
    pub node: NodeId,
    /// Decides reception and interference.
    pub power: f64,
    /// What a driver would measure, and what a faster rate needs more of. It differs from `power` in
    /// the disk model, and under interference.
    pub level: f64,
    pub is_sensed: bool,
    /// A table's link loses it, even if nothing else is on the air.
    pub is_lost: bool,
}

pub struct Channel<'a> {
    pub motion: Motion<'a>,
    /// If there are any, they decide who hears whom, and the nodes' places do not.
    pub measured: Option<MeasuredLinks<'a>>,
    flaws: Flaws,
    grid: Grid,
    loss: Loss<'a>,
    /// Frames carry no further.
    reach: f64,
    /// The least power that makes the medium busy.
    sensed: f64,
}

struct Loss<'a> {
    keys: &'a RadioKeys,
    /// The mean power at `range`.
    edge: f64,
    random: Keyed,
}

impl<'a> Channel<'a> {
    pub fn new(setup: &'a Setup, seed: u64) -> Self {
        let keys = &setup.scenario.radio;
        let loss = Loss {
            keys,
            edge: from_db(keys.capture()),
            random: Keyed(stream(seed, Purpose::Channel, 0).random()),
        };
        let sensed = loss.mean(keys.sense_range.unwrap_or(keys.range).powi(2));
        let reach = loss.reach(sensed.min(1.0));
        Self {
            motion: Motion::new(&setup.layout, seed),
            measured: (setup.links.as_ref()).map(|table| MeasuredLinks::new(table, keys, seed)),
            flaws: Flaws::new(keys, setup.layout.nodes(), seed),
            grid: Grid::new(setup.layout.nodes(), reach),
            loss,
            reach,
            sensed,
        }
    }

    /// Adds every node at which a frame from `sender` is sensed, or is above the noise.
    pub fn spread(&mut self, sender: NodeId, now: Nanos, signals: &mut Vec<Signal>) {
        if let Some(links) = &self.measured {
            return signals.extend(links.receivers(sender).map(|node| Signal {
                node,
                power: DISK_POWER,
                level: DISK_POWER,
                is_sensed: true,
                is_lost: false,
            }));
        }
        let here = self.motion.position(sender, now);
        for &node in self.grid.near(sender, &mut self.motion, now) {
            let node = node as NodeId;
            let squared = distance_squared(here, self.motion.position(node, now));
            if squared > self.reach * self.reach {
                continue;
            }
            let mut level = self.loss.mean(squared);
            let power = match self.loss.keys.model {
                Model::Disk => DISK_POWER,
                Model::TwoRay => level,
                Model::Shadowing => {
                    level *= self.loss.shadowing(sender, node, &mut self.motion, now);
                    level *= self.loss.fading(sender, node, now);
                    level
                }
            };
            let is_sensed = power >= self.sensed;
            if is_sensed || power >= 1.0 {
                signals.push(Signal {
                    node,
                    power: power / self.flaws.floor(node, now),
                    level,
                    is_sensed,
                    is_lost: false,
                });
            }
        }
    }

    /// What the driver of `node` tells of a frame that came from `sender` at this level.
    pub fn reading(&self, sender: NodeId, node: NodeId, level: f64, now: Nanos) -> Option<Dbm> {
        let dbm = match &self.measured {
            Some(links) => links.signal_dbm(sender, node, now)?,
            None => self.exact_dbm(level),
        };
        Some(Dbm((dbm + self.flaws.error(node)).round().min(-1.0) as i8))
    }

    pub fn exact_dbm(&self, level: f64) -> f64 {
        self.noise_dbm() + 10.0 * level.log10()
    }

    pub fn level_of(&self, dbm: f64) -> f64 {
        from_db(dbm - self.noise_dbm())
    }

    /// The weakest signal that makes the medium busy.
    pub fn sensed_dbm(&self) -> f64 {
        self.exact_dbm(self.sensed)
    }

    fn noise_dbm(&self) -> f64 {
        self.loss.keys.sensitivity - self.loss.keys.capture()
    }
}

impl Loss<'_> {
    /// Takes the square of the distance.
    fn mean(&self, squared: f64) -> f64 {
        let (squared, range) = (squared.max(1.0), self.keys.range.powi(2));
        if self.keys.model == Model::Shadowing {
            return self.edge * (range / squared).powf(self.keys.exponent / 2.0);
        }
        let two_ray = |squared: f64| squared * squared.max(self.keys.crossover.powi(2));
        self.edge * (two_ray(range) / two_ray(squared))
    }

    /// The distance beyond which a frame is weaker than `floor`.
    fn reach(&self, floor: f64) -> f64 {
        let keys = self.keys;
        match keys.model {
            Model::Disk => keys.range,
            Model::TwoRay => {
                let loss =
                    (keys.range * keys.range.max(keys.crossover)).powi(2) * self.edge / floor;
                loss.powf(0.25).min(loss.sqrt() / keys.crossover)
            }
            Model::Shadowing => {
                let fading = if keys.nakagami_m > 0 {
                    FADING_REACH
                } else {
                    0.0
                };
                let luck = from_db(SHADOWING_REACH * keys.shadowing + fading);
                keys.range * (luck * self.edge / floor).powf(1.0 / keys.exponent)
            }
        }
    }

    fn link(&self, a: NodeId, b: NodeId) -> Keyed {
        self.random.with((a.min(b) as u64) << 32 | a.max(b) as u64)
    }

    /// Log-normal, the same both ways, and changing smoothly as the ends travel.
    fn shadowing(&self, a: NodeId, b: NodeId, motion: &mut Motion<'_>, now: Nanos) -> f64 {
        let travelled = motion.travelled(a, now) + motion.travelled(b, now);
        let steps = travelled / self.keys.shadowing_distance;
        let link = self.link(a, b).with(0);
        let draw = |step: u64| link.with(steps as u64 + step).normal();
        // Weights whose squares sum to 1 keep the variance between two draws.
        let (next, last) = (steps.fract() * FRAC_PI_2).sin_cos();
        from_db(self.keys.shadowing * (last * draw(0) + next * draw(1)))
    }

    /// Nakagami block fading: the mean of m exponential powers, new in each coherence time.
    fn fading(&self, a: NodeId, b: NodeId, now: Nanos) -> f64 {
        let m = self.keys.nakagami_m;
        if m == 0 {
            return 1.0;
        }
        let block = (self.link(a, b).with(1)).with(now / nanos(self.keys.coherence_time));
        let product: f64 = (0..m)
            .map(|path| block.with(path.into()).uniform())
            .product();
        -product.ln() / f64::from(m)
    }
}
