//! The flows on a shared tree: those that enter it here, and the rules that relay the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::Maodv;
use crate::protocol::engines::trees::Trees;
use crate::protocol::engines::trees::context::{Context, Protocol, Timer};
use crate::protocol::engines::trees::state::Tree;
use crate::protocol::node::Node;
use crate::protocol::{Flow, Forwarding, Gate, InterfaceSet, Link, Notice, Refusal, Time};
use crate::wire::tree::Demand;

/// Searches that fail before the first packets are given up. Members that joined with the flow's
/// start have a leader only when the first has ended.
const FIRST_SEARCHES: u32 = 2;

pub struct Sender {
    expires: Time,
    /// The first packets have been let go.
    released: bool,
}

impl Tree<Maodv> {
    /// The tree links beyond which there may be members.
    pub(super) fn receivers(&self) -> impl Iterator<Item = Link> {
        let children = self
            .downstream
            .iter()
            .filter(|(_, child)| child.demand.receives());
        self.upstream
            .into_iter()
            .chain(children.map(|(link, _)| *link))
    }
}

impl Trees<Maodv> {
    pub(super) fn add_sender(&mut self, node: &mut Node, flow: Flow) {
        let id = Maodv::tree_of(flow);
        if self.shared.senders >= node.settings.limits.flows {
            node.over_limit("flows");
        } else if self.ensure(node, id) {
            return self.with(node, id, |context| context.add_sender(flow.source));
        }
        node.notice(Notice::Refused(flow, Refusal::FlowLimit));
    }
}

impl Context<'_, Maodv> {
    fn add_sender(&mut self, source: IpAddr) {
        let expires = self.node.now + self.node.settings.source_timeout;
        self.tree.own.senders.entry(source).or_insert_with(|| {
            self.shared.senders += 1;
            Sender {
                expires,
                released: false,
            }
        });
        self.set_by(Timer::FirstPackets, expires);
        self.hasten_search();
    }

    pub(super) fn keep_sender(&mut self, source: IpAddr, last_packet: Time) {
        if let Some(sender) = self.tree.own.senders.get_mut(&source) {
            sender.expires = sender
                .expires
                .max(last_packet + self.node.settings.source_timeout);
        }
    }

    /// One whose first packets still wait stays.
    pub(super) fn expire_senders(&mut self) {
        let (now, senders) = (self.node.now, &mut self.tree.own.senders);
        let gone = senders.extract_if(.., |_, sender| sender.released && sender.expires <= now);
        self.shared.senders -= gone.count();
        let again = now + self.node.settings.first_packet_wait;
        let next = senders.values().map(|sender| {
            if sender.expires > now {
                sender.expires
            } else {
                again
            }
        });
        if let Some(next) = next.min() {
            self.set_by(Timer::FirstPackets, next);
        }
    }

    fn fed_sources(&self) -> impl Iterator<Item = IpAddr> {
        let lists = self
            .tree
            .downstream
            .values()
            .flat_map(|child| &child.demand.senders);
        lists.flatten().copied()
    }

    /// The sources here and beyond the children that have no member.
    pub(super) fn sources(&self) -> impl Iterator<Item = IpAddr> {
        let own = self.tree.own.senders.keys().copied();
        own.chain(self.fed_sources())
            .collect::<BTreeSet<_>>()
            .into_iter()
    }

    /// Whether a new flow's first packets may go: the branch has had time to be grafted all the
    /// way, or there is no tree to be found.
    fn is_ready(&mut self) -> bool {
        let (now, is_attached) = (self.node.now, self.tree.is_attached());
        let since = &mut self.tree.own.attached_at;
        *since = is_attached.then(|| since.unwrap_or(now));
        let Some(ready_at) = since.map(|since| since + self.node.settings.first_packet_wait) else {
            return self.tree.search.failed >= FIRST_SEARCHES;
        };
        if ready_at > now {
            self.set_by(Timer::FirstPackets, ready_at);
        }
        ready_at <= now
    }

    pub(super) fn update_rules(&mut self) {
        let interfaces: InterfaceSet = self.tree.receivers().map(|link| link.interface).collect();
        let jitter = self.node.settings.data_jitter;
        let rule = |gate| Forwarding::broadcast(gate, interfaces, jitter);
        let fed: BTreeSet<IpAddr> = self.fed_sources().collect();
        // A node that repairs its branch goes on relaying what it overhears.
        let links = self.tree.receivers().count() + usize::from(!self.tree.is_placed());
        let has_receiver = !interfaces.is_empty();
        let relays_all = links > 1 || has_receiver && fed.len() > Demand::MAX_SENDERS;
        (self.node).forward_group(self.tree.id.group, relays_all.then(|| rule(Gate::Open)));

        let relayed = fed.into_iter().filter(|_| has_receiver && !relays_all);
        let mut gates: BTreeMap<IpAddr, Gate> =
            relayed.map(|source| (source, Gate::Open)).collect();
        let is_ready = self.is_ready();
        let is_repairing = !self.tree.is_placed() && self.tree.search.failed == 0;
        for (&source, sender) in &mut self.tree.own.senders {
            sender.released |= is_ready;
            let gate = match (sender.released, has_receiver) {
                (true, true) => Gate::Open,
                (true, false) if !is_repairing => Gate::Shut,
                _ => Gate::Hold,
            };
            gates.insert(source, gate);
        }
        self.set_rules(
            gates
                .into_iter()
                .map(|(source, gate)| (source, rule(gate)))
                .collect(),
        );
    }

    pub(super) fn withdraw_rules(&mut self) {
        self.shared.senders -= std::mem::take(&mut self.tree.own.senders).len();
        self.node.forward_group(self.tree.id.group, None);
        self.set_rules(BTreeMap::new());
    }

    fn set_rules(&mut self, mut rules: BTreeMap<IpAddr, Forwarding>) {
        let group = self.tree.id.group;
        let mut sources =
            std::mem::replace(&mut self.tree.own.ruled, rules.keys().copied().collect());
        sources.extend(rules.keys());
        for source in sources {
            self.node
                .forward(Flow { group, source }, rules.remove(&source));
        }
    }
}
