//! Works out the packet program's rules from the settings, the router's wishes and who listens.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::abi::{self, NextHop, Rule};
use super::neighbors::Neighbors;
use crate::protocol::{
    BROADCAST, BitRate, Family, Flow, Forwarding, Gate, GroupRange, InterfaceId, InterfaceSet,
    Link, Settings, SourceFilter,
};

/// Who listens to one group on this node.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Listeners {
    /// Where applications have joined.
    pub local: InterfaceSet,
    pub lans: BTreeMap<InterfaceId, SourceFilter>,
}

#[derive(Default)]
pub struct Plan {
    settings: Settings,
    /// Only the `[[group]]` tables: these say what is flooded whatever the variant.
    by_group: Settings,
    /// The mesh interfaces that are up.
    pub mesh: InterfaceSet,
    /// The LANs that this node serves, for IPv4 and for IPv6.
    pub served: [InterfaceSet; 2],
    pub groups: BTreeMap<IpAddr, Forwarding>,
    /// For the other groups of IPv4 and of IPv6.
    pub others: [Option<Forwarding>; 2],
    pub listeners: BTreeMap<IpAddr, Listeners>,
    pub neighbors: Neighbors,
}

impl Plan {
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn configure(&mut self, settings: &Settings) {
        self.settings = settings.clone();
        self.by_group.groups = settings.groups.clone();
    }

    /// Every range and group whose rule may differ from that of a wider range.
    pub fn ranges(&self) -> impl Iterator<Item = IpNet> {
        let everything = GroupRange::EVERY_GROUP.into_iter().map(|range| range.0);
        let configured = self.settings.groups.iter().map(|group| group.range.0);
        let single = self.groups.keys().chain(self.listeners.keys());
        let single = single.chain([&BROADCAST]);
        (everything.chain(configured)).chain(single.map(|&group| IpNet::from(group)))
    }

    pub fn has_own_rule(&self, group: IpAddr) -> bool {
        group == BROADCAST
            || self.groups.contains_key(&group)
            || self.listeners.contains_key(&group)
            || (self.settings.groups.iter()).any(|g| g.range.0 == IpNet::from(group))
    }

    /// The rule for flows that the daemon has yet to hear of.
    pub fn range_rule(&self, range: IpNet) -> Rule {
        self.rule(range, None, None)
    }

    pub fn flow_rule(&self, flow: Flow, own: Option<&Forwarding>) -> Rule {
        let mut rule = self.rule(flow.group.into(), Some(flow.source), own);
        rule.transit = (rule.local == 0).into();
        rule
    }

    fn rule(&self, range: IpNet, source: Option<IpAddr>, own: Option<&Forwarding>) -> Rule {
        let policy = self.settings.policy(range);
        let group = Some(range.addr()).filter(|_| range.prefix_len() == range.max_prefix_len());
        let listeners = group.and_then(|group| self.listeners.get(&group));
        let mut rule = Rule {
            local: listeners.map_or(0, |listeners| listeners.local.0),
            deny: policy.deny.into(),
            ..Rule::default()
        };
        if policy.deny {
            return rule;
        }
        rule.byte_cost = policy.rate_limit.map_or(0, byte_cost);
        rule.repair_us = policy.repair.map_or(0, abi::micros);
        let is_link_local = GroupRange(range).is_link_local() && policy.flood;
        rule.link_local = is_link_local.into();
        // A sender to a link-local group has not chosen its TTL with a distance in mind.
        rule.ttl = policy
            .ttl
            .unwrap_or(if is_link_local { u8::MAX } else { 0 });
        rule.lans = self.served[Family::of(range.addr()) as usize].0;
        if !policy.join && !self.by_group.policy(range).flood {
            rule.lans &= listeners.map_or(0, |listeners| listeners.lans_wanting(source).0);
        }
        let flood = Forwarding::broadcast(Gate::Open, InterfaceSet::ALL, self.settings.data_jitter);
        let others = self.others[Family::of(range.addr()) as usize].as_ref();
        // No route is ever built for broadcasts, so they are flooded while the backbone is withdrawn.
        let is_flooded = policy.flood || group == Some(BROADCAST) && others.is_none();
        let own = if is_flooded { Some(&flood) } else { own };
        rule.entry_gate = abi::GATE_HOLD;
        if let Some(own) = own {
            self.set_outputs(&mut rule, own);
            (rule.entry_gate, rule.relay_gate) = (abi::gate(own.gate), abi::gate(own.gate));
            rule.entry_mesh = rule.mesh;
        } else if let Some(shared) = group.and_then(|group| self.groups.get(&group)).or(others) {
            self.set_outputs(&mut rule, shared);
            rule.relay_gate = abi::GATE_OPEN;
            // A node that relays nothing must still send what enters the mesh there.
            rule.entry_mesh = self.mesh.0;
            rule.entry_gate = match (others, shared.second_look) {
                (None, _) => abi::GATE_HOLD,
                (Some(_), None) => abi::GATE_OPEN,
                (Some(_), Some(_)) => abi::GATE_BUDGETED,
            };
        }
        rule
    }

    /// The `Forwarding` of a group's flows that have none of their own.
    pub fn shared(&self, group: IpAddr) -> Option<&Forwarding> {
        (self.groups.get(&group)).or(self.others[Family::of(group) as usize].as_ref())
    }

    fn set_outputs(&self, rule: &mut Rule, forwarding: &Forwarding) {
        rule.mesh = forwarding.interfaces.0 & self.mesh.0;
        rule.least_us = abi::micros(forwarding.wait.least);
        rule.jitter_us = abi::micros(forwarding.wait.jitter);
        let hops = self.next_hops(&forwarding.unicast);
        (rule.unicast.iter_mut().zip(hops)).for_each(|(slot, hop)| *slot = hop);
        if let Some(needy) = forwarding.second_look {
            let hops = self.next_hops(&forwarding.unicast);
            let pushes = InterfaceSet::from_iter(hops.map(|hop| InterfaceId(hop.interface)));
            (rule.second_look, rule.needy, rule.pushes) = (1, needy.0, pushes.0 & rule.mesh);
        }
    }

    /// An interface keeps to broadcast while any of its neighbours' hardware addresses is unknown.
    fn next_hops(&self, links: &[Link]) -> impl Iterator<Item = NextHop> {
        let unknown = links.iter().filter(|&&l| self.neighbors.mac(l).is_none());
        let broadcast: InterfaceSet = unknown.map(|link| link.interface).collect();
        let links = (links.iter()).filter(move |link| !broadcast.contains(link.interface));
        links.filter_map(|&link| {
            Some(NextHop {
                mac: self.neighbors.mac(link)?,
                interface: link.interface.0,
                used: 1,
            })
        })
    }
}

impl Listeners {
    fn lans_wanting(&self, source: Option<IpAddr>) -> InterfaceSet {
        let wanted = |filter: &SourceFilter| source.is_none_or(|source| filter.wants(source));
        let lans = self.lans.iter().filter(|(_, filter)| wanted(filter));
        lans.map(|(&id, _)| id).collect()
    }
}

/// The time that one byte takes at this rate, in the unit of `Rule::byte_cost`.
pub fn byte_cost(rate: BitRate) -> u64 {
    let at_one_bit_a_second = Duration::from_secs(u8::BITS.into()).as_nanos() as u64;
    (at_one_bit_a_second << abi::BYTE_COST_SHIFT) / rate.0.max(1)
}
