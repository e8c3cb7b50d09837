//! Keeps the data path's backbone table and group rules up to date, and fills in the Hellos.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::audience::Audience;
use super::listeners::{Listeners, MAX_WANTED};
use super::neighborhood::Neighborhood;
use super::pace;
use super::senders::{self, Role};
use super::slots::{STRANGERS, Slots};
use crate::protocol::engines::adaptive::repair;
use crate::protocol::link::Listening;
use crate::protocol::node::Node;
use crate::protocol::node::airtime::broadcast_airtime;
use crate::protocol::node::engine::HelloExtras;
use crate::protocol::{
    Backbone, Budget, Coverage, Flow, FrameSize, Link, NeighborSet, Notice, Time,
};
use crate::wire::{Fact, Hello, LinkState, Standing, Topic};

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
/// or tell of a link that has turned worse.
const NEWS_SPACING: Duration = Duration::from_millis(100);
const GREETING_SPACING: Duration = Duration::from_millis(300);
/// A link that delivers this much less than the last Hello told is worth another at once.
const WORSE: f64 = 0.3;
/// News is told twice, this far apart, in case a Hello is lost.
const NEWS_REPEAT: Duration = Duration::from_millis(200);
/// Doubted links that are kept. More would take a neighbourhood in which everything breaks at once.
const MAX_DOUBTS: usize = 256;
/// The part of `backbone-share` that one flow may take.
const FLOW_PART: f64 = 2.0 / 3.0;

#[derive(Default)]
pub struct Planner {
    pub listeners: Listeners,
    slots: Slots,
    /// A neighbour, a node that it may have ceased to hear, and when the doubt ends. A neighbour that
    /// is paired with itself has asked for a detour.
    doubts: BTreeMap<(Link, IpAddr), Time>,
    /// No relay out of hearing is counted on until then.
    wary_until: Time,
    /// Nor while any flow that has a tree is on the backbone here, since that relay may have left it.
    between_ways: BTreeSet<Flow>,
    /// This and the next are as of this node's last Hello.
    standing: Standing,
    stretch: f64,
    started_at: Option<Time>,
    planned_at: Time,
    planned_links: u32,
    plan_at: Option<Time>,
    repeat_at: Option<Time>,
    pub audience: Audience,
    /// As of the last plan: [`Fact::GroupsOnly`].
    tells_groups_only: bool,
    /// The backbone carries flows: it is on, and every node takes part.
    is_carrying: bool,
}

impl Planner {
    pub fn is_carrying(&self) -> bool {
        self.is_carrying
    }

    pub fn is_relay(&self) -> bool {
        self.is_carrying && self.standing.is_relay
    }

    /// Whether the neighbours have had time to answer this node's first Hellos.
    pub fn knows_neighbors(&self, node: &Node) -> bool {
        self.started_at.is_some_and(|at| node.now >= at + YOUTH)
    }

    /// The neighbours that this node may have to relay for.
    pub fn served(&self) -> impl Iterator<Item = Link> {
        self.slots.links()
    }

    /// Those of them that need the flow.
    pub fn needy(&self, flow: Flow) -> Vec<Link> {
        let needy = self.audience.needy(flow);
        Vec::from_iter((self.served()).filter(|link| !(self.slot(*link) & needy).is_empty()))
    }

    pub fn has_older_nodes(&self) -> bool {
        self.tells_groups_only || !self.is_carrying
    }

    pub fn slot(&self, link: Link) -> NeighborSet {
        self.slots.of(link)
    }

    /// Notes what this node's listeners now want of `group`.
    pub fn on_membership(&mut self, node: &Node, group: IpAddr) {
        let filter = node
            .members
            .get(&group)
            .filter(|_| node.routes_group(group));
        self.listeners.set_filter(group, filter, node.now);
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
        (self.listeners).hear(&hello.interests, hello.broadcasts.is_some(), node.now);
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

    /// Whether a neighbour now listens to something else than the last plan went by.
    fn has_joined(&self, from: Link, hello: &Hello) -> bool {
        self.audience
            .differs(self.slots.of(from), &Listening::of(&hello.interests))
    }

    /// Where no signal tells of motion, a neighbour that comes or goes does.
    pub fn on_topology_change(&mut self, node: &Node) {
        if node.neighbors.radio.drift.is_none() {
            self.stretch = 0.0;
        }
        self.plan_soon();
    }

    /// The next few Hellos come soon, so that frames are counted soon.
    pub fn quicken_hellos(&mut self, node: &mut Node) {
        self.stretch = 0.0;
        node.hasten_hello(GREETING_SPACING);
    }

    /// More of the link's frames have been counted.
    pub fn on_counted(&mut self, node: &mut Node, link: Link) {
        if node.estimate(link).is_some_and(|link| {
            node.but_for_load(link.inward(FrameSize::Large))
                < LinkState::share_of(link.neighbor.told.0) - WORSE
        }) {
            node.hasten_hello(GREETING_SPACING);
        }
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

    /// Notes whether the flow has a tree, and yet is on the backbone at this node.
    pub fn set_between_ways(&mut self, flow: Flow, is_between: bool) {
        let is_news = match is_between {
            true => self.between_ways.insert(flow),
            false => self.between_ways.remove(&flow),
        };
        if is_news && self.between_ways.len() == usize::from(is_between) {
            self.plan_now();
        }
    }

    pub fn prepare_hello(&mut self, node: &mut Node) -> HelloExtras {
        self.stretch = pace::stretch(node, self.stretch);
        node.rate_links(Some(node.settings.hello_interval.mul_f64(self.stretch)));
        let neighborhood = Neighborhood::new(node, &[]);
        let priority = Standing::priority_of(neighborhood.degree());
        let is_relay =
            (node.address()).is_some_and(|own| neighborhood.is_relay((priority, own.into())));
        self.standing = Standing { is_relay, priority };
        self.plan_soon();
        if self.listeners.tidy(node.now) && !self.tells_groups_only {
            node.notice(Notice::TooManyGroups(MAX_WANTED));
        }
        HelloExtras {
            standing: Some(self.standing),
            interests: self.listeners.for_hello(node.now),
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

    fn note_earlier_releases(&mut self, node: &Node) {
        let neighbors = || node.neighbors.iter().map(|(_, one)| one);
        let has_older = neighbors().any(|one| one.needs_queries);
        let reads_groups_only = neighbors()
            .any(|one| one.standing().is_some() && !one.other_protocol && !one.counts_frames());
        (self.listeners).set_own(Topic::Fact(Fact::OlderNodes), has_older, node.now);
        (self.listeners).set_own(Topic::Fact(Fact::GroupsOnly), reads_groups_only, node.now);
        let holds = self.listeners.holds(Fact::GroupsOnly, node.now);
        if std::mem::replace(&mut self.tells_groups_only, holds) != holds {
            (node.members.keys()).for_each(|group| self.on_membership(node, *group));
        }
    }

    /// Gives what `settle` does.
    fn plan(&mut self, node: &mut Node) -> bool {
        let now = node.now;
        self.planned_at = now;
        self.doubts.retain(|_, until| *until > now);
        self.note_earlier_releases(node);
        self.spread_news(node);
        let started_at = self.started_at.unwrap_or(now);
        let age = now - started_at;
        let changes = [self.wary_until, started_at + YOUTH, started_at + START_UP];
        let changes = changes.into_iter().filter(|at| *at > now);
        if let Some(at) = changes.chain(self.listeners.next_change(now)).min() {
            self.plan_by(at);
        }

        let was_carrying = self.is_carrying;
        self.is_carrying = !self.listeners.holds(Fact::OlderNodes, now);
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
        let audience = Audience::new(node, &neighborhood, &self.listeners);
        let old = std::mem::replace(&mut self.audience, audience);
        node.set_backbone(Some(table));
        node.forward_others(Some(senders::rule(node, NeighborSet::ALL)));
        self.audience.install(node, &old);
        self.audience != old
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
            trusts_hidden_relays: node.now >= self.wary_until && self.between_ways.is_empty(),
            repair: if self.tells_groups_only {
                0.0
            } else {
                repair::readiness(node)
            },
            stranger_quarters: if is_young { 0 } else { Coverage::WHOLE / 2 },
        };
        let meets_strangers = neighborhood.degree() < FEW_NEIGHBORS
            && (age < START_UP
                || node
                    .neighbors
                    .radio
                    .drift
                    .is_some_and(|drift| drift > FAST_DRIFT));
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
        Audience::default().install(node, &std::mem::take(&mut self.audience));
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
