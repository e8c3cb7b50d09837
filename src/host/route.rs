//! Where the kernel would send a packet, and what `rp_filter` makes of that.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{GetRoute, NewRoute};
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteMessage};
use rtnetlink::RouteMessageBuilder;

use super::{Device, Netlink};

pub(super) fn output_of(route: &RouteMessage) -> Option<u32> {
    route.attributes.iter().find_map(|a| match a {
        RouteAttribute::Oif(ifindex) => Some(*ifindex),
        _ => None,
    })
}

/// The route that leads to `destination`, with the table that it is from. `None` if packets for it are dropped.
pub(super) fn look_up(netlink: &Netlink, destination: IpAddr) -> io::Result<Option<RouteMessage>> {
    // What the kernel answers for no route, and for the kinds `unreachable`, `prohibit` and `blackhole`.
    const NO_WAY: [i32; 4] = [
        libc::ENETUNREACH,
        libc::EHOSTUNREACH,
        libc::EACCES,
        libc::EINVAL,
    ];
    let length = IpNet::from(destination).prefix_len();
    let request = RouteMessageBuilder::<IpAddr>::new().destination_prefix(destination, length);
    let mut request = request.map_err(io::Error::other)?.build();
    request.header.flags = RouteFlags::LookupTable;
    match netlink.get(GetRoute(request)) {
        Ok(NewRoute(route)) => Ok(Some(route)),
        Err(error) if !NO_WAY.map(Some).contains(&error.raw_os_error()) => Err(error),
        _ => Ok(None),
    }
}

/// The ifindex of the interface that leads to `destination`, if any does.
pub fn interface_toward(netlink: &Netlink, destination: IpAddr) -> io::Result<Option<u32>> {
    Ok(look_up(netlink, destination)?.as_ref().and_then(output_of))
}

/// Whether any route leads to a next hop on one of these ifindexes.
pub fn leads_beyond_link(netlink: &Netlink, ifindexes: &[u32]) -> io::Result<bool> {
    let is_next_hop =
        |a: &RouteAttribute| matches!(a, RouteAttribute::Gateway(_) | RouteAttribute::Via(_));
    let all = netlink.dump(GetRoute(RouteMessage::default()))?;
    Ok(all.iter().any(|message| {
        matches!(message, NewRoute(route) if route.attributes.iter().any(is_next_hop)
            && output_of(route).is_some_and(|output| ifindexes.contains(&output)))
    }))
}

/// Whether `rp_filter` drops what `source` sends when it arrives on `device` (RFC 3704 section 2).
pub fn reverse_path_fails(
    netlink: &Netlink,
    device: &Device,
    source: Ipv4Addr,
) -> io::Result<bool> {
    let strict = device.rp_filter == 1;
    Ok(device.rp_filter != 0
        && interface_toward(netlink, source.into())?
            .is_none_or(|way| strict && way != device.ip_index()))
}
