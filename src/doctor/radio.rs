//! A radio's mode, power saving, multicast rate, 802.11s parameters and driver.

use super::{Findings, Level};
use crate::host::readings::{Driver, MeshSetup, Mode, Setup};
use crate::protocol::BitRate;

/// The kernel's default for `mesh_max_peer_links`, and the most that it takes.
const DEFAULT_PEERS: u32 = 32;
const MOST_PEERS: u32 = 255;
/// In seconds. Peers that are kept for longer pile up while nodes move.
const LONGEST_PEER_TIMEOUT: u32 = 120;
/// Under this frequency in MHz, a card's lowest rate is 1 Mb/s. Above it, it is 6.
const END_OF_LOW_BAND: u32 = 2500;

pub fn check(name: &str, setup: &Setup, driver: Driver, rate: BitRate, findings: &mut Findings) {
    let cure = "join an IBSS or an 802.11s mesh, as deployment.md shows";
    let (fault, unusual) = (Level::Fault, Level::Warning);
    match setup.mode {
        Mode::Ibss => findings.ok("radio-mode", "The radio is in IBSS mode."),
        Mode::MeshPoint => findings.ok("radio-mode", "The radio is in 802.11s mode."),
        Mode::Client => findings.add(
            fault,
            "radio-mode",
            "The radio is a client, and hears only an access point.",
            cure,
        ),
        Mode::AccessPoint => findings.add(
            fault,
            "radio-mode",
            "The radio is an access point, which suits the role \"lan\".",
            cure,
        ),
        Mode::Other => findings.add(
            unusual,
            "radio-mode",
            "The radio is in neither IBSS nor 802.11s mode.",
            cure,
        ),
    }
    if let Some(mesh) = &setup.mesh {
        check_mesh(name, mesh, findings);
    }
    if setup.is_legacy && driver != Driver::HaLow {
        let text = "The radio has joined with no channel width, so unicast frames get none of the rates of 802.11n.";
        findings.add(
            Level::Note,
            "channel-width",
            text,
            "join with `HT20` after the frequency, if the card has it",
        );
    }
    check_power(name, setup, driver, findings);
    check_rate(setup, driver, rate, findings);
    check_driver(driver, setup.mode, findings);
}

fn check_mesh(name: &str, mesh: &MeshSetup, findings: &mut Findings) {
    let set = |parameter: &str| format!("run `iw dev {name} set mesh_param {parameter}`");
    if mesh.forwards {
        let text = "802.11s itself floods every multicast frame, so the daemon can save nothing.";
        findings.add(Level::Fault, "mesh-forwarding", text, set("mesh_fwding=0"));
    } else {
        findings.ok("mesh-forwarding", "802.11s forwards nothing.");
    }
    if mesh.seeks_paths {
        let text = "A unicast frame to a neighbour first waits for 802.11s to find a path.";
        findings.add(Level::Warning, "mesh-paths", text, set("mesh_nolearn=1"));
    }
    let (peers, most) = (mesh.peers, mesh.max_peers);
    let text =
        format!("802.11s knows {peers} stations, and drops the data of any beyond {most} peers.");
    let cure = set(&format!("mesh_max_peer_links={MOST_PEERS}"));
    if peers >= most as usize {
        findings.add(Level::Fault, "mesh-peers", text, cure);
    } else if most <= DEFAULT_PEERS {
        findings.add(Level::Warning, "mesh-peers", text, cure);
    } else {
        findings.ok("mesh-peers", format!("802.11s has room for {most} peers."));
    }
    if (mesh.peer_timeout).is_some_and(|seconds| !(1..=LONGEST_PEER_TIMEOUT).contains(&seconds)) {
        let text = "Peers that have moved away keep their places for many minutes.";
        findings.add(
            Level::Warning,
            "mesh-peers",
            text,
            set("mesh_plink_timeout=30"),
        );
    }
}

fn check_power(name: &str, setup: &Setup, driver: Driver, findings: &mut Findings) {
    let text = "The radio saves power, so it may miss or delay frames.";
    if setup.mesh.as_ref().is_some_and(|mesh| mesh.sleeps) {
        let cure = format!("run `iw dev {name} set mesh_param mesh_power_mode=active`");
        findings.add(Level::Warning, "power-save", text, cure);
    } else if setup.saves_power && driver.may_save_power(setup.mode) {
        let cure = format!("run `iw dev {name} set power_save off`");
        findings.add(Level::Warning, "power-save", text, cure);
    } else {
        findings.ok("power-save", "The radio does not save power.");
    }
}

fn check_rate(setup: &Setup, driver: Driver, assumed: BitRate, findings: &mut Findings) {
    let default = match setup.megahertz {
        Some(END_OF_LOW_BAND..) => BitRate::kbps(6000),
        _ => BitRate::kbps(1000),
    };
    if !driver.sets_multicast_rate() && assumed != default {
        let text = format!(
            "The daemon takes the multicast rate to be {assumed}, but brcmfmac ignores `mcast-rate`, and most likely uses {default} here."
        );
        let cure = format!(
            "set `channel-capacity = \"{default}\"`, or use a channel at 5 GHz, where the lowest rate is 6 Mb/s"
        );
        return findings.add(Level::Warning, "multicast-rate", text, cure);
    }
    let text = format!(
        "The daemon takes the multicast rate to be {assumed}. No driver tells it, and a card that joined without `mcast-rate` uses {default} here."
    );
    if assumed == default {
        findings.ok("multicast-rate", text);
    } else {
        let cure = "join with `mcast-rate`, and set `channel-capacity` to the same rate";
        findings.add(Level::Note, "multicast-rate", text, cure);
    }
}

fn check_driver(driver: Driver, mode: Mode, findings: &mut Findings) {
    if !driver.tells_stations_apart(mode) {
        findings.add(
            Level::Warning,
            "driver",
            "In an IBSS, brcmfmac gives one signal and rate for all neighbours, so links are judged by lost frames alone.",
            "for nodes that move, use a card with a mac80211 driver, such as ath9k or mt76",
        );
    } else if driver == Driver::HaLow {
        findings.add(
            Level::Note,
            "driver",
            "Morse Micro's driver gives no busy time, and rates 20 times too high, which the daemon corrects.",
            "set `channel-capacity` to the true multicast rate",
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn troubles(setup: &Setup, driver: Driver) -> Vec<(Level, &'static str)> {
        let mut findings = Findings::default();
        check("wlan0", setup, driver, BitRate::kbps(6000), &mut findings);
        let all = findings.all.iter().map(|one| (one.level, one.code));
        all.filter(|(level, _)| *level != Level::Ok).collect()
    }

    #[test]
    fn drivers_power_saving_and_a_full_table_of_peers_are_named() {
        let mut setup = Setup {
            mode: Mode::Ibss,
            megahertz: Some(5180),
            is_legacy: false,
            saves_power: false,
            mesh: None,
        };
        assert_eq!(troubles(&setup, Driver::Other), []);
        assert_eq!(
            troubles(&setup, Driver::Broadcom),
            [(Level::Warning, "driver")]
        );
        assert_eq!(troubles(&setup, Driver::HaLow), [(Level::Note, "driver")]);

        let pi = Setup {
            megahertz: Some(2412),
            is_legacy: true,
            saves_power: true,
            ..setup.clone()
        };
        let codes = |driver| {
            Vec::from_iter(
                troubles(&pi, driver)
                    .into_iter()
                    .filter(|one| one.0 != Level::Note)
                    .map(|one| one.1),
            )
        };
        assert_eq!(
            codes(Driver::Broadcom),
            ["power-save", "multicast-rate", "driver"]
        );
        assert_eq!(
            troubles(&pi, Driver::Other),
            [
                (Level::Note, "channel-width"),
                (Level::Note, "multicast-rate")
            ]
        );

        setup.mode = Mode::MeshPoint;
        setup.mesh = Some(MeshSetup {
            forwards: false,
            seeks_paths: false,
            sleeps: true,
            peers: 64,
            max_peers: 64,
            peer_timeout: Some(30),
        });
        assert_eq!(
            troubles(&setup, Driver::Other),
            [(Level::Fault, "mesh-peers"), (Level::Warning, "power-save")]
        );
    }
}
