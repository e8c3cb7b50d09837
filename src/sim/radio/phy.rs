//! Timing and rates of the OFDM and DSSS physical layers (IEEE 802.11-2020 clauses 17 and 16).

use super::from_db;
use crate::protocol::BitRate;
use crate::sim::scenario::{PhyName, RadioKeys};
use crate::sim::{MICROSECOND, Nanos, SECOND};

/// The MAC header, LLC/SNAP header and checksum around an IP packet.
pub const FRAME_OVERHEAD: usize = 24 + 8 + 4;
pub const ACK_BYTES: usize = 14;

/// Kb/s, the signal to noise that it needs in dB, and whether acknowledgements may use the rate.
/// Only the differences count.
///
/// At these, a tenth of 1458-byte frames is lost in Patidar and others, "Link-to-System Mapping for
/// ns-3 Wi-Fi OFDM Error Models". The slowest rates would do with less than the 4 dB of the preamble.
const OFDM_RATES: &[(u64, f64, bool)] = &[
    (6_000, 4.0, true),
    (9_000, 4.0, false),
    (12_000, 4.0, true),
    (18_000, 6.4, false),
    (24_000, 9.7, true),
    (36_000, 12.8, false),
    (48_000, 17.0, false),
    (54_000, 18.3, false),
];
/// The same, with the least signals of a typical card in dBm.
const DSSS_RATES: &[(u64, f64, bool)] = &[
    (1_000, -94.0, true),
    (2_000, -91.0, true),
    (5_500, -87.0, false),
    (11_000, -82.0, false),
];

#[derive(Debug, Clone, Copy)]
pub struct Rate {
    pub bits: BitRate,
    /// The least ratio of signal to noise and interference.
    pub needs: f64,
    is_basic: bool,
}

pub struct Phy {
    pub slot: Nanos,
    pub sifs: Nanos,
    pub difs: Nanos,
    /// Replaces DIFS after a frame that could not be decoded.
    pub eifs: Nanos,
    /// How long a frame is on the air before others sense it.
    pub cca: Nanos,
    pub min_window: u32,
    pub max_window: u32,
    is_ofdm: bool,
    /// From the broadcast rate up.
    pub rates: Vec<Rate>,
}

impl Phy {
    pub fn new(keys: &RadioKeys) -> Self {
        let (is_ofdm, table, base) = match keys.phy {
            // Only ns-3 has 802.11n. Its broadcasts are those of 802.11a.
            PhyName::A6 | PhyName::N6 => (true, OFDM_RATES, 0),
            PhyName::B1 => (false, DSSS_RATES, 0),
            PhyName::B2 => (false, DSSS_RATES, 1),
        };
        let (micros, min_window) = if is_ofdm {
            ([9, 16, 4], 15)
        } else {
            ([20, 10, 15], 31)
        };
        let [slot, sifs, cca] = micros.map(|time| time * MICROSECOND);
        let rate = |&(kilobits, signal, is_basic): &(u64, f64, bool)| Rate {
            bits: BitRate::kbps(kilobits),
            needs: from_db(keys.capture() + signal - table[base].1),
            is_basic,
        };
        let difs = sifs + 2 * slot;
        let mut phy = Self {
            slot,
            sifs,
            difs,
            eifs: 0,
            cca,
            min_window,
            max_window: 1023,
            is_ofdm,
            rates: table[base..].iter().map(rate).collect(),
        };
        phy.eifs = sifs + phy.airtime(ACK_BYTES, rate(&table[0])) + difs;
        phy
    }

    pub fn broadcast_rate(&self) -> Rate {
        self.rates[0]
    }

    /// A rate that a scenario gives a node. It carries as far as the broadcast rate.
    pub fn fixed_rate(&self, bits: BitRate) -> Rate {
        Rate {
            bits,
            ..self.rates[0]
        }
    }

    /// The fastest basic rate that is no faster, and no harder to receive, than the frame it answers.
    pub fn ack_rate(&self, data: Rate) -> Rate {
        let suits =
            |rate: &&Rate| rate.is_basic && rate.bits <= data.bits && rate.needs <= data.needs;
        *self.rates.iter().rfind(suits).unwrap_or(&self.rates[0])
    }

    /// Preamble included.
    pub fn airtime(&self, bytes: usize, rate: Rate) -> Nanos {
        let time_for = |bits: u64| (bits * SECOND).div_ceil(rate.bits.0);
        let bits = 8 * bytes as u64;
        if self.is_ofdm {
            // 16 service bits and 6 tail bits, in whole symbols.
            20 * MICROSECOND + time_for(16 + bits + 6).next_multiple_of(4 * MICROSECOND)
        } else {
            192 * MICROSECOND + time_for(bits).next_multiple_of(MICROSECOND)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_the_standards() {
        let of = |phy| {
            Phy::new(&RadioKeys {
                phy,
                ..RadioKeys::default()
            })
        };
        let (a, b) = (of(PhyName::A6), of(PhyName::B2));
        assert_eq!(
            [a.difs, a.eifs, b.difs, b.eifs],
            [34_000, 94_000, 50_000, 364_000]
        );
        assert_eq!(a.airtime(576, a.broadcast_rate()), 792_000);
        assert_eq!(b.airtime(576, b.broadcast_rate()), 2_496_000);
        let fastest = a.rates[7];
        assert_eq!(a.airtime(1536, fastest), 248_000);
        assert_eq!(a.airtime(ACK_BYTES, a.ack_rate(fastest)), 28_000);
    }
}
