//! The findings about one flow.

use std::net::IpAddr;

use super::{Findings, enters_here, rp_filter_cure};
use crate::daemon::report::{Flow, Gate, Group, Interface, Tree, list};
use crate::dataplane::{Ignored, Origin};
use crate::history::{Cause, Loss, NOTICEABLE};
use crate::protocol::{BitRate, Way, percent};

/// Seconds for which a packet, or a drop, counts as happening now.
const LATELY: f64 = 3.0;

pub const TTL_CURE: &str = "raise the TTL in the application (IP_MULTICAST_TTL, IPV6_MULTICAST_HOPS), or set `ttl = 32` in the [[group]] on the sender's node";

impl Findings {
    pub(super) fn flow(&mut self, flow: &Flow, group: &Group, interfaces: &[Interface]) {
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
                format!(
                    "Packets from {source} have TTL 1 here, so {} were not relayed.",
                    flow.ttl_expired
                ),
                TTL_CURE,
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
        self.drops(flow, group, interfaces);
        self.mtu(flow, interfaces);
        self.loss(flow);
    }

    /// What this node drops itself has findings of its own.
    fn loss(&mut self, flow: &Flow) {
        let source = flow.source;
        if let Some(share) = flow.repaired_lately.filter(|share| *share > NOTICEABLE) {
            let share = percent(share);
            self.fact(
                "repaired",
                format!("{share}% of the recent packets from {source} were lost and repaired."),
            );
        }
        if let Some(Loss { share, blame }) = flow.suffers
            && !blame.is_own()
        {
            let (share, cause) = (percent(share), blame.explanation());
            self.fault(
                "loss",
                format!("{share}% of the recent packets from {source} did not arrive. The likely cause is {cause}."),
                blame.cause.cure(),
            );
        }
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
                    "run `odmrpd trace` to see where they stop; the sender's TTL may be too low for the distance",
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
                format!("{source} sends on a LAN, but from a link-local address, so it does not enter the mesh."),
                "give the host an IPv6 address that reaches beyond its link, such as one in fd00::/8",
            ),
        }
    }

    fn drops(&mut self, flow: &Flow, group: &Group, interfaces: &[Interface]) {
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
                Cause::RateLimit.cure(),
            );
        }
        if let Some(limit) = flow.limit_bps.map(|bits| BitRate(bits / 1000 * 1000))
            && flow.last_shed_s.is_some_and(|ago| ago <= LATELY)
        {
            self.fault(
                "shed",
                format!("The channel is overloaded, so the flow from {source} is limited to {limit}: {} packets were dropped.", flow.shed),
                "send less, or give it a larger share with `priority = \"high\"` in its [[group]] on every node",
            );
        }
        if flow.last_over_budget_s.is_some_and(|ago| ago <= LATELY) {
            self.fault(
                "over-budget",
                format!(
                    "The backbone's budget is used up: {} packets from {source} were dropped.",
                    flow.over_budget
                ),
                Cause::Budget.cure(),
            );
        }
        if let Some(interface) = flow
            .rp_filtered_on
            .as_ref()
            .filter(|_| !group.local.is_empty())
        {
            let port = interfaces.iter().find(|one| one.name == *interface);
            let interface = port
                .and_then(|port| port.bridge.as_ref())
                .unwrap_or(interface);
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
}

fn is_asked_for(flow: &Flow, group: &Group) -> bool {
    let on_tree = |tree: &Tree| tree.upstream.is_some() || !tree.downstream.is_empty();
    // Under `smf` a flow has no route, and goes to every node unasked.
    let needs_no_route = flow.way.is_none() && flow.originator.is_none() && group.tree.is_none();
    flow.way == Some(Way::Backbone)
        || needs_no_route && flow.gate == Gate::Open
        || !flow.downstream.is_empty()
        || group.tree.as_ref().is_some_and(on_tree)
}
