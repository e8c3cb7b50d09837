//! The Wi-Fi drivers whose readings cannot be taken as they come.

use std::fs;
use std::path::Path;

use super::nl80211::Station;
use super::setup::Mode;
use crate::protocol::BitRate;

/// Morse Micro's driver reports channels of 1 to 8 MHz as ones of 20 to 160.
const HALOW_WIDENING: u64 = 20;
/// Where ath10k's firmware tells no rate, mac80211 gives the first of the band: this, or less at 2.4 GHz.
const FIRST_OF_BAND: BitRate = BitRate::kbps(6000);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Driver {
    /// `brcmfmac`, as in a Raspberry Pi.
    Broadcom,
    /// Morse Micro's, for 802.11ah.
    HaLow,
    Ath10k,
    Other,
}

impl Driver {
    pub fn of(interface: &str) -> Self {
        let link = Path::new("/sys/class/net").join(interface);
        let path = fs::read_link(link.join("device/driver")).unwrap_or_default();
        Self::named(&path.file_name().unwrap_or_default().to_string_lossy())
    }

    fn named(name: &str) -> Self {
        match name {
            "brcmfmac" => Self::Broadcom,
            _ if name.starts_with("morse") => Self::HaLow,
            _ if name.starts_with("ath10k") => Self::Ath10k,
            _ => Self::Other,
        }
    }

    /// In an IBSS, Broadcom's gives every station the same signal and rate: those of the interface.
    pub fn tells_stations_apart(self, mode: Mode) -> bool {
        (self, mode) != (Self::Broadcom, Mode::Ibss)
    }

    /// Broadcom's leaves it to the firmware, whatever `mcast-rate` the join names.
    pub fn sets_multicast_rate(self) -> bool {
        self != Self::Broadcom
    }

    /// mac80211 saves power only as a client, though it reports the setting in every mode.
    pub fn may_save_power(self, mode: Mode) -> bool {
        mode == Mode::Client || self == Self::Broadcom
    }

    /// Broadcom's surveys by tuning the radio to each channel in turn.
    pub(super) fn may_survey(self) -> bool {
        self != Self::Broadcom
    }

    pub(super) fn true_rate(self, station: &Station) -> Option<BitRate> {
        let factor = if self == Self::HaLow {
            HALOW_WIDENING
        } else {
            1
        };
        let is_told = |rate: &BitRate| self != Self::Ath10k || *rate > FIRST_OF_BAND;
        station
            .bit_rate
            .filter(is_told)
            .map(|rate| BitRate(rate.0 / factor))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_driver_is_trusted_as_far_as_its_source_warrants() {
        let station = Station {
            bit_rate: Some(BitRate::kbps(65_000)),
            ..Station::default()
        };
        for (name, in_ibss, surveys, kilobits) in [
            ("brcmfmac", false, false, 65_000),
            ("morse_sdio", true, true, 3250),
            ("morse_spi", true, true, 3250),
            ("ath9k", true, true, 65_000),
            ("ath10k_pci", true, true, 65_000),
        ] {
            let driver = Driver::named(name);
            assert_eq!(driver.tells_stations_apart(Mode::Ibss), in_ibss, "{name}");
            assert_eq!(driver.may_survey(), surveys, "{name}");
            assert_eq!(driver.true_rate(&station), Some(BitRate::kbps(kilobits)));
        }
        let untold = Station {
            bit_rate: Some(FIRST_OF_BAND),
            ..Station::default()
        };
        assert_eq!(Driver::named("ath10k_pci").true_rate(&untold), None);
        assert_eq!(
            Driver::named("ath9k").true_rate(&untold),
            Some(FIRST_OF_BAND)
        );
    }
}
