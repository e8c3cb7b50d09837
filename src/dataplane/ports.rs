//! The interfaces that the packet program is attached to.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use socket2::Socket;

use super::delay_line;
use super::stale::QueueWatch;
use super::tc::Hooks;
use super::{DataPath, Error, abi};
use crate::config::{ForwarderChoice, Role};
use crate::host::{self, Device, FrameSocket, Framing, Mac, Netlink, offloads};
use crate::protocol::{Family, InterfaceId, InterfaceSet, Time};

pub struct Port {
    pub device: Device,
    pub role: Role,
    pub socket: FrameSocket,
    _claim: Socket,
    /// `None` where no pacing is wanted; an error says why there is none.
    pacing: Option<Result<(), String>>,
    queue: QueueWatch,
    /// The offloads that were on until the daemon turned them off.
    offloads: BTreeSet<&'static str>,
    /// Another filter or multicast router takes this interface's packets too.
    shared: bool,
    /// For IPv4 and IPv6: until when this node is the LAN's gateway.
    serving: [Option<Time>; 2],
    /// For IPv4 and IPv6: the other node that last served the LAN.
    gateway: [Mac; 2],
    /// The daemon has had its bridge send it every group.
    takes_every_group: bool,
}

impl Port {
    fn hooks<'a>(&self, netlink: &'a Netlink) -> Hooks<'a> {
        let ifindex = self.device.index;
        Hooks { netlink, ifindex }
    }

    fn stop_merging(&mut self) {
        let interface = &self.device.name;
        let merging = offloads::merging(interface).unwrap_or_default();
        if merging.is_empty() {
            return;
        }
        let (names, outcome) = (
            merging.join(", "),
            offloads::switch(interface, &merging, false),
        );
        match outcome {
            Ok(()) => tracing::info!(interface, "turned off {names}, which would hide copies"),
            Err(error) => {
                tracing::warn!(interface, %error, "cannot turn off {names}, so packets may arrive twice")
            }
        }
        self.offloads.extend(merging);
    }

    /// The interface may be gone already, or have another name.
    fn restore(&self, netlink: &Netlink) {
        self.hooks(netlink).detach();
        if self.takes_every_group {
            let _ = self.device.take_every_group(netlink, false);
        }
        if !self.offloads.is_empty()
            && let Ok(Some(name)) = Device::name_of(netlink, self.device.index)
        {
            let _ = offloads::switch(&name, &Vec::from_iter(self.offloads.iter().copied()), true);
        }
    }
}

impl DataPath {
    /// Attaches to `device`, or catches up with its changes. For a new ifindex or role, detach first.
    pub fn attach(&mut self, id: InterfaceId, device: &Device, role: Role) -> Result<(), Error> {
        let is_new = !self.ports.contains_key(&id);
        if is_new {
            self.add_port(id, device, role)?;
        }
        let hooks = Hooks {
            netlink: &self.netlink,
            ifindex: device.index,
        };
        let other_filters = match hooks.attach(self.program.for_ports, is_new) {
            Ok(other_filters) => other_filters,
            // A failed look at the hooks says nothing against them.
            Err(error @ Error::Netlink(_)) if !is_new => return Err(error),
            Err(error) => {
                self.detach(id);
                return Err(error);
            }
        };
        // The redirect that takes our header off a bare packet also clears its departure time.
        let wanted = role == Role::Mesh
            && device.framing != Framing::Bare
            && !self.plan.settings().data_jitter.is_zero();
        let pacing = wanted.then(|| hooks.pace());
        let other_router = device.multicast_routed && self.forwarder() == ForwarderChoice::Tc;
        let shared = other_filters || other_router;

        let port = self.ports.get_mut(&id).expect("it was added above");
        port.stop_merging();
        if device
            .bridge
            .as_ref()
            .is_some_and(|bridge| bridge.may_withhold)
        {
            port.takes_every_group |= device.take_every_group(&self.netlink, true).is_ok();
        }
        if !wanted && (is_new || port.pacing.is_some()) {
            hooks.stop_pacing();
        }
        if let Some(Err(reason)) = pacing.as_ref().filter(|_| pacing != port.pacing) {
            tracing::warn!(interface = device.name, "relaying without pacing: {reason}");
        }
        if (&port.device, &port.pacing, port.shared) != (device, &pacing, shared) {
            (port.device, port.pacing, port.shared) = (device.clone(), pacing, shared);
            self.write_ports();
        }
        self.keep_delay_line();
        Ok(())
    }

    fn add_port(&mut self, id: InterfaceId, device: &Device, role: Role) -> Result<(), Error> {
        if device.framing == Framing::Other {
            return Err(Error::UnknownLink);
        }
        let claim = host::claim_interface(&device.name).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => Error::Taken,
            _ => error.into(),
        });
        let port = Port {
            _claim: claim?,
            device: device.clone(),
            role,
            socket: FrameSocket::open(device.index).map_err(Error::PacketSocket)?,
            pacing: None,
            queue: QueueWatch::default(),
            offloads: BTreeSet::new(),
            shared: true,
            serving: [None; 2],
            gateway: Default::default(),
            takes_every_group: false,
        };
        if let Err(error) = self.forwarder.add_interface(id, device.index) {
            self.forwarder.remove_interface(id);
            return Err(error.into());
        }
        delay_line::remove_leftover(&self.netlink, &device.name);
        if self.ports.is_empty() {
            // A killed daemon's program stamps until ours replaces it, which is next.
            self.node.first_slice = (host::now().0 >> abi::SLICE_SHIFT) + 1;
        }
        self.ports.insert(id, port);
        self.write_ports();
        Ok(())
    }

    /// Leaves the interface as it was found.
    pub fn detach(&mut self, id: InterfaceId) {
        let Some(port) = self.ports.remove(&id) else {
            return;
        };
        self.write_ports();
        port.restore(&self.netlink);
        if self.delay_line.is_named_after(id) {
            self.remove_delay_line();
        }
        self.forwarder.remove_interface(id);
        self.node.ifindex[usize::from(id.0)] = 0;
        self.write_node();
    }

    /// Makes this node a LAN's gateway for a time, or a standby. Returns whether its part has changed.
    pub fn serve(&mut self, id: InterfaceId, family: Family, until: Option<Time>) -> bool {
        let Some(port) = self.ports.get_mut(&id) else {
            return false;
        };
        let old = std::mem::replace(&mut port.serving[family as usize], until);
        let changed = old.is_some() != until.is_some();
        if changed {
            self.write_ports();
        } else if old != until {
            self.write_port(id);
        }
        changed
    }

    /// Notes the other node that serves a LAN. What comes from its hardware address is not a host's.
    pub fn note_gateway(&mut self, id: InterfaceId, family: Family, mac: Mac) {
        if let Some(port) = self.ports.get_mut(&id)
            && std::mem::replace(&mut port.gateway[family as usize], mac) != mac
        {
            self.write_port(id);
        }
    }

    pub fn is_own_mac(&self, mac: Mac) -> bool {
        let macs = |port: &Port| {
            [
                port.device.mac(),
                port.device.bridge.as_ref().and_then(|bridge| bridge.mac),
            ]
        };
        self.ports
            .values()
            .flat_map(macs)
            .any(|own| own == Some(mac))
    }

    pub fn is_attached(&self, id: InterfaceId) -> bool {
        self.ports.contains_key(&id)
    }

    /// The control packets from other addresses that the program has seen come in on a mesh interface.
    pub fn control_packets(&self, id: InterfaceId, family: Family) -> Option<u64> {
        let place = usize::from(id.0) * super::FAMILIES + family as usize;
        self.program
            .total(abi::Counter::Control as u32 + place as u32)
    }

    pub fn is_paced(&self, id: InterfaceId) -> bool {
        (self.ports.get(&id)).is_some_and(|port| port.pacing == Some(Ok(())))
    }

    /// Sends a whole IP packet for a link-local group.
    pub fn send(&self, id: InterfaceId, group: IpAddr, packet: &[u8]) -> io::Result<()> {
        let port = self.ports.get(&id).ok_or(io::ErrorKind::NotConnected)?;
        port.socket.send(group, packet, 0)
    }

    /// The same, in a frame that only one host gets.
    pub fn send_to(&self, id: InterfaceId, host: Mac, packet: &[u8]) -> io::Result<()> {
        let port = self.ports.get(&id).ok_or(io::ErrorKind::NotConnected)?;
        port.socket.send_to(host, packet, 0)
    }

    pub(super) fn drop_stale_packets(&mut self) {
        // A packet that is paced for so long has not been held up by the radio.
        let is_idle = !self.has_flows() || self.plan.settings().data_jitter >= abi::STALE_AFTER / 2;
        for port in self.ports.values_mut() {
            if is_idle {
                port.queue.pause();
            } else if port.pacing == Some(Ok(())) {
                let hooks = port.hooks(&self.netlink);
                self.counters.stale += u64::from(port.queue.look(&hooks));
            }
        }
    }

    fn ports_where(&self, test: impl Fn(&Port) -> bool) -> InterfaceSet {
        let chosen = self.ports.iter().filter(|(_, port)| test(port));
        chosen.map(|(&id, _)| id).collect()
    }

    /// Of a bridge's ports, the one that takes in what applications send on the bridge.
    fn leading_port(&self, bridge: u32) -> Option<InterfaceId> {
        let ports = (self.ports.iter()).filter(|(_, port)| port.device.ip_index() == bridge);
        let best = ports.min_by_key(|(_, port)| (!port.device.up, port.role == Role::Lan));
        best.map(|(&id, _)| id)
    }

    fn write_port(&mut self, id: InterfaceId) {
        let port = &self.ports[&id];
        self.node.ifindex[usize::from(id.0)] = port.device.index;
        let entry = abi::Interface {
            serving_until: port.serving.map(|until| until.unwrap_or_default().0),
            address: [Family::V4, Family::V6].map(|family| {
                (port.device.control_address(family)).map_or_else(Default::default, abi::address)
            }),
            gateway: port.gateway.map(abi::widen),
            mac: port.device.mac().unwrap_or_default(),
            id: id.0,
            lan: (port.role == Role::Lan).into(),
            paced: (port.pacing == Some(Ok(()))).into(),
            shared: port.shared.into(),
            bare: (port.device.framing == Framing::Bare).into(),
            narrow: (self
                .ports
                .values()
                .any(|other| other.device.mtu > port.device.mtu))
            .into(),
            mtu: port.device.mtu as u32,
            bridge: (port.device.bridge.as_ref()).map_or(0, |bridge| bridge.index),
            leads: (self.leading_port(port.device.ip_index()) == Some(id)).into(),
            broadcast: (port.device.broadcast_addresses().next())
                .unwrap_or(Ipv4Addr::BROADCAST)
                .octets(),
            padding: 0,
        };
        let result = self.program.interfaces.set(id.0.into(), entry, 0);
        self.check(result);
    }

    fn write_ports(&mut self) {
        let served = |family: usize| self.ports_where(|port| port.serving[family].is_some());
        self.plan.served = [0, 1].map(served);
        self.plan.mesh = self.ports_where(|port| port.role == Role::Mesh && port.device.up);
        self.node.lans = self.ports_where(|port| port.role == Role::Lan).0;
        self.node.standby = self.node.lans & !(self.plan.served[0].0 & self.plan.served[1].0);
        self.node.bare = self
            .ports_where(|port| port.device.framing == Framing::Bare)
            .0;
        let mtus = self.ports.values().map(|port| port.device.mtu as u32);
        self.node.least_mtu = mtus.min().unwrap_or(0);
        for id in Vec::from_iter(self.ports.keys().copied()) {
            self.write_port(id);
        }
        // No packet that comes through a bridge reaches the cache, and no mark may cross the bridge.
        let has_bridge = self.ports.values().any(|port| port.device.bridge.is_some());
        self.node.mroute = (self.forwarder() == ForwarderChoice::Mroute && !has_bridge).into();
        self.write_everything();
        self.write_broadcasts();
    }
}

impl Drop for DataPath {
    fn drop(&mut self) {
        self.remove_delay_line();
        for port in self.ports.values() {
            port.restore(&self.netlink);
        }
    }
}
