//! Finds the policy rule or the route that takes a group's packets away from the mesh.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};

use super::group_routes::{PROTOCOL, RULE_PRIORITY, all_rules};
use super::{Device, Netlink, route};

pub enum Diversion {
    /// It comes before the daemon's own. With no interface, it drops the packets.
    Rule {
        rule: Rule,
        interface: Option<String>,
    },
    Route {
        interface: String,
    },
}

/// Another program's IPv4 policy rule.
#[derive(Default)]
pub struct Rule {
    pub priority: u32,
    /// Much as `ip rule` prints it.
    pub text: String,
    /// `None` if it drops the packets.
    table: Option<u32>,
}

/// What keeps an application that names no interface from reaching `group` by one of the `own` ifindexes.
pub fn find(netlink: &Netlink, group: IpAddr, own: &[u32]) -> io::Result<Option<Diversion>> {
    let found = route::look_up(netlink, group)?;
    let interface = match found.as_ref().and_then(route::output_of) {
        Some(output) if own.contains(&output) => return Ok(None),
        Some(output) => Device::name_of(netlink, output)?,
        None => None,
    };
    let mut rules = rules_ahead(netlink, group)?;
    match found.as_ref().map(table_of) {
        Some(table) => rules.retain(|rule| rule.table == Some(table)),
        // Failing a rule that drops, a table has a route that does.
        None => rules.sort_by_key(|rule| rule.table.is_some()),
    }
    Ok(match rules.into_iter().next() {
        Some(rule) => Some(Diversion::Rule { rule, interface }),
        None => interface.map(|interface| Diversion::Route { interface }),
    })
}

fn table_of(route: &RouteMessage) -> u32 {
    let table = route.attributes.iter().find_map(|a| match a {
        RouteAttribute::Table(table) => Some(*table),
        _ => None,
    });
    table.unwrap_or(route.header.table.into())
}

/// Our IPv6 routes are in the local table, which no rule comes before.
fn rules_ahead(netlink: &Netlink, group: IpAddr) -> io::Result<Vec<Rule>> {
    let all = match group.is_ipv4().then(|| all_rules(netlink)) {
        Some(Err(error)) if error.kind() == io::ErrorKind::Unsupported => Vec::new(),
        all => all.transpose()?.unwrap_or_default(),
    };
    let rules = all.iter().filter_map(|rule| Rule::read(rule, group));
    Ok(Vec::from_iter(rules.filter(|rule| {
        (1..=RULE_PRIORITY).contains(&rule.priority)
    })))
}

impl Rule {
    /// `None` if it is ours, or cannot be what decides for `group`.
    fn read(message: &RuleMessage, group: IpAddr) -> Option<Self> {
        let (header, mut rule) = (&message.header, Self::default());
        let is_inverted = header.flags.contains(RuleFlags::Invert);
        let mut words = Vec::from_iter(is_inverted.then(|| "not".to_owned()));
        let mut table = u32::from(header.table);
        for attribute in &message.attributes {
            match attribute {
                RuleAttribute::Protocol(PROTOCOL) | RuleAttribute::SuppressPrefixLen(0..=32) => {
                    return None;
                }
                RuleAttribute::Priority(priority) => rule.priority = *priority,
                RuleAttribute::Table(number) => table = *number,
                RuleAttribute::Destination(address) => {
                    let range = IpNet::new(*address, header.dst_len).ok()?;
                    words.push(
                        (is_inverted || range.contains(&group)).then(|| format!("to {range}"))?,
                    );
                }
                RuleAttribute::Source(address) => {
                    words.push(format!("from {address}/{}", header.src_len))
                }
                RuleAttribute::FwMark(_) if !is_inverted => return None,
                RuleAttribute::FwMark(mark) => words.push(format!("fwmark {mark:#x}")),
                RuleAttribute::Iifname(name) => words.push(format!("iif {name}")),
                _ => {}
            }
        }
        rule.table = (header.action == RuleAction::ToTable).then_some(table);
        words.push(match header.action {
            RuleAction::ToTable if table == u32::from(libc::RT_TABLE_MAIN) => "lookup main".into(),
            RuleAction::ToTable => format!("lookup {table}"),
            RuleAction::Blackhole => "blackhole".into(),
            RuleAction::Unreachable => "unreachable".into(),
            RuleAction::Prohibit => "prohibit".into(),
            _ => return None,
        });
        rule.text = format!("{}: {}", rule.priority, words.join(" "));
        Some(rule)
    }
}
