//! An interface's state, addresses, MTU, `rp_filter` and offloads.

use super::{Findings, Level};
use crate::config::Role;
use crate::daemon::report::list;
use crate::daemon::why::rp_filter_cure;
use crate::dataplane::Error;
use crate::host::{Device, Framing};
use crate::protocol::Family;

/// RFC 8200 section 5.
const LEAST_IPV6_MTU: usize = 1280;

/// `widest` is the node's interface with the largest MTU.
pub fn check(device: &Device, role: Role, widest: &Device, findings: &mut Findings) {
    let name = &device.name;
    if device.framing == Framing::Other {
        let error = Error::UnknownLink.to_string();
        let (cause, cure) = error.split_once("; ").unwrap_or_default();
        return findings.add(
            Level::Fault,
            "interface",
            format!("It cannot be used: {cause}."),
            cure,
        );
    }
    if device.up {
        findings.ok("interface", "It is up.");
    } else {
        let cure = format!("run `ip link set {name} up`, and join the cell or plug the cable");
        findings.add(
            Level::Fault,
            "interface",
            "It is down, or has no carrier.",
            cure,
        );
    }
    check_addresses(device, findings);
    check_mtu(device, widest, findings);
    if role == Role::Mesh {
        check_rp_filter(device, findings);
    }
}

fn check_addresses(device: &Device, findings: &mut Findings) {
    let name = device.ip_name();
    let [v4, v6] = [Family::V4, Family::V6].map(|family| device.identity(family, None).is_some());
    if !v4 && !v6 {
        return findings.add(
            Level::Fault,
            "address",
            "It has no IPv4 address and no IPv6 address beyond its link.",
            format!("give it one of its own, as in `ip address add 10.77.0.1/24 dev {name}`"),
        );
    }
    findings.ok(
        "address",
        format!("It has {}.", list(&device.addresses, "")),
    );
    if v6 && device.control_address(Family::V6).is_none() {
        findings.add(
            Level::Warning,
            "address",
            "It has no link-local IPv6 address, so IPv6 is not routed.",
            format!("give it one of its own, as in `ip address add fe80::1/64 dev {name}`"),
        );
    } else if v4 != v6 {
        let family = if v4 { "IPv6" } else { "IPv4" };
        let text =
            format!("It has no {family} address from which applications can send across the mesh.");
        findings.add(
            Level::Note,
            "address",
            text,
            format!("give it one if you use {family}"),
        );
    }
}

fn check_mtu(device: &Device, widest: &Device, findings: &mut Findings) {
    let (name, mtu) = (&device.name, device.mtu);
    if mtu < widest.mtu {
        findings.add(
            Level::Warning,
            "mtu",
            format!(
                "Its MTU is {mtu}, and that of {} is {}. Larger packets that may not be fragmented are dropped.",
                widest.name, widest.mtu
            ),
            format!("give both one MTU, or keep the senders' packets within {mtu} bytes"),
        );
    } else if mtu < LEAST_IPV6_MTU {
        let text = format!("Its MTU of {mtu} is too small for IPv6.");
        findings.add(
            Level::Warning,
            "mtu",
            text,
            format!("run `ip link set {name} mtu 1500`"),
        );
    } else {
        findings.ok("mtu", format!("Its MTU is {mtu}."));
    }
}

fn check_rp_filter(device: &Device, findings: &mut Findings) {
    let (level, sources) = match device.rp_filter {
        0 => return findings.ok("rp-filter", "rp_filter is off."),
        1 => (Level::Warning, "no route through this interface"),
        _ => (Level::Note, "no route at all"),
    };
    let text = format!(
        "rp_filter keeps flows from the applications here if {sources} leads to their source."
    );
    findings.add(level, "rp-filter", text, rp_filter_cure(device.ip_name()));
}

/// `merging` are the offloads that are on.
pub fn check_offloads(
    device: &Device,
    merging: &[&str],
    has_daemon: bool,
    findings: &mut Findings,
) {
    if merging.is_empty() {
        return findings.ok("offloads", "No offload merges its UDP datagrams.");
    }
    let (level, when) = if has_daemon {
        (Level::Warning, "")
    } else {
        (Level::Note, ", or leave it to the daemon when it starts")
    };
    findings.add(
        level,
        "offloads",
        format!(
            "Datagrams are merged by {}, so their copies are not known.",
            merging.join(" and ")
        ),
        format!(
            "run `ethtool -K {} {} off`{when}",
            device.name,
            merging.join(" off ")
        ),
    );
}
