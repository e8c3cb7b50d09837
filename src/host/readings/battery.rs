//! Charge from the kernel's power_supply class (Documentation/ABI/testing/sysfs-class-power).

use std::fs;
use std::path::{Path, PathBuf};

/// The share of charge left, or 1 on mains. `None` if nothing under `root` powers this machine.
pub(super) fn read(root: &Path) -> Option<f64> {
    let supplies = fs::read_dir(root)
        .ok()?
        .flatten()
        .map(|entry| Supply(entry.path()));
    let (batteries, chargers): (Vec<_>, Vec<_>) = supplies
        .filter(Supply::powers_the_system)
        .partition(Supply::is_battery);
    // A weak charger or a solar panel can be online while the battery drains.
    let draining = batteries
        .iter()
        .any(|battery| battery.is("status", "Discharging"));
    if !draining && chargers.iter().any(Supply::is_online) {
        return Some(1.0);
    }
    let levels = batteries
        .iter()
        .filter_map(|battery| Some((battery.level()?, battery.size())));
    let levels: Vec<_> = levels.collect();
    let all_sized = levels.iter().all(|(_, size)| size.is_some());
    let (mut left, mut full) = (0.0, 0.0);
    for (level, size) in levels {
        let weight = size.filter(|_| all_sized).unwrap_or(1.0);
        left += level.clamp(0.0, 1.0) * weight;
        full += weight;
    }
    (full > 0.0).then(|| left / full)
}

struct Supply(PathBuf);

impl Supply {
    /// Drivers list attributes that then fail to read, so any may be missing.
    fn text(&self, attribute: &str) -> Option<String> {
        Some(
            fs::read_to_string(self.0.join(attribute))
                .ok()?
                .trim()
                .to_owned(),
        )
    }

    fn number(&self, attribute: &str) -> Option<f64> {
        let number = self.text(attribute)?.parse().ok();
        number.filter(|number| (0.0..f64::INFINITY).contains(number))
    }

    fn first_positive(&self, attributes: &[&str]) -> Option<f64> {
        attributes
            .iter()
            .find_map(|name| self.number(name).filter(|&number| number > 0.0))
    }

    fn is(&self, attribute: &str, value: &str) -> bool {
        self.text(attribute).is_some_and(|text| text == value)
    }

    /// Not a mouse's or a headset's, and not an empty bay.
    fn powers_the_system(&self) -> bool {
        !self.is("scope", "Device") && !self.is("present", "0")
    }

    fn is_battery(&self) -> bool {
        self.is("type", "Battery") || self.is("type", "UPS")
    }

    /// 1 is a fixed supply, and 2 a programmable one.
    fn is_online(&self) -> bool {
        self.first_positive(&["online"]).is_some()
    }

    fn energy_full(&self) -> Option<f64> {
        self.first_positive(&["energy_full", "energy_full_design"])
    }

    fn charge_full(&self) -> Option<f64> {
        self.first_positive(&["charge_full", "charge_full_design"])
    }

    fn level(&self) -> Option<f64> {
        let by_energy = || Some(self.number("energy_now")? / self.energy_full()?);
        let by_charge = || Some(self.number("charge_now")? / self.charge_full()?);
        let by_word = || match self.text("capacity_level")?.as_str() {
            "Critical" => Some(0.05),
            "Low" => Some(0.2),
            "Normal" => Some(0.55),
            "High" => Some(0.8),
            "Full" => Some(1.0),
            _ => None,
        };
        let by_capacity = self.number("capacity").map(|percent| percent / 100.0);
        by_capacity
            .or_else(by_energy)
            .or_else(by_charge)
            .or_else(by_word)
    }

    /// In µWh. Charge is in µAh, and voltage in µV.
    fn size(&self) -> Option<f64> {
        let voltage = || self.first_positive(&["voltage_min_design", "voltage_now"]);
        self.energy_full()
            .or_else(|| Some(self.charge_full()? * voltage()? / 1e6))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUSE: &str = "type=Battery scope=Device capacity=5 online=1 status=Discharging";

    /// The percentage on a machine with these supplies, each a list of its files.
    fn percent(supplies: &[&str]) -> Option<u32> {
        let root = tempfile::tempdir().unwrap();
        for (number, files) in supplies.iter().enumerate() {
            let folder = root.path().join(number.to_string());
            fs::create_dir(&folder).unwrap();
            for (name, value) in files.split(' ').filter_map(|file| file.split_once('=')) {
                fs::write(folder.join(name), format!("{value}\n")).unwrap();
            }
        }
        read(root.path()).map(|share| (share * 100.0).round() as u32)
    }

    #[test]
    fn a_battery_is_read_from_whichever_files_it_has() {
        for (files, expected) in [
            ("capacity=42", Some(42)),
            (
                "energy_now=10 energy_full=40 energy_full_design=50",
                Some(25),
            ),
            (
                "charge_now=30 charge_full=0 charge_full_design=40",
                Some(75),
            ),
            ("energy_now=45 energy_full=40", Some(100)),
            ("capacity=-1 capacity_level=Low", Some(20)),
            ("capacity=n/a energy_now=5 energy_full=0", None),
            ("capacity=0 present=0", None),
        ] {
            assert_eq!(
                percent(&[&format!("type=Battery {files}")]),
                expected,
                "{files}"
            );
        }
    }

    #[test]
    fn batteries_count_by_their_size() {
        let big = "type=Battery energy_now=60000000 energy_full=60000000";
        let small = "type=Battery charge_now=0 charge_full=2000000 voltage_min_design=10000000";
        assert_eq!(percent(&[big, small]), Some(75));
        assert_eq!(percent(&[big, "type=Battery capacity=20"]), Some(60));
    }

    #[test]
    fn mains_reads_full_unless_the_battery_drains() {
        let (mains, low) = ("type=Mains online=1", "type=Battery capacity=10");
        assert_eq!(percent(&[mains]), Some(100));
        assert_eq!(
            percent(&["type=USB online=2", &format!("{low} status=Charging")]),
            Some(100)
        );
        assert_eq!(
            percent(&[mains, &format!("{low} status=Discharging")]),
            Some(10)
        );
        assert_eq!(percent(&["type=Mains online=0", low]), Some(10));
    }

    #[test]
    fn a_mouse_does_not_count() {
        assert_eq!(percent(&[MOUSE]), None);
        assert_eq!(percent(&[MOUSE, "type=Mains online=1"]), Some(100));
        assert_eq!(percent(&[MOUSE, "type=Battery capacity=80"]), Some(80));
    }
}
