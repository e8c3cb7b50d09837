//! The run's randomness, split by purpose, so that every variant meets the same nodes, paths and
//! members under one seed.

use std::f64::consts::TAU;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

pub type Random = ChaCha8Rng;

#[derive(Clone, Copy)]
pub enum Purpose {
    Motion,
    Members,
    BitRate,
    Battery,
    Host,
    Channel,
    Contention,
    Links,
    SignalError,
    Interference,
    InterferenceSpells,
}

pub fn stream(seed: u64, purpose: Purpose, index: usize) -> Random {
    let mut random = Random::seed_from_u64(seed);
    random.set_stream((purpose as u64) << 32 | index as u64);
    random
}

/// Random numbers that are a function of a key (SplitMix64), for what must read the same from both
/// ends of a link without being stored for every pair of nodes.
#[derive(Clone, Copy)]
pub struct Keyed(pub u64);

impl Keyed {
    pub fn with(self, key: u64) -> Self {
        let z = (self.0 ^ key).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(z ^ z >> 31)
    }

    /// In (0, 1].
    pub fn uniform(self) -> f64 {
        ((self.0 >> 11) + 1) as f64 / (1u64 << 53) as f64
    }

    /// With mean 0 and variance 1 (Box and Muller).
    pub fn normal(self) -> f64 {
        (-2.0 * self.uniform().ln()).sqrt() * (TAU * self.with(1).uniform()).cos()
    }
}
