//! How a radio is set up: its mode, its power saving and its 802.11s parameters.

use std::io;

use nix::net::if_::if_nametoindex;
use tokio::time::timeout;
use wl_nl80211::Nl80211Command::{GetInterface, GetMeshConfig, GetPowerSave};

use super::nl80211::{Nl80211, Raw};
use super::radio::ANSWER_TIMEOUT;

// From linux/nl80211.h.
const ATTR_IFTYPE: u16 = 5;
const ATTR_MESH_CONFIG: u16 = 35;
const ATTR_WIPHY_FREQ: u16 = 38;
const ATTR_PS_STATE: u16 = 93;
const ATTR_CHANNEL_WIDTH: u16 = 159;
const WIDTH_20_NOHT: u32 = 0;
const IFTYPE_ADHOC: u32 = 1;
const IFTYPE_STATION: u32 = 2;
const IFTYPE_AP: u32 = 3;
const IFTYPE_MESH_POINT: u32 = 7;
const MESHCONF_MAX_PEER_LINKS: u16 = 4;
const MESHCONF_AUTO_OPEN_PLINKS: u16 = 7;
const MESHCONF_FORWARDING: u16 = 19;
const MESHCONF_POWER_MODE: u16 = 26;
const MESHCONF_PLINK_TIMEOUT: u16 = 28;
const MESHCONF_NOLEARN: u16 = 30;
const MESH_POWER_ACTIVE: u32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Ibss,
    MeshPoint,
    Client,
    AccessPoint,
    Other,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Setup {
    pub mode: Mode,
    pub megahertz: Option<u32>,
    /// It has joined with no channel width, and so has none of the rates of 802.11n.
    pub is_legacy: bool,
    pub saves_power: bool,
    /// In 802.11s mode.
    pub mesh: Option<MeshSetup>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct MeshSetup {
    pub forwards: bool,
    /// A unicast frame for a peer first waits for a path to be found.
    pub seeks_paths: bool,
    pub sleeps: bool,
    pub peers: usize,
    pub max_peers: u32,
    /// A silent peer is kept for this many seconds. Zero is for ever. `None` if it is not the kernel
    /// that manages peers, but a program such as wpa_supplicant.
    pub peer_timeout: Option<u32>,
}

impl Nl80211 {
    pub(super) async fn mode(&mut self, ifindex: u32) -> io::Result<Mode> {
        Ok(mode(&self.get(GetInterface, ifindex).await?))
    }

    async fn setup(&mut self, ifindex: u32) -> io::Result<Setup> {
        let interface = self.get(GetInterface, ifindex).await?;
        // Only a driver that can save power answers.
        let power = self.get(GetPowerSave, ifindex).await;
        let mut setup = Setup {
            mode: mode(&interface),
            megahertz: interface.number(ATTR_WIPHY_FREQ),
            is_legacy: interface.number(ATTR_CHANNEL_WIDTH) == Some(WIDTH_20_NOHT),
            saves_power: power.is_ok_and(|power| power.number(ATTR_PS_STATE) == Some(1)),
            mesh: None,
        };
        if setup.mode == Mode::MeshPoint {
            let config = (self.get(GetMeshConfig, ifindex).await?).nested(ATTR_MESH_CONFIG);
            let value = |kind: u16| config.number(kind).unwrap_or(0);
            setup.mesh = Some(MeshSetup {
                forwards: value(MESHCONF_FORWARDING) != 0,
                seeks_paths: value(MESHCONF_NOLEARN) == 0,
                sleeps: value(MESHCONF_POWER_MODE) > MESH_POWER_ACTIVE,
                peers: self.stations(ifindex).await?.len(),
                max_peers: value(MESHCONF_MAX_PEER_LINKS),
                peer_timeout: (value(MESHCONF_AUTO_OPEN_PLINKS) != 0)
                    .then(|| value(MESHCONF_PLINK_TIMEOUT)),
            });
        }
        Ok(setup)
    }
}

fn mode(interface: &Raw) -> Mode {
    match interface.number(ATTR_IFTYPE) {
        Some(IFTYPE_ADHOC) => Mode::Ibss,
        Some(IFTYPE_MESH_POINT) => Mode::MeshPoint,
        Some(IFTYPE_STATION) => Mode::Client,
        Some(IFTYPE_AP) => Mode::AccessPoint,
        _ => Mode::Other,
    }
}

impl Setup {
    /// Blocks until the driver has answered, or for two seconds.
    pub fn read(radio: &str) -> io::Result<Self> {
        let ifindex = if_nametoindex(radio)?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        runtime
            .block_on(async { timeout(ANSWER_TIMEOUT, Nl80211::connect()?.setup(ifindex)).await? })
    }
}
