//! A network interface as the kernel has it now.

use std::net::IpAddr;
use std::{fs, io};

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoPortKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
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

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Device {
    pub name: String,
    pub index: u32,
    pub framing: Framing,
    /// The bridge that it is a port of.
    pub bridge: Option<String>,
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
        let link = match netlink.get(GetLink(request)) {
            Ok(NewLink(link)) => link,
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => return Err(error),
            _ => return Ok(None),
        };
        let mut device = Self::from_link(name, link);
        device.addresses = addresses(netlink, device.index)?;
        Ok(Some(device))
    }

    pub fn name_of(index: u32) -> Option<String> {
        let name = nix::net::if_::if_indextoname(index).ok()?;
        name.into_string().ok().filter(|name| !name.is_empty())
    }

    fn from_link(name: &str, link: LinkMessage) -> Self {
        let mut device = Self {
            name: name.to_owned(),
            index: link.header.index,
            up: (link.header.flags).contains(LinkFlags::Up | LinkFlags::LowerUp),
            rp_filter: sysctl("ipv4", "all", "rp_filter").max(sysctl("ipv4", name, "rp_filter")),
            multicast_routed: ["ipv4", "ipv6"]
                .iter()
                .any(|family| sysctl(family, name, "mc_forwarding") != 0),
            ..Self::default()
        };
        let kind = link.header.link_layer_type;
        if matches!(kind, LinkLayerType::None | LinkLayerType::Rawip) {
            device.framing = Framing::Bare;
        }
        let is_bridge_port = link.attributes.iter().any(|attribute| {
            let port = LinkInfo::PortKind(InfoPortKind::Bridge);
            matches!(attribute, LinkAttribute::LinkInfo(info) if info.contains(&port))
        });
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::Address(mac) if kind == LinkLayerType::Ether => {
                    device.framing = mac.try_into().map_or(Framing::Other, Framing::Ethernet)
                }
                LinkAttribute::Controller(index) if is_bridge_port => {
                    device.bridge = Self::name_of(index)
                }
                LinkAttribute::Mtu(mtu) => device.mtu = mtu as usize,
                _ => {}
            }
        }
        device
    }

    fn addresses_of(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        let addresses = self.addresses.iter().map(IpNet::addr);
        addresses.filter(move |&address| Family::of(address) == family)
    }

    /// The source of control packets: the primary IPv4 address, or the IPv6 link-local one.
    pub fn control_address(&self, family: Family) -> Option<IpAddr> {
        (self.addresses_of(family)).find(|&address| family == Family::V4 || is_link_local(address))
    }

    /// An address that names the node beyond this link: `current`, for as long as it has that.
    pub fn identity(&self, family: Family, current: Option<IpAddr>) -> Option<IpAddr> {
        let global = self.addresses_of(family).filter(|&a| !is_link_local(a));
        global.min_by_key(|&address| Some(address) != current)
    }

    /// The subnets whose hosts may send beyond this link.
    pub fn subnets(&self) -> impl Iterator<Item = IpNet> {
        let routable = (self.addresses.iter()).filter(|net| !is_link_local(net.addr()));
        routable.map(IpNet::trunc)
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn sysctl(family: &str, interface: &str, key: &str) -> u8 {
    let text = fs::read_to_string(format!("/proc/sys/net/{family}/conf/{interface}/{key}"));
    text.map_or(0, |text| text.trim().parse().unwrap_or(0))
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
