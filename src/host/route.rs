//! Where the kernel would send a packet, and what `rp_filter` makes of that.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{GetRoute, NewRoute};
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use rtnetlink::RouteMessageBuilder;

use super::{Device, Netlink};

pub(super) fn output_of(route: &RouteMessage) -> Option<u32> {
    route.attributes.iter().find_map(|a| match a {
        RouteAttribute::Oif(ifindex) => Some(*ifindex),
        _ => None,
    })
}

/// The ifindex of the interface that leads to `destination`, if any does.
pub fn interface_toward(netlink: &Netlink, destination: IpAddr) -> Option<u32> {
    let length = IpNet::from(destination).prefix_len();
    let request = RouteMessageBuilder::<IpAddr>::new().destination_prefix(destination, length);
    match netlink.get(GetRoute(request.ok()?.build())) {
        Ok(NewRoute(route)) => output_of(&route),
        _ => None,
    }
}

/// Whether `rp_filter` drops what `source` sends when it arrives on `device` (RFC 3704 section 2).
pub fn reverse_path_fails(netlink: &Netlink, device: &Device, source: Ipv4Addr) -> bool {
    let strict = device.rp_filter == 1;
    device.rp_filter != 0
        && interface_toward(netlink, source.into())
            .is_none_or(|way| strict && way != device.ip_index())
}
