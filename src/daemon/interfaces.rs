//! Follows the configured interfaces as they come, change and go.

use std::io;
use std::net::IpAddr;

use super::audit::Doorway;
use super::event_loop::{AUDIT, RETRY};
use super::lan::{Election, Lan};
use super::{Daemon, Error};
use crate::config::{InterfaceKeys, Role};
use crate::dataplane::DataPath;
use crate::host::{self, ControlPort, Device, datagram, group_routes};
use crate::protocol::{Event, Family, InterfaceId, InterfaceSet};

pub const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

pub struct Interface {
    pub keys: InterfaceKeys,
    /// Present while the packet program is attached to it.
    pub device: Option<Device>,
    /// Why it cannot be used.
    pub problem: Option<String>,
    /// Indexed by `Family`.
    pub endpoints: [Option<Endpoint>; 2],
    /// Whether the operator knows that it is absent.
    missed: bool,
}

/// An interface that is up and has an address in one family.
pub struct Endpoint {
    pub address: IpAddr,
    pub identity: IpAddr,
    mtu: usize,
    pub port: ControlPort,
    pub doorway: Doorway,
    /// Its control packets pass the IP stack by, and with it a LAN's firewall or a port's bridge.
    /// `port` then only keeps their group joined.
    pub is_direct: bool,
    pub lan: Option<Lan>,
}

impl Endpoint {
    pub fn send(&self, path: &DataPath, id: InterfaceId, bytes: &[u8]) -> io::Result<()> {
        if !self.is_direct {
            return self.port.send(bytes);
        }
        let (to, packet) = datagram::wrap(self.address, bytes);
        path.send(id, to, &packet)
    }
}

impl Daemon {
    pub(super) fn endpoint(&self, id: InterfaceId, family: Family) -> Option<&Endpoint> {
        self.interfaces.get(&id)?.endpoints[family as usize].as_ref()
    }

    pub(super) fn endpoint_mut(
        &mut self,
        id: InterfaceId,
        family: Family,
    ) -> Option<&mut Endpoint> {
        self.interfaces.get_mut(&id)?.endpoints[family as usize].as_mut()
    }

    pub(super) fn endpoints(&self) -> impl Iterator<Item = (InterfaceId, Family, &Endpoint)> {
        let all = self
            .interfaces
            .keys()
            .flat_map(|&id| FAMILIES.map(|f| (id, f)));
        all.filter_map(|(id, family)| Some((id, family, self.endpoint(id, family)?)))
    }

    pub(super) fn name_of(&self, id: InterfaceId) -> &str {
        self.interfaces.get(&id).map_or("?", |i| &i.keys.name)
    }

    /// The name that addresses and sysctls go by, which for a port is that of its bridge.
    pub(super) fn ip_name_of(&self, id: InterfaceId) -> &str {
        let device = self.interfaces.get(&id).and_then(|i| i.device.as_ref());
        device.map_or(self.name_of(id), Device::ip_name)
    }

    pub(super) fn names_of(&self, set: InterfaceSet) -> Vec<String> {
        let chosen = self.interfaces.iter().filter(|&(&id, _)| set.contains(id));
        chosen.map(|(_, i)| i.keys.name.clone()).collect()
    }

    /// Makes the table match the config. An interface that stays keeps its number.
    pub(super) fn list_interfaces(&mut self) {
        let wanted = self.config.daemon.interfaces.clone();
        let gone = (self.interfaces.iter()).filter(|(_, i)| !wanted.contains(&i.keys));
        for id in Vec::from_iter(gone.map(|(&id, _)| id)) {
            self.release_interface(id);
            self.interfaces.remove(&id);
        }
        for keys in wanted {
            let mut numbers = (0..InterfaceId::LIMIT).map(InterfaceId);
            if self.interfaces.values().all(|known| known.keys != keys)
                && let Some(id) = numbers.find(|id| !self.interfaces.contains_key(id))
            {
                let interface = Interface {
                    keys,
                    device: None,
                    problem: None,
                    endpoints: [None, None],
                    missed: false,
                };
                self.interfaces.insert(id, interface);
            }
        }
    }

    pub(super) fn follow_interfaces_and_warn(&mut self) {
        for error in self.follow_interfaces() {
            tracing::error!("{error}");
        }
    }

    /// Catches up with the kernel. Returns the faults that are new.
    pub(super) fn follow_interfaces(&mut self) -> Vec<Error> {
        let mut errors = Vec::new();
        for id in Vec::from_iter(self.interfaces.keys().copied()) {
            let error = self.follow_interface(id).err();
            let problem = error.as_ref().map(Error::to_string);
            if problem.is_some() {
                self.schedule.check_interfaces_by(host::now() + RETRY);
            }
            let interface = self.interface_mut(id);
            if std::mem::replace(&mut interface.problem, problem) != interface.problem {
                let name = interface.keys.name.clone();
                errors.extend(error.map(|error| Error::Interface(name, error.into())));
            }
        }
        let now = host::now();
        self.schedule.check_interfaces_by(now + AUDIT);
        self.audit_routes(now);
        self.configure_lans();
        self.read_memberships();
        self.audit_joins(now);
        errors
    }

    /// Undoes all that the daemon has done to the interface.
    pub(super) fn release_interface(&mut self, id: InterfaceId) {
        FAMILIES
            .into_iter()
            .for_each(|family| self.close_endpoint(id, family));
        self.path.detach(id);
        if let Some(device) = self.interface_mut(id).device.take() {
            for family in FAMILIES {
                group_routes::remove(&self.netlink, family, &[device.ip_index()]);
            }
        }
    }

    fn interface_mut(&mut self, id: InterfaceId) -> &mut Interface {
        self.interfaces.get_mut(&id).expect("it is in the table")
    }

    fn follow_interface(&mut self, id: InterfaceId) -> Result<(), Error> {
        let InterfaceKeys { name, role } = self.interfaces[&id].keys.clone();
        let device = Device::find(&self.netlink, &name)?;
        let old = self.interfaces[&id].device.clone();
        let indexes = |device: &Device| (device.index, device.ip_index());
        if old.as_ref().map(indexes) != device.as_ref().map(indexes) {
            self.release_interface(id);
        }
        let missed = std::mem::replace(&mut self.interface_mut(id).missed, device.is_none());
        let Some(device) = device else {
            if !missed {
                tracing::warn!(interface = name, "no such interface; waiting for it");
            }
            return Ok(());
        };
        if let Err(error) = self.path.attach(id, &device, role) {
            if !self.path.is_attached(id) {
                self.release_interface(id);
            }
            return Err(error.into());
        }
        warn_of_changes(old.as_ref(), &device);
        self.interface_mut(id).device = Some(device.clone());
        (FAMILIES.into_iter()).try_for_each(|family| self.follow_endpoint(id, family, &device))
    }

    fn follow_endpoint(
        &mut self,
        id: InterfaceId,
        family: Family,
        device: &Device,
    ) -> Result<(), Error> {
        let Some(address) = device.control_address(family).filter(|_| device.up) else {
            self.close_endpoint(id, family);
            return Ok(());
        };
        let old = self.endpoint(id, family);
        let identity = device.identity(family, old.map(|old| old.identity));
        let (identity, mtu) = (identity.unwrap_or(address), device.mtu);
        if old.is_some_and(|old| (old.address, old.identity, old.mtu) == (address, identity, mtu)) {
            return Ok(());
        }
        let port = ControlPort::open(device, address).map_err(Error::ControlPort)?;
        let (lan_keys, mac) = (self.config.daemon.lan, device.mac().unwrap_or_default());
        let interface = self.interface_mut(id);
        let (role, slot) = (
            interface.keys.role,
            &mut interface.endpoints[family as usize],
        );
        let lan = slot.take().and_then(|old| old.lan);
        *slot = Some(Endpoint {
            address,
            identity,
            mtu,
            port,
            doorway: Doorway::default(),
            is_direct: role == Role::Lan || device.bridge.is_some(),
            lan: lan.or_else(|| {
                (role == Role::Lan).then(|| Lan::new(host::now(), address, mac, lan_keys))
            }),
        });
        tracing::info!(interface = device.name, %address, role = role.name(), "interface up");
        if role == Role::Mesh {
            self.path.count_broadcasts(id, family);
            self.tell_router(Event::InterfaceUp {
                id,
                address,
                identity,
                mtu,
                is_wireless: host::readings::is_radio(&device.name),
            });
        }
        Ok(())
    }

    fn close_endpoint(&mut self, id: InterfaceId, family: Family) {
        let Some(endpoint) = self.interface_mut(id).endpoints[family as usize].take() else {
            return;
        };
        tracing::info!(interface = self.name_of(id), address = %endpoint.address, "interface down");
        if endpoint.lan.is_some() {
            self.path.serve(id, family, None);
            self.memberships.stale = true;
            // If the link is gone, the other gateways will notice the silence.
            let _ = endpoint.send(&self.path, id, &Election::farewell());
        } else {
            self.tell_router(Event::InterfaceDown { id, family });
        }
    }
}

fn warn_of_changes(old: Option<&Device>, new: &Device) {
    let usable = |device: &Device| device.up && !device.addresses.is_empty();
    if old.is_none() && !usable(new) {
        tracing::warn!(
            interface = new.ip_name(),
            "the interface is down or has no address; waiting for it"
        );
    }
    if new.rp_filter != 0 && old.is_none_or(|old| old.rp_filter == 0) {
        let cure = super::why::rp_filter_cure(new.ip_name());
        let effect = "the kernel drops IPv4 packets from sources that it has no route to";
        tracing::info!(interface = new.name, "rp_filter is on, so {effect}; {cure}");
    }
}
