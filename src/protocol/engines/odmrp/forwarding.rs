//! Turns routes into rules for the data path.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::context::{Context, Timer};
use super::events::Odmrp;
use crate::protocol::{Forwarding, ForwardingFlag, Gate, InterfaceId, InterfaceSet, Time};

/// The forwarding flags: how many routes of each group relay on each interface.
#[derive(Default)]
pub struct GroupFlags(BTreeMap<(IpAddr, InterfaceId), usize>);

impl GroupFlags {
    pub fn of(&self, group: IpAddr) -> InterfaceSet {
        self.0
            .range((group, InterfaceId(0))..(group, InterfaceId(InterfaceId::LIMIT)))
            .map(|((_, id), _)| *id)
            .collect()
    }

    fn change(&mut self, group: IpAddr, old: InterfaceSet, new: InterfaceSet) {
        for id in (0..InterfaceId::LIMIT)
            .map(InterfaceId)
            .filter(|&id| old.contains(id) != new.contains(id))
        {
            let count = self.0.entry((group, id)).or_default();
            *count = if new.contains(id) {
                *count + 1
            } else {
                *count - 1
            };
            if *count == 0 {
                self.0.remove(&(group, id));
            }
        }
    }
}

impl Odmrp<'_> {
    pub(super) fn update_forwarding(&mut self) {
        let (cx, strategies) = (&mut self.cx, &*self.strategies);
        let interfaces = cx.route.interfaces();
        let by_group =
            cx.node.settings.forwarding_flag == ForwardingFlag::Group && !cx.route.is_source();
        cx.set_flag(if by_group {
            interfaces
        } else {
            InterfaceSet::NONE
        });

        let is_holding = (strategies.repairs.iter()).any(|one| one.holds_packets(cx.node.now));
        let gate = match &cx.route.source {
            Some(source) if !source.released => Some(Gate::Hold),
            Some(_) if !strategies.admission.admits_packets(cx) => Some(Gate::Shut),
            _ if is_holding => Some(Gate::Hold),
            Some(_) => Some(Gate::Open),
            None => (!by_group && !interfaces.is_empty()).then_some(Gate::Open),
        };
        cx.route.rule = gate.map(|gate| Forwarding {
            gate,
            interfaces,
            wait: strategies.delivery.wait(cx),
            unicast: strategies.delivery.unicast_targets(cx),
            second_look: None,
        });
    }
}

impl Context<'_> {
    /// Whether this node relays the flow now.
    pub fn is_forwarder(&self) -> bool {
        !self.route.downstream.is_empty() || !self.flags.of(self.route.flow.group).is_empty()
    }

    pub(super) fn schedule_expiry(&mut self) {
        let ends = self.route.downstream.values().copied();
        let next = ends.fold(self.route.expires, Ord::min);
        if self.route.next_expiry <= self.node.now || next < self.route.next_expiry {
            self.route.next_expiry = next;
            self.set(Timer::Expire, next);
        }
    }

    pub(super) fn expire_downstream(&mut self) {
        self.route.next_expiry = Time::default();
        (self.route.downstream).retain(|_, expires| *expires > self.node.now);
    }

    pub(super) fn set_flag(&mut self, interfaces: InterfaceSet) {
        let group = self.route.flow.group;
        let old = std::mem::replace(&mut self.route.flagged, interfaces);
        if old != interfaces {
            self.flags.change(group, old, interfaces);
            self.send_group_rule();
        }
    }

    pub(super) fn send_group_rule(&mut self) {
        let group = self.route.flow.group;
        let all = self.flags.of(group);
        let rule = (!all.is_empty())
            .then(|| Forwarding::broadcast(Gate::Open, all, self.node.settings.data_jitter));
        self.node.forward_group(group, rule);
    }
}
