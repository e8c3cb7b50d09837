//! Makes a mesh's namespaces, bridges, cables and addresses.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use crate::namespace::Namespace;
use crate::plan::Segment;
use crate::process::{feed, run};
use crate::{Interface, Mesh, Node, PATIENCE, Radio, Result, wait_until};

/// A namespace of bridges only passes frames on, untouched.
const SWITCH_SETTINGS: [(&str, &str); 4] = [
    ("ipv6/conf/default/disable_ipv6", "1"),
    ("bridge/bridge-nf-call-arptables", "0"),
    ("bridge/bridge-nf-call-iptables", "0"),
    ("bridge/bridge-nf-call-ip6tables", "0"),
];

/// Addresses work at once, and `rp_filter` is the kernel's default, not this machine's.
const NODE_SETTINGS: [(&str, &str); 4] = [
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/router_solicitations", "0"),
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
];

/// The kernel announces a veth's carrier up to a second late if both ends have one ifindex.
const FIRST_PORT_INDEX: usize = 1000;

pub(crate) fn build(mesh: &Mesh) -> Result {
    let switches = [mesh.air(), mesh.switch()];
    let machines: Vec<_> = mesh.machines().map(|node| node.namespace()).collect();
    let names = switches.iter().chain(&machines);
    let lines: String = names.map(|ns| format!("netns add {}\n", ns.0)).collect();
    feed(Command::new("ip").args(["-batch", "-"]), &lines)?;
    switches
        .iter()
        .try_for_each(|ns| ns.sysctl(&SWITCH_SETTINGS))?;
    machines
        .iter()
        .try_for_each(|ns| ns.sysctl(&NODE_SETTINGS))?;

    let (radios, cables): (Vec<_>, Vec<_>) = mesh.interfaces().partition(|i| i.is_radio());
    if mesh.topology().radio == Radio::Veth {
        plug(mesh, &mesh.air(), &radios)?;
    }
    if !cables.is_empty() {
        plug(mesh, &mesh.switch(), &cables)?;
    }
    mesh.medium().build()?;
    mesh.machines().try_for_each(address)?;
    mesh.medium().switch_on()?;
    switches
        .iter()
        .try_for_each(|ns| wait_until(PATIENCE, || ports_forward(ns)))?;
    mesh.machines()
        .try_for_each(|node| wait_until(PATIENCE, || has_addresses(node)))
}

/// Makes the bridges of `interfaces` in `switch`, and a veth pair for each interface.
fn plug(mesh: &Mesh, switch: &Namespace, interfaces: &[&Interface]) -> Result {
    let mut lines = String::new();
    for segment in interfaces
        .iter()
        .map(|i| i.segment)
        .collect::<BTreeSet<_>>()
    {
        let snooping = matches!(segment, Segment::Lan(lan) if mesh.topology().lans[lan].snooping);
        let (bridge, snooping) = (segment.bridge(), u8::from(snooping));
        lines += &format!("link add {bridge} up type bridge mcast_snooping {snooping}\n");
    }
    for (index, interface) in (FIRST_PORT_INDEX..).zip(interfaces) {
        let Interface { name, mac, .. } = interface;
        let (port, bridge) = (interface.port(), interface.segment.bridge());
        let namespace = mesh.node(interface.node).namespace().0;
        lines += &format!(
            "link add {port} index {index} up master {bridge} \
             type veth peer name {name} address {mac} netns {namespace}\n"
        );
    }
    switch.batch("ip", &lines).map(drop)
}

fn address(node: Node) -> Result {
    let mut lines = String::from("link set lo up\n");
    for Interface {
        name, ipv4, ipv6, ..
    } in node.interfaces()
    {
        lines += &format!(
            "address add {ipv4}/16 broadcast + dev {name}\n\
             address add {ipv6}/64 dev {name} nodad\n\
             link set {name} up\n"
        );
    }
    if node.is_host() {
        // As DHCP would give it. Mesh nodes have none.
        lines += "route add default dev eth0\n";
    }
    node.namespace().batch("ip", &lines).map(drop)
}

fn ports_forward(switch: &Namespace) -> Result<bool> {
    let links = switch.enter(|| run(Command::new("ip").args(["-details", "link"])))?;
    Ok(!links.contains("bridge_slave state disabled"))
}

/// Whether each interface has its link-local and its global IPv6 address, and neither is tentative.
fn has_addresses(node: Node) -> Result<bool> {
    let table = node.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/if_inet6")?))?;
    let usable = |line: &&str| {
        let flags = line
            .split_whitespace()
            .nth(4)
            .and_then(|f| u32::from_str_radix(f, 16).ok());
        flags.is_some_and(|flags| flags & libc::IFA_F_TENTATIVE == 0) && !line.ends_with(" lo")
    };
    Ok(table.lines().filter(usable).count() >= 2 * node.interfaces().len())
}
