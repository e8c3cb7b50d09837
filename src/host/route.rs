//! The route that lets applications send and join without naming an interface, and `rp_filter`.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};

use netlink_packet_route::RouteNetlinkMessage::{DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::NLM_F_CREATE;

use super::{Device, Netlink};
use crate::protocol::Family;

/// Marks our routes, so that a restart knows them.
const PROTOCOL: RouteProtocol = RouteProtocol::Other(109);
/// Any route of the operator's to 224.0.0.0/4 wins over this.
const METRIC_V4: u32 = 0xffff;
/// The kernel gives every interface a route to ff00::/8 in the local table, at 256.
const METRIC_V6: u32 = 255;

fn multicast_route(family: Family, ifindex: u32) -> RouteMessage {
    match family {
        Family::V4 => RouteMessageBuilder::<Ipv4Addr>::new()
            .destination_prefix(Ipv4Addr::new(224, 0, 0, 0), 4)
            .scope(RouteScope::Link)
            .priority(METRIC_V4)
            .protocol(PROTOCOL)
            .output_interface(ifindex)
            .build(),
        Family::V6 => RouteMessageBuilder::<Ipv6Addr>::new()
            .destination_prefix(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0), 8)
            .table_id(libc::RT_TABLE_LOCAL.into())
            .kind(RouteType::Multicast)
            .priority(METRIC_V6)
            .protocol(PROTOCOL)
            .output_interface(ifindex)
            .build(),
    }
}

pub fn add_multicast_route(netlink: &Netlink, family: Family, ifindex: u32) -> io::Result<()> {
    match netlink.change(NewRoute(multicast_route(family, ifindex)), NLM_F_CREATE) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result,
    }
}

/// Removes our route through the interface, if there is one.
pub fn remove_multicast_route(netlink: &Netlink, family: Family, ifindex: u32) {
    let _ = netlink.change(DelRoute(multicast_route(family, ifindex)), 0);
}

/// Whether `rp_filter` drops what `source` sends when it arrives on `device` (RFC 3704 section 2).
pub fn reverse_path_fails(netlink: &Netlink, device: &Device, source: Ipv4Addr) -> bool {
    if device.rp_filter == 0 {
        return false;
    }
    let request = RouteMessageBuilder::<Ipv4Addr>::new().destination_prefix(source, 32);
    let Ok(NewRoute(route)) = netlink.get(GetRoute(request.build())) else {
        return true;
    };
    let strict = device.rp_filter == 1;
    strict && !(route.attributes).contains(&RouteAttribute::Oif(device.index))
}
