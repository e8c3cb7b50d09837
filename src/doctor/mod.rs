//! Checks whether a node is fit to route, with or without a running daemon. It changes nothing.

mod interface;
mod kernel;
mod obstacles;
mod radio;
mod unicast;

use std::io;
use std::net::IpAddr;

use serde::Serialize;

use crate::config::{InterfaceKeys, Role};
use crate::daemon::report::Status;
use crate::host::readings::{Driver, Setup, is_radio};
use crate::host::{Device, Netlink, offloads};
use crate::protocol::{BitRate, named_enum};

named_enum! {
    pub enum Level {
        Ok = "ok",
        Note = "note",
        Warning = "warning",
        Fault = "fault",
    }
}

/// The fields are the JSON of `odmrpd doctor`: add, but never rename.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    pub code: &'static str,
    pub interface: Option<String>,
    pub text: String,
    pub cure: Option<String>,
}

#[derive(Default)]
pub struct Findings {
    pub all: Vec<Finding>,
    /// The one that the next findings are about.
    interface: Option<String>,
}

impl Findings {
    pub fn ok(&mut self, code: &'static str, text: impl Into<String>) {
        self.push(Level::Ok, code, text.into(), None);
    }

    pub fn add(
        &mut self,
        level: Level,
        code: &'static str,
        text: impl Into<String>,
        cure: impl Into<String>,
    ) {
        self.push(level, code, text.into(), Some(cure.into()));
    }

    fn push(&mut self, level: Level, code: &'static str, text: String, cure: Option<String>) {
        self.all.push(Finding {
            level,
            code,
            interface: self.interface.clone(),
            text,
            cure,
        });
    }
}

/// What is to be checked.
pub struct Patient {
    pub interfaces: Vec<InterfaceKeys>,
    /// The rate at which the daemon takes broadcasts to be sent.
    pub broadcast_rate: BitRate,
    /// Of the daemon, if one runs.
    pub status: Option<Status>,
    /// The sources of the flows that the daemon gets from the mesh.
    pub senders: Vec<IpAddr>,
}

/// The machine's Wi-Fi interfaces, for a node that has no config yet.
pub fn radios() -> Vec<InterfaceKeys> {
    let all = nix::net::if_::if_nameindex().into_iter().flat_map(|all| {
        Vec::from_iter(
            all.iter()
                .map(|one| one.name().to_string_lossy().into_owned()),
        )
    });
    let role = Role::Mesh;
    Vec::from_iter((all.filter(|name| is_radio(name))).map(|name| InterfaceKeys { name, role }))
}

pub fn examine(patient: &Patient, findings: &mut Findings) -> io::Result<()> {
    kernel::check(patient.status.is_some(), findings);
    if patient.interfaces.is_empty() {
        let text = "No interface is named, and the machine has no Wi-Fi interface.";
        findings.add(Level::Fault, "interface", text, "name one with --interface");
    }
    let netlink = Netlink::open()?;
    let find = |keys: &InterfaceKeys| Device::find(&netlink, &keys.name);
    let devices: Vec<Option<Device>> = io::Result::from_iter(patient.interfaces.iter().map(find))?;
    let widest = devices.iter().flatten().max_by_key(|device| device.mtu);
    for (keys, device) in patient.interfaces.iter().zip(&devices) {
        findings.interface = Some(keys.name.clone());
        let Some(device) = device else {
            let cure = "check its name against `ip link`";
            findings.add(Level::Fault, "interface", "It does not exist.", cure);
            continue;
        };
        interface::check(device, keys.role, widest.unwrap_or(device), findings);
        obstacles::check_interface(&netlink, device, keys.role, findings)?;
        match offloads::merging(&device.name) {
            Ok(merging) => {
                interface::check_offloads(device, &merging, patient.status.is_some(), findings)
            }
            Err(error) => findings.add(
                Level::Note,
                "offloads",
                format!("Its offloads cannot be read ({error})."),
                format!("see whether `ethtool -k {}` works", device.name),
            ),
        }
        if keys.role == Role::Mesh && is_radio(&device.name) {
            let (name, driver) = (&device.name, Driver::of(&device.name));
            match Setup::read(name) {
                Ok(setup) => radio::check(name, &setup, driver, patient.broadcast_rate, findings),
                Err(error) => findings.add(
                    Level::Warning,
                    "radio-mode",
                    format!("The radio cannot be read over nl80211 ({error})."),
                    format!("see whether `iw dev {name} info` works"),
                ),
            }
        }
    }
    findings.interface = None;
    let roles = || patient.interfaces.iter().map(|keys| keys.role);
    let mesh = roles()
        .zip(&devices)
        .filter(|(role, _)| *role == Role::Mesh);
    let mesh = Vec::from_iter(mesh.filter_map(|(_, device)| device.as_ref()));
    if !mesh.is_empty() {
        let has_lan = roles().any(|role| role == Role::Lan);
        unicast::check(&netlink, &mesh, has_lan, &patient.senders, findings)?;
    }
    let own = Vec::from_iter(devices.iter().flatten().map(Device::ip_index));
    obstacles::check_host(&netlink, &own, patient.status.as_ref(), findings)
}
