//! What other programs have put in the daemon's way: a qdisc, a firewall or a policy rule.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use super::{Findings, Level};
use crate::config::Role;
use crate::daemon::report::{Finding, Status};
use crate::daemon::why::host as words;
use crate::dataplane::{Error, Hooks};
use crate::host::diversion::{self, Diversion};
use crate::host::{Device, Netlink, firewall};
use crate::protocol::Family;

/// A group of the range that most applications use.
const SAMPLE: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 255, 255, 255));

/// The daemon and `doctor` may both have found it.
fn add(finding: &Finding, findings: &mut Findings) {
    let (level, code) = match &*finding.code {
        "firewall" => (Level::Fault, "firewall"),
        "filter" => (Level::Fault, "filter"),
        "unsent" => (Level::Fault, "unsent"),
        "rule" => (Level::Fault, "rule"),
        "joined-elsewhere" => (Level::Warning, "joined-elsewhere"),
        "lan-limit" => (Level::Warning, "lan-limit"),
        _ => (Level::Warning, "host"),
    };
    if findings.all.iter().all(|old| old.text != finding.text) {
        findings.add(
            level,
            code,
            &finding.text,
            finding.cure.clone().unwrap_or_default(),
        );
    }
}

pub fn check_interface(
    netlink: &Netlink,
    device: &Device,
    role: Role,
    findings: &mut Findings,
) -> io::Result<()> {
    let ifindex = device.index;
    if (Hooks { netlink, ifindex }).is_obstructed()? {
        let error = Error::IngressQdisc.to_string();
        let (cause, cure) = error.split_once("; ").unwrap_or_default();
        findings.add(
            Level::Fault,
            "qdisc",
            format!("It cannot be used: {cause}."),
            cure,
        );
    }
    // On a LAN or a bridge's port, control packets pass the firewall by.
    let has_socket = role == Role::Mesh && device.bridge.is_none() && device.up;
    for family in [Family::V4, Family::V6] {
        // Without privileges it cannot be tried, which has a finding of its own.
        if has_socket
            && device.control_address(family).is_some()
            && firewall::admits_control(device, family).is_ok_and(|admits| !admits)
        {
            add(
                &words::control_blocked(&device.name, family).finding(),
                findings,
            );
        }
    }
    Ok(())
}

/// `own` are the ifindexes of the node's interfaces. A daemon knows more than can be found from outside.
pub fn check_host(
    netlink: &Netlink,
    own: &[u32],
    status: Option<&Status>,
    findings: &mut Findings,
) -> io::Result<()> {
    if let Some(status) = status {
        status
            .troubles
            .iter()
            .for_each(|trouble| add(trouble, findings));
    } else if let Some(diversion @ Diversion::Rule { .. }) = diversion::find(netlink, SAMPLE, own)?
    {
        add(&words::diverted(SAMPLE, &diversion).finding(), findings);
    }
    Ok(())
}
