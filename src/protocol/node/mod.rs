//! What every engine works with: one address family's interfaces, neighbours, listeners and outputs.

pub mod airtime;
pub mod auth;
mod control_budget;
pub mod engine;
pub mod hello;
mod links;
pub mod load;
pub mod rate_limit;
pub mod sent_frames;
mod spare_hellos;
pub mod timers;
pub mod traffic;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::protocol::link::Neighbors;
use crate::protocol::{
    Action, BROADCAST, Backbone, BitRate, Family, Flow, Forwarding, Gate, HostReadings,
    InterfaceId, InterfaceSet, Link, Need, Notice, Resend, Settings, SourceFilter, Statistics,
    Time, is_routable_group,
};
use crate::wire::Message;
use airtime::broadcast_airtime;
use control_budget::ControlBudget;
use load::Load;
use sent_frames::SentFrames;

/// How long a notice is not repeated.
const NOTICE_INTERVAL: Duration = Duration::from_secs(60);
const NOTICES_PER_INTERVAL: usize = 32;
/// A node leaves room in the control budget for at most this many neighbours, so that made-up ones
/// cannot silence it.
const MAX_SHARERS: usize = 128;
/// A channel counts as full if it is busy for this share of the time.
const FULL: f64 = 0.6;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interface {
    pub address: IpAddr,
    pub identity: IpAddr,
    pub mtu: usize,
    pub is_wireless: bool,
}

pub struct Node {
    pub family: Family,
    pub now: Time,
    pub settings: Settings,
    /// `Settings::sample_interval`, which is needed for every sample.
    pub sample_interval: Duration,
    /// [`Need::LastingNeighbors`], which is asked for every message.
    pub has_lasting_neighbors: bool,
    /// The same for `Settings::repairs_packets`.
    pub repairs_packets: bool,
    pub rng: ChaCha8Rng,
    pub interfaces: BTreeMap<InterfaceId, Interface>,
    pub neighbors: Neighbors,
    pub members: BTreeMap<IpAddr, SourceFilter>,
    pub readings: HostReadings,
    /// The interfaces on which a radio has reported on some neighbour.
    pub has_readings: InterfaceSet,
    pub sent: SentFrames,
    pub load: Load,
    pub control: ControlBudget,
    /// The engine wants a Hello sent early, though no sooner than this after the last.
    pub(super) hello_wanted: Option<Duration>,
    /// What this node has promised to admitted flows. The engine keeps it, and Hello tells it.
    pub bandwidth_in_use: BitRate,
    pub stats: Statistics,
    /// The routes of the other address family.
    pub routes_elsewhere: usize,
    /// When a light flow of that family last had a packet.
    pub light_elsewhere: Option<Time>,
    /// See `is_strained`.
    pub strained_until: Time,
    pub(super) actions: VecDeque<Action>,
    /// Messages to be packed when the event has been handled.
    pub(super) outbox: Vec<(InterfaceId, Vec<u8>)>,
    /// Sorted by time.
    delayed: VecDeque<(Time, Option<InterfaceId>, Message)>,
    flow_rules: BTreeMap<Flow, Forwarding>,
    group_rules: BTreeMap<IpAddr, Forwarding>,
    others_rule: Option<Forwarding>,
    backbone: Option<Backbone>,
    next_send: Time,
    noticed: VecDeque<(Time, Notice)>,
}

impl Node {
    pub fn new(family: Family, settings: Settings, rng: ChaCha8Rng) -> Self {
        Self {
            family,
            now: Time::default(),
            sample_interval: settings.sample_interval(),
            has_lasting_neighbors: settings.needs(Need::LastingNeighbors),
            repairs_packets: settings.repairs_packets(),
            settings,
            rng,
            interfaces: BTreeMap::new(),
            neighbors: Neighbors::default(),
            members: BTreeMap::new(),
            readings: HostReadings::default(),
            has_readings: InterfaceSet::NONE,
            sent: SentFrames::default(),
            load: Load::default(),
            control: ControlBudget::default(),
            hello_wanted: None,
            bandwidth_in_use: BitRate(0),
            stats: Statistics::default(),
            routes_elsewhere: 0,
            light_elsewhere: None,
            strained_until: Time::default(),
            actions: VecDeque::new(),
            outbox: Vec::new(),
            delayed: VecDeque::new(),
            flow_rules: BTreeMap::new(),
            group_rules: BTreeMap::new(),
            others_rule: None,
            backbone: None,
            next_send: Time::default(),
            noticed: VecDeque::new(),
        }
    }

    /// Gives the old ones.
    pub(super) fn replace_settings(&mut self, settings: Settings) -> Settings {
        self.sample_interval = settings.sample_interval();
        self.has_lasting_neighbors = settings.needs(Need::LastingNeighbors);
        self.repairs_packets = settings.repairs_packets();
        std::mem::replace(&mut self.settings, settings)
    }

    /// This node's name in the mesh. `None` while no interface is up.
    pub fn identity(&self) -> Option<IpAddr> {
        self.interfaces
            .values()
            .next()
            .map(|interface| interface.identity)
    }

    /// The address by which its neighbours know it, on its first interface.
    pub fn address(&self) -> Option<IpAddr> {
        Some(self.interfaces.values().next()?.address)
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.interfaces.values().any(|ours| ours.address == address)
    }

    /// Whether `address`, heard on `interface`, names this node.
    pub fn is_me(&self, interface: InterfaceId, address: IpAddr) -> bool {
        self.interfaces
            .get(&interface)
            .is_some_and(|ours| ours.address == address)
    }

    /// Whether the router decides who relays `group`.
    pub fn routes_group(&self, group: IpAddr) -> bool {
        is_routable_group(group) && self.settings.policy(group).is_routed()
    }

    /// The same, or `group` stands for the broadcasts that the backbone carries.
    pub fn carries_group(&self, group: IpAddr) -> bool {
        let is_named = || !self.settings.broadcasts.is_empty() && self.settings.has_backbone();
        self.routes_group(group) || group == BROADCAST && is_named()
    }

    pub fn is_member(&self, flow: Flow) -> bool {
        self.members
            .get(&flow.group)
            .is_some_and(|filter| filter.wants(flow.source))
    }

    /// The rate of broadcasts: the reading if there is one, or else the setting.
    pub fn channel_capacity(&self) -> BitRate {
        self.readings
            .bit_rate
            .filter(|rate| rate.0 > 0)
            .unwrap_or(self.settings.channel_capacity)
    }

    /// The share of time for which the channel would be busy even without the flow whose load is
    /// `own`, as a multiple of `busy-share`.
    pub fn busyness_besides(&self, own: &Load) -> f64 {
        let busy_share = self.settings.adaptive.busy_share.max(f64::MIN_POSITIVE);
        self.load.busy_besides(own, self.now) / busy_share
    }

    /// By how much the share of time that the channel is in use exceeds `busy-share`.
    pub fn overload(&self) -> f64 {
        (self.load.busy(self.now) - self.settings.adaptive.busy_share).max(0.0)
    }

    /// Whether heavy flows are being cut down here for the sake of light ones, and still fill the channel so
    /// far that many broadcasts collide. A stream then needs the retries of unicast frames. A weak link makes a
    /// queue too, on a channel with room, and there retries only lengthen it.
    pub fn is_strained(&self) -> bool {
        self.now < self.strained_until && self.load.busy(self.now) > FULL
    }

    /// A uniform span from zero to `most`.
    pub fn jitter(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.rng.random())
    }

    /// A random time to send, from `least` to `least + jitter` from now. If another message is
    /// already due in that span, it is that one's time, so that they share a packet (RFC 5148).
    pub fn send_time(&mut self, least: Duration, jitter: Duration) -> Time {
        let earliest = self.now + least;
        if self.next_send <= self.now || !(earliest..=earliest + jitter).contains(&self.next_send) {
            self.next_send = earliest + self.jitter(jitter);
        }
        self.next_send
    }

    pub fn send(&mut self, interface: InterfaceId, message: impl Into<Message>) {
        if self.may_send() {
            self.outbox.push((interface, message.into().write()));
        }
    }

    fn may_send(&mut self) -> bool {
        let is_exhausted = self.control.is_exhausted(self.now);
        self.stats.over_budget += u64::from(is_exhausted);
        !is_exhausted
    }

    /// For how long a control packet of this IP length uses up this node's part of `control-share`.
    pub(super) fn control_cost(&self, length: usize) -> Duration {
        let sharers = (self.neighbors.iter().len() + 1).min(MAX_SHARERS) as f64;
        let seconds = broadcast_airtime(self, length as u64) / 1e6;
        Duration::from_secs_f64(seconds * sharers / self.settings.adaptive.control_share)
    }

    /// Only a node with a backbone has a budget: its flows have a way to travel without control packets.
    pub(super) fn charge_control(&mut self, length: usize) {
        if self.settings.has_backbone() {
            self.control.charge(self.now, self.control_cost(length));
        }
    }

    /// Has a Hello sent soon, though no sooner than `spacing` after the last.
    pub fn hasten_hello(&mut self, spacing: Duration) {
        self.hello_wanted = Some(self.hello_wanted.map_or(spacing, |old| old.min(spacing)));
    }

    /// Sends on every mesh interface.
    pub fn broadcast(&mut self, message: impl Into<Message>) {
        if !self.may_send() {
            return;
        }
        let bytes = message.into().write();
        self.outbox
            .extend(self.interfaces.keys().map(|&id| (id, bytes.clone())));
    }

    /// Broadcasts after the query jitter, as every neighbour that passes on a flood must.
    pub fn broadcast_soon(&mut self, message: impl Into<Message>) {
        self.delay(None, message.into());
    }

    pub fn send_soon(&mut self, interface: InterfaceId, message: impl Into<Message>) {
        self.delay(Some(interface), message.into());
    }

    fn delay(&mut self, interface: Option<InterfaceId>, message: Message) {
        if self.delayed.len() >= self.settings.limits.flows {
            return self.over_limit("flows");
        }
        let at = self.send_time(Duration::ZERO, self.settings.query_jitter);
        let index = self.delayed.partition_point(|(other, ..)| *other <= at);
        self.delayed.insert(index, (at, interface, message));
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.delayed.front().map(|(at, ..)| *at)
    }

    pub(super) fn send_due(&mut self) {
        while let Some((_, interface, message)) =
            self.delayed.pop_front_if(|(at, ..)| *at <= self.now)
        {
            match interface {
                Some(interface) => self.send(interface, message),
                None => self.broadcast(message),
            }
        }
    }

    /// Tells the data path, if this is a change.
    pub fn forward(&mut self, flow: Flow, rule: Option<Forwarding>) {
        if replace(&mut self.flow_rules, flow, &rule) {
            self.actions.push_back(Action::Forward(flow, rule));
        }
    }

    pub fn forward_group(&mut self, group: IpAddr, rule: Option<Forwarding>) {
        if replace(&mut self.group_rules, group, &rule) {
            self.actions.push_back(Action::ForwardGroup(group, rule));
        }
    }

    pub fn forward_others(&mut self, rule: Option<Forwarding>) {
        if self.others_rule != rule {
            self.others_rule.clone_from(&rule);
            (self.actions).push_back(Action::ForwardOthers(self.family, rule));
        }
    }

    /// Whether the data path sends the flow's packets in broadcasts, on every interface.
    pub(super) fn broadcasts(&self, flow: Flow) -> bool {
        let rule = (self.flow_rules.get(&flow)).or(self.group_rules.get(&flow.group));
        rule.is_some_and(|rule| {
            rule.gate == Gate::Open
                && rule.unicast.is_empty()
                && (self.interfaces.keys()).all(|id| rule.interfaces.contains(*id))
        })
    }

    pub fn forwards_others(&self) -> bool {
        self.others_rule.is_some()
    }

    pub fn set_backbone(&mut self, table: Option<Backbone>) {
        if self.backbone != table {
            self.backbone.clone_from(&table);
            self.actions.push_back(Action::Backbone(self.family, table));
        }
    }

    pub(super) fn withdraw_rules(&mut self) {
        self.forward_others(None);
        self.set_backbone(None);
        let flows = std::mem::take(&mut self.flow_rules)
            .into_keys()
            .map(|flow| Action::Forward(flow, None));
        let groups = std::mem::take(&mut self.group_rules)
            .into_keys()
            .map(|group| Action::ForwardGroup(group, None));
        self.actions.extend(flows.chain(groups));
    }

    /// Tells the operator, unless that was done lately or there has been too much to tell.
    pub fn notice(&mut self, notice: Notice) {
        while self
            .noticed
            .pop_front_if(|(at, _)| self.now - *at > NOTICE_INTERVAL)
            .is_some()
        {}
        // There are only a few limits, and a flood of other notices must not hide one.
        let has_room =
            self.noticed.len() < NOTICES_PER_INTERVAL || matches!(notice, Notice::LimitReached(_));
        if has_room && self.noticed.iter().all(|(_, old)| *old != notice) {
            self.noticed.push_back((self.now, notice.clone()));
            self.actions.push_back(Action::Notice(notice));
        }
    }

    pub fn limit(&mut self, flow: Flow, rate: Option<BitRate>) {
        self.actions.push_back(Action::Limit(flow, rate));
    }

    pub fn resend(&mut self, wish: Resend) {
        self.actions.push_back(Action::Resend(wish));
    }

    /// Whether a control packet is about to be broadcast, which further messages could share.
    pub fn is_sending(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub fn report_rival_source(&mut self, flow: Flow) {
        self.actions.push_back(Action::RivalSource(flow));
    }

    /// Counts and tells of something refused by the key under `[limits]`.
    pub fn over_limit(&mut self, key: &'static str) {
        self.stats.over_limit += 1;
        self.notice(Notice::LimitReached(key));
    }

    /// Stops taking routes from a neighbour that has acknowledged none of our tries.
    pub fn blacklist(&mut self, link: Link) {
        let Some(neighbor) = self.neighbors.get_mut(link) else {
            return;
        };
        neighbor.blacklisted_until = self.now + self.settings.blacklist_timeout;
        // It may only have moved away, which is no fault to warn of. Its Hellos tell the two apart,
        // or else whether it is heard again.
        neighbor.is_unheard_since_blacklisting = true;
        if neighbor.hello.is_some() && !neighbor.is_symmetric() {
            self.notice(Notice::OneWayLink(link));
        }
    }

    /// Warns of a blacklisted neighbour without Hellos that has just shown itself to be in range.
    pub(super) fn check_one_way(&mut self, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(link)
            && std::mem::take(&mut neighbor.is_unheard_since_blacklisting)
            && neighbor.blacklisted_until > self.now
            && neighbor.hello.is_none()
        {
            self.notice(Notice::OneWayLink(link));
        }
    }

    /// Warns once of a neighbour whose protocol cannot route with ours.
    pub fn heard_other_protocol(&mut self, link: Link) {
        if self
            .neighbors
            .get_mut(link)
            .is_some_and(|neighbor| !std::mem::replace(&mut neighbor.other_protocol, true))
        {
            self.notice(Notice::OtherProtocol(link));
        }
    }
}

/// Whether the map changed.
fn replace<K: Ord>(rules: &mut BTreeMap<K, Forwarding>, key: K, rule: &Option<Forwarding>) -> bool {
    if rules.get(&key) == rule.as_ref() {
        return false;
    }
    match rule {
        Some(rule) => rules.insert(key, rule.clone()),
        None => rules.remove(&key),
    };
    true
}

/// A share from 0 to 1, as messages carry it.
pub fn percent(share: f64) -> u8 {
    (share.clamp(0.0, 1.0) * 100.0).round() as u8
}

/// A bit rate as messages carry it, rounded up.
pub fn kilobits(rate: BitRate) -> u32 {
    u32::try_from(rate.0.div_ceil(1000)).unwrap_or(u32::MAX)
}
