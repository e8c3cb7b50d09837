//! Says where a group's flows stand on this node, what stops them, and the cure.

mod broadcast;
mod flow;
pub mod host;
mod node;

use std::collections::BTreeSet;
use std::net::IpAddr;

pub use flow::TTL_CURE;
pub use node::{CLASH_CURE, SecondGateway};

use super::report::{Auth, Finding, Flow, Group, Interface, Neighbor, list};
use crate::dataplane::Origin;
use crate::protocol::{BROADCAST, is_routable_group};

/// All that bears on one group. Neighbours are those of its address family.
pub struct Situation {
    pub group: Group,
    pub broadcast_ports: BTreeSet<u16>,
    /// The address that was asked about, if it is neither a group's nor for this node's broadcasts.
    pub foreign_address: Option<IpAddr>,
    pub flows: Vec<Flow>,
    pub interfaces: Vec<Interface>,
    pub neighbors: Vec<Neighbor>,
    pub unauthenticated: Vec<IpAddr>,
    pub auth: Option<Auth>,
    /// A mesh interface is up and has an address in the family.
    pub can_send: bool,
    /// Without Hellos, a quiet neighbour is not known.
    pub hellos: bool,
    pub table_full: bool,
    pub is_overloaded: bool,
    /// The fault, and its cure.
    pub slow_channel: Option<(String, &'static str)>,
    /// The addresses of the family that two machines use.
    pub clashes: Vec<IpAddr>,
    pub second_gateways: Vec<SecondGateway>,
    /// The troubles with the host.
    pub troubles: Vec<Finding>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

pub fn explain(situation: &Situation) -> Vec<Finding> {
    let (mut findings, group) = (Findings::default(), situation.group.group);
    if group == BROADCAST && !findings.broadcast(situation) {
        return findings.0;
    }
    if group != BROADCAST
        && !is_routable_group(group)
        && !situation.group.flood
        && !situation.group.deny
    {
        findings.fault(
            "link-local",
            format!("{group} is a link-local group, which is never relayed unless the config names it."),
            "use a group in 239.0.0.0/8 or ff15::/16, or give this one a [[group]] with `flood = true` on every node",
        );
    } else if situation.group.deny {
        findings.fault(
            "denied",
            format!("{group} is denied: this node neither sends, relays nor receives it."),
            "remove `deny` from its [[group]], and run `odmrpd reload`",
        );
    } else {
        findings.group(situation);
        for flow in &situation.flows {
            let first = findings.0.len();
            findings.flow(flow, &situation.group, &situation.interfaces);
            for finding in &mut findings.0[first..] {
                finding.source = Some(flow.source);
            }
        }
        findings.0.extend_from_slice(&situation.troubles);
        findings.channel(situation);
        findings.interfaces(situation);
        findings.neighbors(situation);
        findings.rivals(situation);
    }
    findings.0.sort_by_key(|finding| place(finding, situation));
    findings.0
}

/// The parts of the answer, in order. A cause comes before what follows from it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Fact,
    /// Nothing can come or go.
    CutOff,
    NoNeighbor,
    /// Packets are seen to be lost for this reason.
    Cause,
    /// The packets that did not arrive, with a guess at the reason.
    Loss,
    /// It may be the reason why some are missing.
    Suspect,
    /// Any of the above leads to this.
    Symptom,
    /// It is so on most nodes of a mesh that works.
    Usual,
}

fn place(finding: &Finding, situation: &Situation) -> Place {
    let is_cut_off = !situation.can_send || situation.neighbors.is_empty();
    match &*finding.code {
        _ if finding.cure.is_none() => Place::Fact,
        "interface" | "wrong-key" | "firewall" | "filter" | "unsent" if is_cut_off => Place::CutOff,
        "no-neighbor" => Place::NoNeighbor,
        "address-clash"
            if situation
                .flows
                .iter()
                .any(|flow| situation.clashes.contains(&flow.source)) =>
        {
            Place::Cause
        }
        "interface" | "wrong-key" | "other-family" | "one-way-link" | "unicast-loss"
        | "large-frame-loss" | "address-clash" | "overload" | "route" | "filter" | "host"
        | "lan-limit" | "channel-capacity" => Place::Suspect,
        "loss" => Place::Loss,
        "no-sender" | "no-packets" => Place::Symptom,
        "no-listener" if finding.source.is_some() => Place::Symptom,
        "no-listener" => Place::Usual,
        _ => Place::Cause,
    }
}

pub fn rp_filter_cure(interface: &str) -> String {
    // In a key, sysctl(8) takes a slash for a dot in a name.
    let interface = interface.replace('.', "/");
    format!(
        "run `sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{interface}.rp_filter=0`, or add a route to the source"
    )
}

impl Findings {
    fn fact(&mut self, code: &str, text: String) {
        let (code, cure) = (code.into(), None);
        self.0.push(Finding {
            code,
            text,
            cure,
            source: None,
        });
    }

    fn fault(&mut self, code: &str, text: String, cure: &str) {
        let (code, cure) = (code.into(), Some(cure.into()));
        self.0.push(Finding {
            code,
            text,
            cure,
            source: None,
        });
    }

    fn group(
        &mut self,
        Situation {
            group,
            flows,
            table_full,
            ..
        }: &Situation,
    ) {
        let address = group.group;
        if flows.is_empty() && address != BROADCAST {
            self.fault(
                "no-sender",
                format!(
                    "There is no sender: this node hears neither packets nor queries for {address}."
                ),
                "start one with a TTL above 1, or run `odmrpd trace` to look for it in the mesh",
            );
        }
        if flows.is_empty() && *table_full {
            let text = "The table of flows is full, so new flows are refused.".into();
            self.fault("refused", text, "raise `limits.flows`, and restart");
        }
        if address == BROADCAST {
            return;
        }
        let applications = (!group.local.is_empty()).then(|| "an application here".into());
        let hosts = group.lans.iter().map(|lan| format!("a host on {lan}"));
        let joins = group.join.then(|| "a static join".into());
        let listeners = list(applications.into_iter().chain(hosts).chain(joins), "");
        let passes_on = |flow: &Flow| enters_here(flow) || !flow.outputs.is_empty();
        if !listeners.is_empty() {
            self.fact("listener", format!("Listening: {listeners}."));
        } else if !flows.iter().any(passes_on) {
            self.fault(
                "no-listener",
                "There is no listener on this node or its LANs, and no neighbour needs it to relay.".into(),
                "join the group on an interface in the config, or set `join = true` in its [[group]]",
            );
        }
    }
}

fn enters_here(flow: &Flow) -> bool {
    matches!(flow.origin, Some(Origin::Local | Origin::Lan))
}
