//! What the daemon does for its router: timers, counters, readings and memberships in, actions out.
//!
//! Each host has its own clock, and knows a neighbour only once it has heard its control traffic.

mod readings;

use std::collections::BTreeMap;

use rand::RngExt;

use super::World;
use super::agenda::Step;
use super::frame::Body;
use super::packet::{MTU, RADIO, identity, link, node_of};
use crate::protocol::{Action, Event, Family, Router, SourceFilter, Time};
use crate::sim::random::{Purpose, stream};
use crate::sim::scenario::Setup;
use crate::sim::{MICROSECOND, MILLISECOND, NEVER, Nanos, NodeId, SECOND, nanos};

pub struct Host {
    pub router: Box<Router>,
    pub died: Option<Nanos>,
    pub battery: Option<Battery>,
    /// The host's clock at the start of the run.
    uptime: Nanos,
    /// Where in their periods the boot, the samples and the readings fall, from 0 to 1.
    phases: [f64; 3],
    /// When the router will next be woken. That may prove too early, but never too late.
    alarm: Nanos,
    /// Flows whose counters have moved. A sample is scheduled while there are any.
    moved: Vec<usize>,
    /// By flow: whether it is among those.
    has_moved: Vec<bool>,
    /// Sorted, and for each the level of its last frame since the last reading.
    neighbors: Vec<u32>,
    levels: Vec<Option<f64>>,
    unicast: BTreeMap<NodeId, readings::UnicastLink>,
    /// The time of the last reading, and the radio's busy time then.
    last_survey: (Nanos, Nanos),
}

/// In joules.
#[derive(Clone, Copy)]
pub struct Battery {
    capacity: f64,
    pub initial: f64,
}

impl Host {
    pub fn new(setup: &Setup, seed: u64, node: NodeId) -> Self {
        let energy = &setup.scenario.energy;
        let battery = energy.battery.as_ref().map(|capacity| {
            let mut random = stream(seed, Purpose::Battery, node);
            let capacity = capacity.of(node, &mut random, f64::from);
            let initial = capacity * energy.charge.of(node, &mut random, f64::from);
            Battery { capacity, initial }
        });
        let mut random = stream(seed, Purpose::Host, node);
        let router = Router::new(setup.settings.clone(), random.random());
        Self {
            router: Box::new(router),
            died: None,
            battery,
            uptime: random.random_range(100 * SECOND..10_000 * SECOND),
            phases: random.random(),
            alarm: NEVER,
            moved: Vec::new(),
            has_moved: Vec::new(),
            neighbors: Vec::new(),
            levels: Vec::new(),
            unicast: BTreeMap::new(),
            last_survey: (0, 0),
        }
    }

    pub fn boot_time(&self, window: Nanos) -> Nanos {
        (self.phases[0] * window as f64) as Nanos
    }

    pub fn knows(&self, neighbor: NodeId) -> bool {
        self.neighbors.binary_search(&(neighbor as u32)).is_ok()
    }

    pub fn learn(&mut self, neighbor: NodeId) {
        if let Err(place) = self.neighbors.binary_search(&(neighbor as u32)) {
            self.neighbors.insert(place, neighbor as u32);
            self.levels.insert(place, None);
        }
    }

    pub fn note_signal(&mut self, neighbor: NodeId, level: f64) {
        if let Ok(place) = self.neighbors.binary_search(&(neighbor as u32)) {
            self.levels[place] = Some(level);
        }
    }

    pub fn clock(&self, time: Nanos) -> Time {
        Time(self.uptime + time)
    }
}

/// The first time after `now` that lies at `phase` of a period.
fn next_tick(now: Nanos, period: Nanos, phase: f64) -> Nanos {
    let offset = (phase * period as f64) as Nanos;
    now + period - (now + offset) % period
}

impl World<'_> {
    pub(super) fn tell(&mut self, node: NodeId, event: Event<'_>) {
        let host = &mut self.hosts[node];
        host.router.handle(host.clock(self.now), event);
        while let Some(action) = self.hosts[node].router.poll_action() {
            self.act(node, action);
        }
        self.set_alarm(node);
    }

    fn act(&mut self, node: NodeId, action: Action) {
        match action {
            Action::Send { family, bytes, .. } => self.queue_control(node, family, bytes),
            Action::SendTo(to, bytes) => {
                let body = Body::Control(Family::of(to.address), bytes);
                self.queue(node, body, Some(node_of(to)));
            }
            Action::Resend(wish) => self.resend(node, &wish),
            Action::Forward(flow, how) => {
                if let Some(&flow) = self.traffic.flow_index.get(&flow) {
                    self.forward_flow(node, flow, how);
                }
            }
            Action::Limit(flow, rate) => self.paths[node].limit(flow, rate),
            Action::ForwardGroup(group, how) => self.paths[node].forward_group(group, how),
            Action::ForwardOthers(family, how) => {
                self.paths[node].rules.others[family as usize] = how
            }
            Action::Backbone(family, table) => {
                self.paths[node].rules.backbones[family as usize] = table
            }
            Action::CountFrames(from) => {
                let frames = self.paths[node].frames.of(from);
                self.tell(node, Event::Frames(from, frames));
            }
            Action::Diagnostic(..) | Action::RivalSource(_) => {}
            Action::Notice(_) => self.tally.notices += 1,
        }
    }

    fn set_alarm(&mut self, node: NodeId) {
        let host = &mut self.hosts[node];
        let Some(deadline) = host.router.next_deadline() else {
            return;
        };
        // Waking takes time, so a deadline that stays in the past cannot stop the clock.
        let time = (deadline.0.saturating_sub(host.uptime)).max(self.now + MICROSECOND);
        if time < host.alarm {
            host.alarm = time;
            self.agenda.add(time, node, Step::RouterTimer);
        }
    }

    pub(super) fn fire_timer(&mut self, node: NodeId) {
        let host = &mut self.hosts[node];
        if host.alarm != self.now {
            return;
        }
        host.alarm = NEVER;
        self.tell_broadcasts(node);
        let host = &self.hosts[node];
        match host.router.next_deadline() {
            Some(deadline) if deadline <= host.clock(self.now) => self.tell(node, Event::Timer),
            _ => self.set_alarm(node),
        }
    }

    pub(super) fn boot(&mut self, node: NodeId) {
        self.stations[node].is_on = true;
        for family in self.families.clone() {
            let up = Event::InterfaceUp {
                id: RADIO,
                address: link(node, family).address,
                identity: identity(node, family),
                mtu: MTU,
                is_wireless: true,
            };
            self.tell(node, up);
        }
        for group in 0..self.traffic.groups.len() {
            if self.is_member(node, group) {
                self.tell_membership(node, group);
            }
        }
        if self.uses_readings {
            self.take_readings(node);
        }
        self.check_battery(node);
    }

    fn is_member(&self, node: NodeId, group: usize) -> bool {
        let group = &self.traffic.groups[group];
        group.policy.join || group.listeners.contains_key(&node)
    }

    pub(super) fn set_listening(&mut self, node: NodeId, group: usize, listens: bool) {
        let was_member = self.is_member(node, group);
        if listens {
            self.traffic.groups[group].join(node, self.now);
        } else {
            self.traffic.groups[group].leave(node);
        }
        if self.stations[node].is_on && self.is_member(node, group) != was_member {
            self.tell_membership(node, group);
        }
    }

    fn tell_membership(&mut self, node: NodeId, group: usize) {
        let filter = self.is_member(node, group).then_some(SourceFilter::ANY);
        let group = self.traffic.groups[group].address;
        self.tell(node, Event::Membership { group, filter });
    }

    pub(super) fn receive_control(
        &mut self,
        node: NodeId,
        sender: NodeId,
        family: Family,
        bytes: &[u8],
    ) {
        let from = link(sender, family);
        self.tell(node, Event::Datagram { from, bytes });
    }

    pub(super) fn counters_moved(&mut self, node: NodeId, flow: usize) {
        let host = &mut self.hosts[node];
        host.has_moved.resize(self.traffic.flows.len(), false);
        if std::mem::replace(&mut host.has_moved[flow], true) {
            return;
        }
        if host.moved.is_empty() {
            let period = nanos(host.router.sample_interval()).max(MILLISECOND);
            let time = next_tick(self.now, period, host.phases[1]);
            self.agenda.add(time, node, Step::SampleCounters);
        }
        host.moved.push(flow);
    }

    pub(super) fn sample_counters(&mut self, node: NodeId) {
        let mut counters = std::mem::take(&mut self.counters);
        while let Some(index) = self.hosts[node].moved.pop() {
            let (host, flow) = (&mut self.hosts[node], self.traffic.flows[index].flow);
            host.has_moved[index] = false;
            self.paths[node].read_counters(flow, |link| host.knows(node_of(link)), &mut counters);
            self.tell(node, Event::Counters(flow, &counters));
        }
        self.counters = counters;
        self.tell_broadcasts(node);
    }

    fn tell_broadcasts(&mut self, node: NodeId) {
        while let Some((family, totals)) = self.paths[node].frames.take_broadcasts() {
            self.tell(node, Event::Broadcasts(RADIO, family, totals));
        }
    }
}
