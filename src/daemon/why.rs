//! Says where a group's flows stand on this node, what stops them, and the cure.

use std::net::IpAddr;

use super::report::{Auth, Finding, Flow, Gate, Group, Interface, Neighbor, State, list};
use crate::config::Role;
use crate::dataplane::{Ignored, Origin};
use crate::protocol::{BitRate, Way, is_routable_group};

/// Seconds for which a packet, or a drop, counts as happening now.
const LATELY: f64 = 3.0;

/// All that bears on one group. Neighbours are those of its address family.
pub struct Situation {
    pub group: Group,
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
}

#[derive(Default)]
struct Findings(Vec<Finding>);

pub fn explain(situation: &Situation) -> Vec<Finding> {
    let (mut findings, group) = (Findings::default(), situation.group.group);
    if !is_routable_group(group) {
        findings.fault(
            "link-local",
            format!("{group} is a link-local group, which is never relayed."),
            "use a group in 239.0.0.0/8, or in ff15::/16",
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
            findings.flow(flow, &situation.group);
            findings.mtu(flow, &situation.interfaces);
        }
        findings.interfaces(situation);
        findings.neighbors(situation);
    }
    findings.0
}

pub fn rp_filter_cure(interface: &str) -> String {
    // In a key, sysctl(8) takes a slash for a dot in a name.
    let interface = interface.replace('.', "/");
    format!(
        "run `sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{interface}.rp_filter=0`, or add a route to the source"
    )
}

pub fn bridge_port_cure(port: &str, bridge: &str) -> String {
    format!("name the bridge, {bridge}, in the config in place of {port}")
}

impl Findings {
    fn fact(&mut self, code: &str, text: String) {
        let (code, cure) = (code.into(), None);
        self.0.push(Finding { code, text, cure });
    }

    fn fault(&mut self, code: &str, text: String, cure: &str) {
        let (code, cure) = (code.into(), Some(cure.into()));
        self.0.push(Finding { code, text, cure });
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
        if flows.is_empty() {
            self.fault(
                "no-sender",
                format!(
                    "There is no sender: this node hears neither packets nor queries for {address}."
                ),
                "start one with a TTL above 1, or run `odmrpd why` on the sender's node",
            );
        }
        if flows.is_empty() && *table_full {
            let text = "The table of flows is full, so new flows are refused.".into();
            self.fault("refused", text, "raise `limits.flows`, and restart");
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

    fn flow(&mut self, flow: &Flow, group: &Group) {
        let source = flow.source;
        self.standing(flow, group);
        if let Some(reason) = flow.way_reason {
            self.fact(
                "way",
                format!("The flow from {source} {}.", reason.explanation()),
            );
        }
        if let Some(ignored) = flow.ignored {
            self.ignored(source, ignored);
        }
        if flow.ttl.is_some_and(|ttl| ttl <= 1) {
            self.fault(
                "ttl",
                format!("Packets from {source} have TTL 1 here, so {} were not relayed.", flow.ttl_expired),
                "raise the TTL in the application (IP_MULTICAST_TTL, IPV6_MULTICAST_HOPS), or set `ttl = 32` in the [[group]] on the sender's node",
            );
        } else if let Some(refused) = &flow.refused {
            let (cause, cure) = refused
                .reason
                .split_once("; ")
                .unwrap_or((&refused.reason, ""));
            self.fault(
                "refused",
                format!("The flow from {source} is refused: {cause}."),
                cure,
            );
        } else if flow.gate == Gate::Hold && flow.held > 0 {
            self.fact(
                "held",
                format!("{} packets from {source} wait for a route.", flow.held),
            );
        } else if enters_here(flow) && !group.flood && !is_asked_for(flow, group) {
            self.fault(
                "no-listener",
                format!("No listener elsewhere in the mesh has asked for the flow from {source}."),
                "join the group on another node, and run `odmrpd why` there",
            );
        }
        self.drops(flow, group);
    }

    fn standing(&mut self, flow: &Flow, group: &Group) {
        let source = flow.source;
        let route = flow.upstream.zip(flow.hops);
        let route = route.map(|(via, hops)| format!(" through {via}, hop {hops} from the source"));
        let (route, interface) = (
            route.unwrap_or_default(),
            flow.interface.as_deref().unwrap_or("?"),
        );
        let arrival = match flow.origin {
            Some(Origin::Local) => "is sent by an application here".into(),
            Some(Origin::Lan) => format!("comes from a host on {interface}"),
            Some(Origin::Mesh) => format!("arrives on {interface}{route}"),
            None if flow.ignored.is_some() => return,
            None if group
                .filter
                .as_ref()
                .is_some_and(|filter| filter.wants(source)) =>
            {
                return self.fault(
                    "no-packets",
                    format!("{source} is known{route}, but none of its packets arrive."),
                    "run `odmrpd why` on that neighbour; the sender's TTL may be too low for the distance",
                );
            }
            None => {
                return self.fact(
                    "known",
                    format!("{source} is known{route}; its packets do not pass here."),
                );
            }
        };
        let outputs = list(&flow.outputs, "no interface");
        match flow.last_packet_s.filter(|&idle| idle > LATELY) {
            Some(idle) => self.fact("idle", format!("The flow from {source} {arrival}, and has been silent for {idle:.0} s.")),
            None => self.fact(
                "flowing",
                format!("The flow from {source} {arrival}: {} packets so far. It goes out on {outputs}.", flow.packets),
            ),
        }
    }

    fn ignored(&mut self, source: IpAddr, reason: Ignored) {
        match reason {
            Ignored::Standby => self.fact(
                "standby",
                format!("{source} sends on a LAN whose gateway is another node."),
            ),
            Ignored::OffSubnet => self.fault(
                "off-subnet",
                format!("{source} sends on a LAN, but from outside its subnets, so it does not enter the mesh."),
                "give this node's LAN interface an address in the host's subnet",
            ),
        }
    }

    fn drops(&mut self, flow: &Flow, group: &Group) {
        let source = flow.source;
        if let Some(limit) = group.rate_limit_bps.map(BitRate)
            && flow.last_capped_s.is_some_and(|ago| ago <= LATELY)
        {
            self.fault(
                "rate-capped",
                format!(
                    "The group is rate-capped at {limit}: {} packets from {source} were dropped.",
                    flow.rate_capped
                ),
                "send less, or raise `rate-limit` in its [[group]]",
            );
        }
        if flow.last_over_budget_s.is_some_and(|ago| ago <= LATELY) {
            self.fault(
                "over-budget",
                format!(
                    "The backbone's budget is used up: {} packets from {source} were dropped.",
                    flow.over_budget
                ),
                "send less, or set `channel-capacity` to the rate at which the radios broadcast",
            );
        }
        if let Some(interface) = flow
            .rp_filtered_on
            .as_ref()
            .filter(|_| !group.local.is_empty())
        {
            self.fault(
                "rp-filter",
                format!("rp_filter keeps the flow from the applications here: no route to {source} leads through {interface}."),
                &rp_filter_cure(interface),
            );
        }
        if !enters_here(flow) && group.filter.as_ref().is_some_and(|f| !f.wants(source)) {
            self.fault(
                "source-filtered",
                format!("The listeners here ask only for other sources than {source}."),
                "add it to the source-specific join, or join the whole group",
            );
        }
    }

    fn mtu(&mut self, flow: &Flow, interfaces: &[Interface]) {
        let is_lately = flow
            .last_too_big_s
            .is_some_and(|ago| ago <= flow.last_packet_s.unwrap_or(0.0) + LATELY);
        let mut named = interfaces.iter();
        let narrow = named.find(|one| is_lately && flow.too_big_for.as_ref() == Some(&one.name));
        if let Some(Interface {
            name,
            mtu: Some(mtu),
            ..
        }) = narrow
        {
            self.fault(
                "mtu",
                format!(
                    "The MTU of {name} is {mtu}: {} packets from {} were larger, could not be fragmented, and were dropped.",
                    flow.too_big, flow.source
                ),
                &format!("send smaller packets, lower the MTU on the sender's host to {mtu}, or raise that of {name}"),
            );
        }
    }

    fn interfaces(&mut self, situation: &Situation) {
        let family = if situation.group.group.is_ipv4() {
            "IPv4"
        } else {
            "IPv6"
        };
        for Interface {
            name,
            role,
            state,
            problem,
            bridge,
            ..
        } in &situation.interfaces
        {
            if let Some(bridge) = bridge {
                let text =
                    format!("Interface {name} is a port of a bridge, which takes its packets.");
                self.fault("interface", text, &bridge_port_cure(name, bridge));
                continue;
            }
            let (state, cure) = match state {
                State::Up if situation.can_send || *role == Role::Lan => continue,
                State::Up | State::NoAddress => (format!("has no {family} address"), "give it one"),
                State::Down => (
                    "is down, or has no carrier".into(),
                    "bring it up, and join the cell or plug the cable",
                ),
                State::Absent => (
                    "does not exist".into(),
                    "check its name in the config against `ip link`",
                ),
                State::Failed => (
                    "cannot be used".into(),
                    problem.as_deref().unwrap_or_default(),
                ),
            };
            self.fault("interface", format!("Interface {name} {state}."), cure);
        }
    }

    fn neighbors(&mut self, situation: &Situation) {
        let mismatch = match &situation.auth {
            None => "has a key and this node has none, so it may ignore this node",
            Some(auth) if auth.accept_unauthenticated => {
                "has the wrong key, or none, and is heard only by `accept-unauthenticated`"
            }
            Some(_) => "has the wrong key, or none, so its control packets are ignored",
        };
        for address in &situation.unauthenticated {
            self.fault(
                "wrong-key",
                format!("Neighbour {address} {mismatch}."),
                "give both nodes the same key file",
            );
        }
        for neighbor @ Neighbor { address, .. } in &situation.neighbors {
            if neighbor.other_family {
                self.fault(
                    "other-family",
                    format!("Neighbour {address} runs a variant that cannot route with this one."),
                    "give both nodes an ODMRP variant, or the same tree protocol",
                );
            } else if neighbor.blacklisted || neighbor.symmetric == Some(false) {
                self.fault(
                    "one-way-link",
                    format!("The link from {address} is a one-way link: it does not hear this node."),
                    "raise this node's transmit power, move it closer, or open UDP port 269 in that node's firewall",
                );
            }
        }
        let hears_data = (situation.flows.iter()).any(|flow| flow.origin == Some(Origin::Mesh));
        if situation.neighbors.is_empty() && situation.can_send && situation.hellos && !hears_data {
            let filtered = situation.interfaces.iter().any(|i| i.rp_filter != 0);
            let also = if filtered {
                "; with rp_filter on, neighbours also need a common subnet"
            } else {
                ""
            };
            self.fault(
                "no-neighbor",
                "There is no neighbour: this node hears no other odmrpd.".into(),
                &format!("check that one runs in range, on the same channel and cell, and that the firewall lets UDP port 269 in{also}"),
            );
        }
    }
}

fn enters_here(flow: &Flow) -> bool {
    matches!(flow.origin, Some(Origin::Local | Origin::Lan))
}

fn is_asked_for(flow: &Flow, group: &Group) -> bool {
    let on_tree =
        |tree: &super::report::Tree| tree.upstream.is_some() || !tree.downstream.is_empty();
    flow.way == Some(Way::Backbone)
        || !flow.downstream.is_empty()
        || group.tree.as_ref().is_some_and(on_tree)
}
