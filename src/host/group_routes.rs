//! The routes that let applications send to groups, and join them, without naming an interface.
//!
//! IPv4 routes have a table of their own. Two rules put it behind the operator's routes to groups,
//! and ahead of a default route. IPv6 routes are in the local table, where the kernel has its own.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelRoute, DelRule, GetRoute, NewRoute, NewRule};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use super::{Netlink, route};
use crate::protocol::{Family, GroupRange};

/// Marks our routes and rules, so that a restart knows them.
pub(super) const PROTOCOL: RouteProtocol = RouteProtocol::Other(109);
pub const OWN_TABLE: u8 = 109;
/// That of the first rule. The kernel's rule for the main table has 32,766.
pub(super) const RULE_PRIORITY: u32 = 10_900;
/// The highest that is usual, so that any route of the operator's to the same groups wins.
const METRIC: u32 = 0xffff;
const ALL_V4_GROUPS: IpNet = GroupRange::EVERY_GROUP[Family::V4 as usize].0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Route {
    table: u8,
    groups: IpNet,
    ifindex: u32,
}

impl Route {
    fn message(self) -> RouteMessage {
        let mut message = match self.groups {
            IpNet::V4(net) => RouteMessageBuilder::<Ipv4Addr>::new()
                .destination_prefix(net.addr(), net.prefix_len())
                .scope(RouteScope::Link)
                .build(),
            IpNet::V6(net) => RouteMessageBuilder::<Ipv6Addr>::new()
                .destination_prefix(net.addr(), net.prefix_len())
                .kind(RouteType::Multicast)
                .build(),
        };
        (message.header.table, message.header.protocol) = (self.table, PROTOCOL);
        message.attributes.push(RouteAttribute::Oif(self.ifindex));
        message
    }

    fn read(message: &RouteMessage) -> Option<Self> {
        let address = message.attributes.iter().find_map(|a| match a {
            RouteAttribute::Destination(RouteAddress::Inet(address)) => Some((*address).into()),
            RouteAttribute::Destination(RouteAddress::Inet6(address)) => Some((*address).into()),
            _ => None,
        });
        let address: IpAddr = address.filter(IpAddr::is_multicast)?;
        let route = Self {
            table: message.header.table,
            groups: IpNet::new(address, message.header.destination_prefix_length).ok()?,
            ifindex: route::output_of(message)?,
        };
        (message.header.protocol == PROTOCOL).then_some(route)
    }
}

/// Routes `ranges` through an interface, and nothing else through it. Returns whether any route is new.
///
/// Other IPv4 groups get a route of last resort, for a machine that has no other way for them.
pub fn place(
    netlink: &Netlink,
    family: Family,
    ifindex: u32,
    ranges: &[IpNet],
) -> io::Result<bool> {
    let route = |table, groups| Route {
        table,
        groups,
        ifindex,
    };
    let mut wanted = BTreeSet::new();
    match family {
        Family::V6 => wanted.extend(ranges.iter().map(|&net| route(libc::RT_TABLE_LOCAL, net))),
        Family::V4 => match add_rules(netlink) {
            Ok(()) => {
                wanted.extend(ranges.iter().map(|&net| route(OWN_TABLE, net)));
                wanted.insert(route(libc::RT_TABLE_DEFAULT, ALL_V4_GROUPS));
            }
            // The kernel has no CONFIG_IP_MULTIPLE_TABLES.
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                wanted.extend(ranges.iter().map(|&net| route(libc::RT_TABLE_MAIN, net)));
            }
            Err(error) => return Err(error),
        },
    }
    let mut present = installed(netlink, family)?;
    present.retain(|route| route.ifindex == ifindex);
    for route in wanted.difference(&present) {
        let mut message = route.message();
        message.attributes.push(RouteAttribute::Priority(METRIC));
        netlink.change(NewRoute(message), NLM_F_CREATE)?;
    }
    for route in present.difference(&wanted) {
        netlink.change(DelRoute(route.message()), 0)?;
    }
    Ok(!wanted.is_subset(&present))
}

/// Removes our routes through these interfaces, and the rules unless another daemon still needs them.
pub fn remove(netlink: &Netlink, family: Family, ifindexes: &[u32]) {
    let Ok(mut routes) = installed(netlink, family) else {
        return;
    };
    for route in routes.extract_if(.., |route| ifindexes.contains(&route.ifindex)) {
        let _ = netlink.change(DelRoute(route.message()), 0);
    }
    if family == Family::V4 && routes.is_empty() {
        for rule in rules() {
            let _ = netlink.change(DelRule(rule), 0);
        }
    }
}

fn installed(netlink: &Netlink, family: Family) -> io::Result<BTreeSet<Route>> {
    let mut request = RouteMessage::default();
    request.header.address_family = match family {
        Family::V4 => AddressFamily::Inet,
        Family::V6 => AddressFamily::Inet6,
    };
    let all = netlink.dump(GetRoute(request))?.into_iter();
    let ours = all.filter_map(|message| match message {
        NewRoute(route) => Route::read(&route),
        _ => None,
    });
    // A kernel without IPv6 answers with the routes of every family.
    Ok(ours
        .filter(|route| Family::of(route.groups.addr()) == family)
        .collect())
}

fn add_rules(netlink: &Netlink) -> io::Result<()> {
    for rule in rules() {
        match netlink.change(NewRule(rule), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

fn rules() -> [RuleMessage; 2] {
    let rule = |priority: u32, table: u8| {
        let mut rule = RuleMessage::default();
        rule.header.family = AddressFamily::Inet;
        rule.header.dst_len = ALL_V4_GROUPS.prefix_len();
        (rule.header.table, rule.header.action) = (table, RuleAction::ToTable);
        rule.attributes = vec![
            RuleAttribute::Destination(ALL_V4_GROUPS.addr()),
            RuleAttribute::Priority(priority),
            RuleAttribute::Protocol(PROTOCOL),
        ];
        rule
    };
    let mut operators = rule(RULE_PRIORITY, libc::RT_TABLE_MAIN);
    let too_wide = u32::from(ALL_V4_GROUPS.prefix_len()) - 1;
    (operators.attributes).push(RuleAttribute::SuppressPrefixLen(too_wide));
    [operators, rule(RULE_PRIORITY + 1, OWN_TABLE)]
}
