//! A network interface as the kernel has it now.

use std::net::{IpAddr, Ipv4Addr};
use std::{fs, io};

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    BridgeMulticastRouterType, InfoBridgePort, InfoPortData, InfoPortKind, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};

use super::Netlink;
use crate::protocol::Family;

pub type Mac = [u8; 6];

/// What comes before the IP header in an interface's packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Framing {
    /// As on Wi-Fi too. It holds the interface's own address.
    Ethernet(Mac),
    /// Nothing, as on tun and WireGuard interfaces.
    Bare,
    #[default]
    Other,
}

/// The bridge that an interface is a port of.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bridge {
    pub name: String,
    pub index: u32,
    pub mac: Option<Mac>,
    /// If it snoops, it sends the port only the groups that have been asked for there.
    pub may_withhold: bool,
}

/// For a bridge's port, the addresses and `rp_filter` are those of the bridge.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Device {
    pub name: String,
    pub index: u32,
    pub framing: Framing,
    pub bridge: Option<Bridge>,
    pub mtu: usize,
    /// Up, and with a carrier.
    pub up: bool,
    /// Those that can be used now, primary ones first.
    pub addresses: Vec<IpNet>,
    /// As it takes effect: 0 off, 1 strict, 2 loose.
    pub rp_filter: u8,
    /// A multicast router, ours or another, forwards from it.
    pub multicast_routed: bool,
}

impl Device {
    pub fn find(netlink: &Netlink, name: &str) -> io::Result<Option<Self>> {
        let mut request = LinkMessage::default();
        request.attributes = vec![LinkAttribute::IfName(name.to_owned())];
        let Some(link) = get_link(netlink, request)? else {
            return Ok(None);
        };
        let mut device = Self::from_link(netlink, name, link)?;
        if device.bridge.is_some() {
            let bridge = Self::find(netlink, device.ip_name())?.unwrap_or_default();
            device.up &= bridge.up;
            (device.bridge.iter_mut()).for_each(|own| own.mac = bridge.mac());
            (device.addresses, device.rp_filter) = (bridge.addresses, bridge.rp_filter);
        } else {
            device.addresses = addresses(netlink, device.index)?;
        }
        Ok(Some(device))
    }

    /// The name of the interface that addresses, routes and sockets go by: its own, or its bridge's.
    pub fn ip_name(&self) -> &str {
        self.bridge
            .as_ref()
            .map_or(&self.name, |bridge| &bridge.name)
    }

    /// The ifindex that goes with `ip_name`.
    pub fn ip_index(&self) -> u32 {
        self.bridge
            .as_ref()
            .map_or(self.index, |bridge| bridge.index)
    }

    pub fn mac(&self) -> Option<Mac> {
        match self.framing {
            Framing::Ethernet(mac) => Some(mac),
            _ => None,
        }
    }

    /// Has its bridge send this port every group, or only those that it takes to be wanted there.
    pub fn take_every_group(&self, netlink: &Netlink, every: bool) -> io::Result<()> {
        let router = match every {
            true => BridgeMulticastRouterType::Permanent,
            false => BridgeMulticastRouterType::Auto,
        };
        let settings = InfoPortData::BridgePort(vec![InfoBridgePort::MulticastRouter(router)]);
        let info = vec![
            LinkInfo::PortKind(InfoPortKind::Bridge),
            LinkInfo::PortData(settings),
        ];
        let mut request = LinkMessage::default();
        request.header.index = self.index;
        request.attributes = vec![LinkAttribute::LinkInfo(info)];
        netlink.change(NewLink(request), 0)
    }

    pub fn name_of(netlink: &Netlink, index: u32) -> io::Result<Option<String>> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        let mut attributes = get_link(netlink, request)?
            .into_iter()
            .flat_map(|link| link.attributes);
        Ok(attributes.find_map(|attribute| match attribute {
            LinkAttribute::IfName(name) => Some(name),
            _ => None,
        }))
    }

    fn from_link(netlink: &Netlink, name: &str, link: LinkMessage) -> io::Result<Self> {
        let is_routed = |family| Ok::<_, io::Error>(sysctl(family, name, "mc_forwarding")? != 0);
        let mut device = Self {
            name: name.to_owned(),
            index: link.header.index,
            up: (link.header.flags).contains(LinkFlags::Up | LinkFlags::LowerUp),
            rp_filter: sysctl("ipv4", "all", "rp_filter")?.max(sysctl("ipv4", name, "rp_filter")?),
            multicast_routed: is_routed("ipv4")? || is_routed("ipv6")?,
            ..Self::default()
        };
        let kind = link.header.link_layer_type;
        if matches!(kind, LinkLayerType::None | LinkLayerType::Rawip) {
            device.framing = Framing::Bare;
        }
        let may_withhold = bridge_port_settings(&link).map(|settings| {
            settings.contains(&InfoBridgePort::MulticastRouter(
                BridgeMulticastRouterType::Auto,
            ))
        });
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::Address(mac) if kind == LinkLayerType::Ether => {
                    device.framing = mac.try_into().map_or(Framing::Other, Framing::Ethernet)
                }
                LinkAttribute::Controller(index) => {
                    let bridge = |(name, may_withhold)| Bridge {
                        name,
                        index,
                        mac: None,
                        may_withhold,
                    };
                    device.bridge = Self::name_of(netlink, index)?.zip(may_withhold).map(bridge);
                }
                LinkAttribute::Mtu(mtu) => device.mtu = mtu as usize,
                _ => {}
            }
        }
        Ok(device)
    }

    fn addresses_of(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        let addresses = self.addresses.iter().map(IpNet::addr);
        addresses.filter(move |&address| Family::of(address) == family)
    }

    /// The source of control packets: the primary IPv4 address, or the IPv6 link-local one.
    pub fn control_address(&self, family: Family) -> Option<IpAddr> {
        (self.addresses_of(family)).find(|&address| family == Family::V4 || is_link_local(address))
    }

    /// Those of its IPv4 subnets, the primary one first. A /31 has none (RFC 3021).
    pub fn broadcast_addresses(&self) -> impl Iterator<Item = Ipv4Addr> {
        let nets = (self.addresses.iter()).filter(|_| self.framing != Framing::Bare);
        nets.filter_map(|net| match net {
            IpNet::V4(net) if net.prefix_len() < 31 => Some(net.broadcast()),
            _ => None,
        })
    }

    /// An address that names the node beyond this link: `current`, for as long as it has that.
    pub fn identity(&self, family: Family, current: Option<IpAddr>) -> Option<IpAddr> {
        let global = self.addresses_of(family).filter(|&a| !is_link_local(a));
        global.min_by_key(|&address| Some(address) != current)
    }
}

/// `None` unless the link is a bridge's port.
fn bridge_port_settings(link: &LinkMessage) -> Option<&[InfoBridgePort]> {
    let info = link
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            LinkAttribute::LinkInfo(info) => Some(info),
            _ => None,
        })?;
    info.iter().find_map(|part| match part {
        LinkInfo::PortData(InfoPortData::BridgePort(settings)) => Some(&settings[..]),
        _ => None,
    })
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn get_link(netlink: &Netlink, request: LinkMessage) -> io::Result<Option<LinkMessage>> {
    match netlink.get(GetLink(request)) {
        Ok(NewLink(link)) => Ok(Some(link)),
        Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
        _ => Ok(None),
    }
}

/// One that the kernel or the interface lacks is off.
fn sysctl(family: &str, interface: &str, key: &str) -> io::Result<u8> {
    match fs::read_to_string(format!("/proc/sys/net/{family}/conf/{interface}/{key}")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        text => Ok(text?.trim().parse().unwrap_or(0)),
    }
}

fn addresses(netlink: &Netlink, index: u32) -> io::Result<Vec<IpNet>> {
    let unusable = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
    let mut found = Vec::new();
    for message in netlink.dump(GetAddress(AddressMessage::default()))? {
        let NewAddress(message) = message else {
            continue;
        };
        let header = &message.header;
        if header.index != index || header.flags.intersects(unusable) {
            continue;
        }
        // On IPv6, this flag marks a temporary address.
        let secondary = header.flags.contains(AddressHeaderFlags::Secondary);
        let net = local_address(&message).and_then(|ip| IpNet::new(ip, header.prefix_len).ok());
        found.extend(net.map(|net| (secondary, net)));
    }
    found.sort_by_key(|&(secondary, _)| secondary);
    Ok(found.into_iter().map(|(_, net)| net).collect())
}

/// Where both attributes are present, `Address` is the peer's.
fn local_address(message: &AddressMessage) -> Option<IpAddr> {
    let candidates = message.attributes.iter().filter_map(|a| match a {
        AddressAttribute::Local(address) => Some((0, *address)),
        AddressAttribute::Address(address) => Some((1, *address)),
        _ => None,
    });
    candidates.min().map(|(_, address)| address)
}
