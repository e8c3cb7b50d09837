//! Keeps the data path's backbone table and group rules up to date, and fills in the Hellos.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::links;
use super::listeners::{Fact, Listeners};
use super::neighborhood::Neighborhood;
use super::senders::{self, Role};
use super::slots::{STRANGERS, Slots};
use crate::protocol::node::Node;
use crate::protocol::node::airtime::broadcast_airtime;
use crate::protocol::node::engine::HelloExtras;
use crate::protocol::{Backbone, Budget, Forwarding, Gate, InterfaceSet, Link, NeighborSet, Time};
use crate::wire::{Grade, Hello, Standing};

/// The table is worked out at most this often, however many Hellos come.
const PLAN_INTERVAL: Duration = Duration::from_millis(200);
/// The same when a link is in doubt, or a group's listeners change. The time for each link of the
/// last plan is added, so that no stream of messages can keep a crowded node planning.
const URGENT_PLAN_INTERVAL: Duration = Duration::from_millis(5);
const TIME_PER_LINK: Duration = Duration::from_micros(5);
/// A node that has just started relays everything for this long, in which its first Hellos are answered.
const YOUTH: Duration = Duration::from_millis(250);
/// Nodes that are switched on together come up within about this time of each other.
const START_UP: Duration = Duration::from_secs(3);
/// A node with fewer neighbours than this may well be the only way to a newcomer. It expects one during
/// start-up, and while signals move by more dB a second than the second. It then relays unless it has
/// heard two copies.
const FEW_NEIGHBORS: usize = 3;
const FAST_DRIFT: f64 = 0.4;
/// The least time between Hellos that bring news of listeners, and between those that greet a newcomer
/// or tell of a busy channel.
const NEWS_SPACING: Duration = Duration::from_millis(100);
const GREETING_SPACING: Duration = Duration::from_millis(300);
/// News is told twice, this far apart, in case a Hello is lost.
const NEWS_REPEAT: Duration = Duration::from_millis(200);
/// Doubted links that are kept. More would take a neighbourhood in which everything breaks at once.
const MAX_DOUBTS: usize = 256;
/// The part of `backbone-share` that one flow may take.
pub const FLOW_PART: f64 = 2.0 / 3.0;

#[derive(Default)]
pub struct Planner {
    pub listeners: Listeners,
    slots: Slots,
    /// A neighbour, a node that it may have ceased to hear, and when the doubt ends. A neighbour that
    /// is paired with itself has asked for a detour.
    doubts: BTreeMap<(Link, IpAddr), Time>,
    /// No relay out of hearing is counted on until then.
    wary_until: Time,
    /// This and the next four are as of this node's last Hello.
    standing: Standing,
    stretch: f64,
    drift: Option<f64>,
    is_mixed: bool,
    is_exposed: bool,
    started_at: Option<Time>,
    planned_at: Time,
    planned_links: u32,
    plan_at: Option<Time>,
    repeat_at: Option<Time>,
    /// The groups that have a rule.
    groups: BTreeMap<IpAddr, Group>,
    /// The backbone carries flows: it is on, and every node takes part.
    is_carrying: bool,
}

struct Group {
    is_carried: bool,
    needy: NeighborSet,
    listening_share: f64,
}

impl Planner {
    pub fn is_carrying(&self) -> bool {
        self.is_carrying
    }

    pub fn is_relay(&self) -> bool {
        self.is_carrying && self.standing.is_relay
    }

    /// An estimate of the share of the nodes that listen to `group`.
    pub fn listening_share(&self, group: IpAddr) -> f64 {
        (self.groups.get(&group)).map_or(1.0, |group| group.listening_share)
    }

    /// The neighbours that listen to `group`, or that relay for others.
    pub fn needy(&self, group: IpAddr) -> NeighborSet {
        (self.groups.get(&group)).map_or(NeighborSet::ALL, |group| group.needy)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.plan_at.into_iter().chain(self.repeat_at).min()
    }

    fn plan_by(&mut self, at: Time) {
        self.plan_at = Some(self.plan_at.map_or(at, |old| old.min(at)));
    }

    pub fn plan_soon(&mut self) {
        self.plan_by(self.planned_at + PLAN_INTERVAL);
    }

    pub fn plan_now(&mut self) {
        self.plan_by(self.planned_at + URGENT_PLAN_INTERVAL + TIME_PER_LINK * self.planned_links);
    }

    pub fn on_hello(&mut self, node: &mut Node, from: Link, hello: &Hello) {
        if hello.standing.is_none() {
            return if self.is_carrying {
                self.plan_now()
            } else {
                self.plan_soon()
            };
        }
        self.listeners.hear(&hello.groups, node.family, node.now);
        if hello.starting {
            node.hasten_hello(GREETING_SPACING);
        }
        // A link that has turned unsafe may be the one that a detour is about to hand over from.
        if node.now < self.wary_until || hello.starting || self.has_joined(from, hello) {
            self.plan_now();
        } else {
            self.plan_soon();
        }
    }

    /// Whether a neighbour now listens to a group that is not being relayed for it.
    fn has_joined(&self, from: Link, hello: &Hello) -> bool {
        let slot = self.slots.of(from);
        (hello.groups.iter())
            .any(|(group, interest)| interest.sender_listens && self.needy(*group) & slot != slot)
    }

    /// Where no signal tells of motion, a neighbour that comes or goes does.
    pub fn on_topology_change(&mut self) {
        if self.drift.is_none() {
            self.stretch = 0.0;
        }
        self.plan_soon();
    }

    /// For a time, relays for `link` whatever other ways lead to it, and relies on no link from
    /// `suspects` to it.
    pub fn doubt(&mut self, link: Link, suspects: &[IpAddr], until: Time) {
        for suspect in suspects.iter().chain([&link.address]) {
            if self.doubts.len() < MAX_DOUBTS {
                self.doubts.insert((link, *suspect), until);
                self.be_wary_until(until);
            }
        }
    }

    /// Relies on no relay that this node cannot hear, for a time.
    pub fn be_wary_until(&mut self, until: Time) {
        self.wary_until = self.wary_until.max(until);
        self.plan_now();
    }

    /// `is_mixed` says that slow flows on the backbone share the mesh with a tree.
    pub fn prepare_hello(&mut self, node: &mut Node, is_mixed: bool) -> HelloExtras {
        self.is_mixed = is_mixed;
        self.stretch = links::stretch(node, self.stretch);
        self.drift = links::drift(node);
        let lasts = node.settings.hello_interval.mul_f64(self.stretch);
        links::grade_all(node, lasts, self.is_exposed);
        let neighborhood = Neighborhood::new(node, &[]);
        let priority = Standing::priority_of(neighborhood.degree());
        let is_relay =
            (node.address()).is_some_and(|own| neighborhood.is_relay((priority, own.into())));
        self.standing = Standing { is_relay, priority };
        self.plan_soon();
        HelloExtras {
            standing: Some(self.standing),
            groups: self.listeners.for_hello(node.family, node.now),
            stretch: Some(self.stretch),
        }
    }

    /// Follows every event. True if the rules of flows may have to change.
    pub fn settle(&mut self, node: &mut Node) -> bool {
        if self.started_at.is_none() && !node.interfaces.is_empty() {
            self.started_at = Some(node.now);
            self.plan_by(node.now);
            node.hasten_hello(Duration::ZERO);
        }
        if self.repeat_at.take_if(|at| *at <= node.now).is_some() {
            node.hasten_hello(NEWS_SPACING);
        }
        if self.is_exposed != links::is_exposed(node, self.is_exposed, self.is_mixed) {
            self.is_exposed = !self.is_exposed;
            node.hasten_hello(GREETING_SPACING);
        }
        self.spread_news(node);
        let is_due = self.plan_at.take_if(|at| *at <= node.now).is_some();
        is_due && self.plan(node)
    }

    fn spread_news(&mut self, node: &mut Node) {
        if self.listeners.take_news() {
            node.hasten_hello(NEWS_SPACING);
            self.repeat_at = Some(node.now + NEWS_REPEAT);
            self.plan_now();
        }
    }

    /// Gives what `settle` does.
    fn plan(&mut self, node: &mut Node) -> bool {
        let (now, older) = (node.now, Fact::OlderNodes);
        self.planned_at = now;
        self.doubts.retain(|_, until| *until > now);
        let has_older = node.neighbors.iter().any(|(_, one)| one.needs_queries);
        (self.listeners).set_own(older.group(node.family), has_older, now);
        self.spread_news(node);
        let started_at = self.started_at.unwrap_or(now);
        let age = now - started_at;
        let changes = [self.wary_until, started_at + YOUTH, started_at + START_UP];
        let changes = changes.into_iter().filter(|at| *at > now);
        if let Some(at) = changes.chain(self.listeners.next_change(now)).min() {
            self.plan_by(at);
        }

        let was_carrying = self.is_carrying;
        self.is_carrying = !self.listeners.holds(older, node.family, now);
        let has_changed = match node.address().filter(|_| self.is_carrying) {
            Some(own) => self.install(node, own, age),
            None => {
                self.withdraw(node);
                false
            }
        };
        has_changed || was_carrying != self.is_carrying
    }

    /// True if a group has changed in whether it is carried, or for whom.
    fn install(&mut self, node: &mut Node, own: IpAddr, age: Duration) -> bool {
        let mut neighborhood =
            Neighborhood::new(node, &Vec::from_iter(self.doubts.keys().copied()));
        neighborhood.deal_slots(&mut self.slots);
        self.planned_links = neighborhood
            .peers
            .iter()
            .map(|one| one.links.len() as u32)
            .sum();
        let table = self.table(node, &neighborhood, own, age);
        let mut groups = BTreeMap::new();
        let mut rules = Vec::new();
        for address in self
            .listeners
            .groups()
            .filter(|one| node.routes_group(*one))
        {
            let group = Group {
                is_carried: self.listeners.is_carried(address, node.now),
                needy: neighborhood.needy(address) | STRANGERS,
                listening_share: neighborhood.listening_share(address),
            };
            let rule = if group.is_carried {
                senders::rule(node, NeighborSet::ALL)
            } else {
                Forwarding::broadcast(Gate::Open, InterfaceSet::NONE, Duration::ZERO)
            };
            groups.insert(address, group);
            rules.push((address, Some(rule)));
        }

        let old = std::mem::replace(&mut self.groups, groups);
        let gone = old.keys().filter(|group| !self.groups.contains_key(group));
        node.set_backbone(Some(table));
        node.forward_others(Some(senders::rule(node, NeighborSet::ALL)));
        for (group, rule) in rules.into_iter().chain(gone.map(|group| (*group, None))) {
            node.forward_group(group, rule);
        }
        let differs = |(address, group): (&IpAddr, &Group)| {
            (old.get(address))
                .is_none_or(|was| (was.is_carried, was.needy) != (group.is_carried, group.needy))
        };
        self.groups.iter().any(differs)
    }

    fn table(
        &self,
        node: &Node,
        neighborhood: &Neighborhood<'_>,
        own: IpAddr,
        age: Duration,
    ) -> Backbone {
        let is_young = age < YOUTH;
        let rank = (self.standing.priority, own.into());
        let role = Role {
            rank,
            is_relay: neighborhood.is_relay(rank),
            trusts_hidden_relays: node.now >= self.wary_until && !self.is_exposed,
            stranger_quarters: if is_young { Grade::Unsafe } else { Grade::Fair }.quarters(),
        };
        let meets_strangers = neighborhood.degree() < FEW_NEIGHBORS
            && (age < START_UP || self.drift.is_some_and(|drift| drift > FAST_DRIFT));
        let strangers = if is_young || meets_strangers {
            STRANGERS
        } else {
            NeighborSet::NONE
        };
        Backbone {
            slots: neighborhood.slots() | strangers,
            senders: senders::senders(node, neighborhood, role),
            stranger_wait: senders::wait(node, role.is_relay, 0.0),
            budget: budget(node),
        }
    }

    pub fn withdraw(&mut self, node: &mut Node) {
        self.is_carrying = false;
        for group in std::mem::take(&mut self.groups).into_keys() {
            node.forward_group(group, None);
        }
        node.forward_others(None);
        node.set_backbone(None);
    }
}

fn budget(node: &Node) -> Budget {
    const KILOBYTE: u64 = 1000;
    let empty = broadcast_airtime(node, 0);
    // Microseconds for a kilobyte are nanoseconds for a byte.
    let byte = broadcast_airtime(node, KILOBYTE) - empty;
    let share = node.settings.adaptive.backbone_share;
    let overhead = (empty * KILOBYTE as f64 / byte) as u32;
    Budget {
        overhead,
        flow_cost: (byte / (share * FLOW_PART)) as u32,
        total_cost: (byte / share) as u32,
    }
}
