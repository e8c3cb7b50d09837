//! The routes that let applications send to groups, and join them, without naming an interface.
//!
//! IPv4 routes have a table of their own. Two rules put it behind the operator's routes to groups,
//! and ahead of a default route. Further rules do the same for 255.255.255.255, but only for the ports
//! whose broadcasts are carried. IPv6 routes are in the local table, where the kernel has its own.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{
    DelRoute, DelRule, GetRoute, GetRule, NewRoute, NewRule,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};
use netlink_packet_route::{AddressFamily, IpProtocol};
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use super::{Netlink, route};
use crate::protocol::{BROADCAST, Family, GroupRange};

/// Marks our routes and rules, so that a restart knows them.
pub(super) const PROTOCOL: RouteProtocol = RouteProtocol::Other(109);
pub const OWN_TABLE: u8 = 109;
/// That of the first rule. The kernel's rule for the main table has 32,766.
pub(super) const RULE_PRIORITY: u32 = 10_900;
/// The highest that is usual, so that any route of the operator's to the same groups wins.
const METRIC: u32 = 0xffff;
const ALL_V4_GROUPS: IpNet = GroupRange::EVERY_GROUP[Family::V4 as usize].0;
const LIMITED_BROADCAST: IpNet = IpNet::new_assert(BROADCAST, 32);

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
        let address: IpAddr =
            address.filter(|one: &IpAddr| one.is_multicast() || *one == BROADCAST)?;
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
    broadcast_ports: &BTreeSet<u16>,
) -> io::Result<bool> {
    let route = |table, groups| Route {
        table,
        groups,
        ifindex,
    };
    let mut wanted = BTreeSet::new();
    match family {
        Family::V6 => wanted.extend(ranges.iter().map(|&net| route(libc::RT_TABLE_LOCAL, net))),
        Family::V4 => match keep_rules(netlink, &rules(broadcast_ports)) {
            Ok(()) => {
                wanted.extend(ranges.iter().map(|&net| route(OWN_TABLE, net)));
                wanted.insert(route(libc::RT_TABLE_DEFAULT, ALL_V4_GROUPS));
                wanted.extend(
                    broadcast_ports
                        .first()
                        .map(|_| route(OWN_TABLE, LIMITED_BROADCAST)),
                );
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
        let _ = keep_rules(netlink, &BTreeSet::new());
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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    to: IpNet,
    /// The main table, for the operator's routes, or else our own.
    is_for_operator: bool,
    udp_port: Option<u16>,
}

impl Rule {
    fn message(self) -> RuleMessage {
        let mut rule = RuleMessage::default();
        (rule.header.family, rule.header.action) = (AddressFamily::Inet, RuleAction::ToTable);
        rule.header.dst_len = self.to.prefix_len();
        rule.attributes = vec![
            RuleAttribute::Destination(self.to.addr()),
            RuleAttribute::Priority(RULE_PRIORITY + u32::from(!self.is_for_operator)),
            RuleAttribute::Protocol(PROTOCOL),
        ];
        rule.header.table = OWN_TABLE;
        if self.is_for_operator {
            rule.header.table = libc::RT_TABLE_MAIN;
            let too_wide = u32::from(self.to.prefix_len()) - 1;
            (rule.attributes).push(RuleAttribute::SuppressPrefixLen(too_wide));
        }
        if let Some(port) = self.udp_port {
            let (start, end) = (port, port);
            rule.attributes.extend([
                RuleAttribute::IpProtocol(IpProtocol::Udp),
                RuleAttribute::DestinationPortRange(RulePortRange { start, end }),
            ]);
        }
        rule
    }

    /// `None` unless it is ours.
    fn read(message: &RuleMessage) -> Option<Self> {
        let has = |attribute| message.attributes.contains(&attribute);
        let to = [ALL_V4_GROUPS, LIMITED_BROADCAST]
            .into_iter()
            .find(|to| has(RuleAttribute::Destination(to.addr())))?;
        let udp_port = message.attributes.iter().find_map(|a| match a {
            RuleAttribute::DestinationPortRange(range) => Some(range.start),
            _ => None,
        });
        has(RuleAttribute::Protocol(PROTOCOL)).then_some(Self {
            to,
            is_for_operator: message.header.table != OWN_TABLE,
            udp_port,
        })
    }
}

fn rules(broadcast_ports: &BTreeSet<u16>) -> BTreeSet<Rule> {
    let rule = |to, is_for_operator, udp_port| Rule {
        to,
        is_for_operator,
        udp_port,
    };
    let for_groups = [true, false].map(|first| rule(ALL_V4_GROUPS, first, None));
    let for_port = |&port| {
        [(true, None), (false, Some(port))]
            .map(|(first, port)| rule(LIMITED_BROADCAST, first, port))
    };
    BTreeSet::from_iter((broadcast_ports.iter().flat_map(for_port)).chain(for_groups))
}

/// All the IPv4 policy rules.
pub(super) fn all_rules(netlink: &Netlink) -> io::Result<Vec<RuleMessage>> {
    let mut request = RuleMessage::default();
    request.header.family = AddressFamily::Inet;
    let all = netlink.dump(GetRule(request))?.into_iter();
    Ok(Vec::from_iter(all.filter_map(|message| match message {
        NewRule(rule) => Some(rule),
        _ => None,
    })))
}

fn keep_rules(netlink: &Netlink, wanted: &BTreeSet<Rule>) -> io::Result<()> {
    let present = BTreeSet::from_iter(all_rules(netlink)?.iter().filter_map(Rule::read));
    for rule in wanted.difference(&present) {
        match netlink.change(NewRule(rule.message()), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
    }
    (present.difference(wanted)).try_for_each(|rule| netlink.change(DelRule(rule.message()), 0))
}
