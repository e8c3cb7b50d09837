//! Whether another program routes unicast across the mesh, as replies and most applications need.

use std::fs;
use std::io;
use std::net::IpAddr;

use super::{Findings, Level};
use crate::host::{Device, Netlink, route};

/// The UDP ports of Babel (RFC 8966) and OLSR (RFC 3626).
const ROUTING_PORTS: [u16; 2] = [6696, 698];

/// `mesh` are the mesh interfaces, and `senders` the addresses whose packets come in on them.
pub fn check(
    netlink: &Netlink,
    mesh: &[&Device],
    has_lan: bool,
    senders: &[IpAddr],
    findings: &mut Findings,
) -> io::Result<()> {
    let indexes = Vec::from_iter(mesh.iter().map(|device| device.ip_index()));
    if !has_routing_daemon() && !route::leads_beyond_link(netlink, &indexes)? {
        let (level, whom) = match has_lan {
            true => (
                Level::Warning,
                "hosts on the LAN cannot reach those behind other nodes",
            ),
            false => (
                Level::Note,
                "ping, ssh and replies reach only direct neighbours",
            ),
        };
        findings.add(
            level,
            "unicast",
            format!("Nothing routes unicast across the mesh, so {whom}."),
            "install babeld, name the mesh interface in /etc/odmrpd/babeld.conf, and run `systemctl enable --now odmrpd-babeld` on every node",
        );
        return Ok(());
    }
    if let Some(name) = mesh
        .iter()
        .map(|device| device.ip_name())
        .find(|name| !forwards(name))
    {
        findings.add(
            Level::Warning,
            "unicast",
            format!("The kernel does not forward the unicast packets that come in on {name}."),
            "run `sysctl -w net.ipv4.ip_forward=1`",
        );
        return Ok(());
    }
    for &sender in senders {
        if route::interface_toward(netlink, sender)?.is_none_or(|way| !indexes.contains(&way)) {
            findings.add(
                Level::Warning,
                "unicast",
                format!("{sender} sends across the mesh, but no unicast route leads back to it there."),
                "have its node announce its subnet, with a `redistribute` line in /etc/odmrpd/babeld.conf",
            );
            return Ok(());
        }
    }
    findings.ok("unicast", "Another program routes unicast across the mesh.");
    Ok(())
}

fn has_routing_daemon() -> bool {
    let tables = ["udp", "udp6"].map(|name| fs::read_to_string(format!("/proc/self/net/{name}")));
    let lines = tables.iter().flatten().flat_map(|table| table.lines());
    let mut ports = lines.filter_map(|line| {
        let (_, port) = line.split_whitespace().nth(1)?.split_once(':')?;
        u16::from_str_radix(port, 16).ok()
    });
    ports.any(|port| ROUTING_PORTS.contains(&port))
}

fn forwards(interface: &str) -> bool {
    let setting = fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{interface}/forwarding"));
    !setting.is_ok_and(|text| text.trim() == "0")
}
