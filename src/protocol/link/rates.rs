//! The rate at which a link will carry unicast frames, in Mb/s.
//!
//! A driver tells that only for a link in use. For the others it is estimated from the signal, by
//! 802.11a's rates and by what the links in use have shown of how much faster this radio is.

/// 802.11a's rates, by the dB over the edge of range that they need with 3 dB to spare
/// (IEEE 802.11-2020 table 17-18).
const RATES: [(f64, f64); 8] = [
    (3.0, 6.0),
    (4.0, 9.0),
    (6.0, 12.0),
    (8.0, 18.0),
    (11.0, 24.0),
    (15.0, 36.0),
    (19.0, 48.0),
    (20.0, 54.0),
];
pub const SLOWEST_OFDM: f64 = RATES[0].1;
pub const FASTEST_OFDM: f64 = RATES[RATES.len() - 1].1;
const DSSS_RATES: [f64; 4] = [1.0, 2.0, 5.5, FASTEST_DSSS];
pub const FASTEST_DSSS: f64 = 11.0;
/// The weight of one reading in `speedup`. A reading is of one frame, which may have been a trial.
const GAIN: f64 = 0.1;

fn by_802_11a(margin: f64) -> f64 {
    let faster = RATES.partition_point(|(needs, _)| *needs <= margin);
    match (
        RATES[faster.saturating_sub(1)],
        RATES.get(faster).filter(|_| faster > 0),
    ) {
        ((from, slow), Some((to, fast))) => slow + (fast - slow) * (margin - from) / (to - from),
        ((_, rate), None) => rate,
    }
}

/// What this node's links have shown of its radio.
#[derive(Debug, Default)]
pub struct Rates {
    /// The mean logarithm of a link's rate over what 802.11a would reach with its signal.
    log_speedup: Option<f64>,
    fastest: f64,
    /// It has used a rate that came with 802.11n or later.
    pub is_modern: bool,
}

impl Rates {
    /// A link whose signal is `margin` dB over the edge of range has been read to run at `rate`.
    pub fn note(&mut self, rate: f64, margin: Option<f64>) {
        self.fastest = self.fastest.max(rate);
        self.is_modern |= !DSSS_RATES.contains(&rate) && RATES.iter().all(|one| one.1 != rate);
        if let Some(margin) = margin.filter(|_| rate > 0.0) {
            let new = (rate / by_802_11a(margin)).ln();
            let mean = self.log_speedup.get_or_insert(new);
            *mean += GAIN * (new - *mean);
        }
    }

    /// How many times as fast as 802.11a the links are. A slow link is known by its own rate.
    pub fn speedup(&self) -> f64 {
        let learned = self.log_speedup.filter(|_| self.is_modern);
        learned.map_or(1.0, f64::exp).max(1.0)
    }

    /// Of a link with this `margin`, if its rate was `read` and broadcasts go at `base`.
    pub fn expected(&self, margin: Option<f64>, read: Option<f64>, base: f64) -> f64 {
        let has_ofdm = base >= SLOWEST_OFDM || self.fastest > FASTEST_DSSS;
        let hoped = (margin.filter(|_| has_ofdm)).map(|margin| {
            (by_802_11a(margin) * self.speedup()).min(self.fastest.max(FASTEST_OFDM))
        });
        match (hoped, read) {
            // Rate control may not have got far on this link.
            (Some(hoped), Some(read)) if read <= base => (hoped * read).sqrt(),
            (Some(hoped), Some(read)) => hoped.min(read),
            (hoped, read) => hoped.or(read).unwrap_or(base),
        }
        .max(base)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(rate: f64, margin: f64) -> Rates {
        let mut rates = Rates::default();
        rates.note(rate, Some(margin));
        rates
    }

    #[test]
    fn a_radio_of_802_11a_is_expected_to_do_what_the_standard_says() {
        let rates = after(54.0, 11.0);
        assert_eq!(rates.expected(Some(11.0), None, 6.0), 24.0);
        assert_eq!(rates.expected(Some(40.0), Some(36.0), 6.0), 36.0);
        assert_eq!(after(11.0, 30.0).expected(Some(30.0), None, 1.0), 1.0);
    }

    #[test]
    fn one_fast_link_shows_what_the_idle_ones_will_do() {
        // Two streams in 40 MHz, with broadcasts at the 1 Mb/s that a card starts with.
        let rates = after(270.0, 25.0);
        let expected = |margin, read| rates.expected(Some(margin), read, 1.0).round();
        assert_eq!(expected(25.0, Some(270.0)), 270.0);
        assert_eq!(expected(11.0, None), 120.0);
        assert_eq!(expected(11.0, Some(13.5)), 14.0);
    }
}
