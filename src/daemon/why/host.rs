//! The words for each trouble with the host.

use std::fmt::Display;
use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use crate::daemon::lan::{MAX_GROUPS, MAX_SOURCES};
use crate::daemon::report::list;
use crate::daemon::troubles::{Scope, Subject, Trouble};
use crate::host::diversion::Diversion;
use crate::host::firewall;
use crate::host::group_routes::OWN_TABLE;
use crate::protocol::Family;

/// This outlasts the time between the daemon's own checks, between Hellos, and between most position reports.
const USUAL: Duration = Duration::from_secs(45);
/// A host repeats a join only when it is next asked, which by default is every two minutes.
const REFUSAL: Duration = Duration::from_secs(300);

fn trouble(subject: Subject, text: String, cure: impl Into<String>) -> Trouble {
    Trouble {
        subject,
        text,
        cure: cure.into(),
        lasts: USUAL,
    }
}

pub fn diverted(group: IpAddr, diversion: &Diversion) -> Trouble {
    let whose = "the packets and joins of applications that name no interface";
    match diversion {
        Diversion::Rule { rule, interface } => {
            let effect = interface
                .as_ref()
                .map_or("drops".into(), |name| format!("sends to {name}"));
            trouble(
                Subject::new("rule", Scope::Group(group), ""),
                format!(
                    "The policy rule `{}` comes before the daemon's, and for groups such as {group} it {effect} {whose}.",
                    rule.text
                ),
                format!(
                    "run `ip rule add to 224.0.0.0/4 lookup {OWN_TABLE} pref {}` after that rule is made, as in a VPN's PostUp",
                    rule.priority - 1
                ),
            )
        }
        Diversion::Route { interface } => trouble(
            Subject::new("route", Scope::Group(group), ""),
            format!("The route to {group} leads through {interface}, and so do {whose}."),
            "name the mesh interface in the application; or remove that route, and see that `routed-groups` has the group",
        ),
    }
}

pub fn joined_elsewhere(group: IpAddr, interface: &str) -> Trouble {
    trouble(
        Subject::new("joined-elsewhere", Scope::Group(group), ""),
        format!(
            "An application has joined {group} on {interface}, which the daemon does not serve, so it gets nothing from the mesh."
        ),
        "if it is meant for the mesh, restart it now that the daemon runs, or name the mesh interface in it",
    )
}

/// The cause and the cure, if what matches `selector` is dropped on its way in.
fn firewall_cure(family: Family, interface: &str, selector: &str) -> (String, String) {
    let chains = firewall::input_chains(family).unwrap_or_default();
    if chains.is_empty() {
        let cure = format!("let them in on {interface} in iptables or whatever else filters there");
        return ("a firewall".into(), cure);
    }
    let insert = |chain| format!("nft insert rule {chain} iifname {interface} {selector} accept");
    let commands = Vec::from_iter(chains.iter().map(insert)).join("; ");
    let lasting = match chains.iter().any(|chain| chain.starts_with("inet fw4 ")) {
        true => "put the interface into a firewall zone that accepts them",
        false => "add the same to the firewall's config",
    };
    let names = list(chains.iter().map(|chain| format!("\"{chain}\"")), "");
    (
        format!("the firewall, in {names}"),
        format!("run `{commands}`, and {lasting}"),
    )
}

pub fn control_subject(code: &'static str, interface: &str, family: Family) -> Subject {
    Subject::new(code, Scope::Family(family), interface)
}

pub fn control_blocked(interface: &str, family: Family) -> Trouble {
    let (cause, cure) = firewall_cure(family, interface, "udp dport 269");
    let version = if family == Family::V4 { 4 } else { 6 };
    let text = format!(
        "IPv{version} control packets that come in on {interface} do not reach the daemon. The likely cause is {cause}."
    );
    trouble(control_subject("firewall", interface, family), text, cure)
}

pub fn data_subject(group: IpAddr) -> Subject {
    Subject::new("firewall", Scope::Group(group), "")
}

pub fn data_blocked(interface: &str, group: IpAddr) -> Trouble {
    let selector = format!(
        "{} daddr {group}",
        if group.is_ipv4() { "ip" } else { "ip6" }
    );
    let (cause, cure) = firewall_cure(Family::of(group), interface, &selector);
    let text = format!(
        "Packets for {group} come in on {interface}, but do not reach the applications here. The likely cause is {cause}."
    );
    trouble(data_subject(group), text, cure)
}

/// `filters` are those that come before the daemon's.
pub fn bypassed(interface: &str, family: Family, filters: &[String]) -> Trouble {
    let culprit = list(filters, "a tcx program, which `bpftool net` lists");
    trouble(
        control_subject("filter", interface, family),
        format!(
            "Packets on {interface} may never reach the daemon's packet program, because it comes after {culprit}."
        ),
        "give that a higher `pref`, or have it pass packets on with `continue`; then restart the daemon",
    )
}

pub fn unsent(interface: &str, error: &io::Error) -> Trouble {
    let cure = match error.kind() {
        io::ErrorKind::PermissionDenied => "let UDP port 269 out through the firewall",
        _ => "check the interface's driver and its qdisc",
    };
    let text = format!("Interface {interface} takes no control packets: {error}.");
    Trouble {
        // The next Hello would fail too.
        lasts: Duration::from_secs(12),
        ..trouble(Subject::new("unsent", Scope::All, interface), text, cure)
    }
}

pub fn unread_subject(what: &str) -> Subject {
    Subject::new("host", Scope::All, what)
}

pub fn unread(what: &str, error: impl Display) -> Trouble {
    trouble(
        unread_subject(what),
        format!("The daemon cannot read {what} ({error}), and goes by what it last knew."),
        "see that it has memory and open files to spare; it tries again by itself",
    )
}

pub fn out_of_files(error: &io::Error) -> Trouble {
    trouble(
        unread_subject(""),
        format!(
            "The daemon can open no more files ({error}). It goes on routing, but may not answer commands or follow changes."
        ),
        "raise its limit, with `LimitNOFILE=` or `ulimit -n`",
    )
}

pub fn no_socket(path: &Path, error: impl Display) -> Trouble {
    trouble(
        unread_subject("socket"),
        format!("The control socket {path:?} is gone, and cannot be made again: {error}."),
        "make its folder again, or restart the daemon",
    )
}

pub fn lan_full(interface: &str, family: Family) -> Trouble {
    Trouble {
        lasts: REFUSAL,
        ..trouble(
            control_subject("lan-limit", interface, family),
            format!(
                "The daemon refused a join on {interface}: a LAN has at most {MAX_GROUPS} groups of {MAX_SOURCES} sources each."
            ),
            "find the host that joins so many, or set `join = true` in the [[group]] of one that is needed",
        )
    }
}
