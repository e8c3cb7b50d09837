//! What the daemon does for its router: timers, counters, readings and memberships in, actions out.
//!
//! Each host has its own clock, and knows a neighbour only once it has heard its control traffic.

use rand::RngExt;

use super::World;
use super::agenda::Step;
use super::packet::{MTU, RADIO, identity, link};
use crate::protocol::{
    Action, Event, Family, FlowCounters, HopCounters, HostReadings, LinkReading, Router,
    SourceFilter, Time,
};
use crate::sim::random::{Purpose, stream};
use crate::sim::scenario::Setup;
use crate::sim::{MICROSECOND, MILLISECOND, NEVER, Nanos, NodeId, SECOND, from_seconds, nanos};

const READING_INTERVAL: Nanos = 500 * MILLISECOND;
/// A node dies at most this long after its battery is flat.
const BATTERY_PRECISION: Nanos = 10 * MILLISECOND;

pub struct Host {
    pub router: Router,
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
    counters: FlowCounters,
    /// Sorted, and for each the level of its last frame since the last reading.
    neighbors: Vec<u32>,
    levels: Vec<Option<f64>>,
    uses_readings: bool,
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
            uses_readings: router.uses_readings(),
            router,
            died: None,
            battery,
            uptime: random.random_range(100 * SECOND..10_000 * SECOND),
            phases: random.random(),
            alarm: NEVER,
            moved: Vec::new(),
            counters: FlowCounters::default(),
            neighbors: Vec::new(),
            levels: Vec::new(),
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
        if self.uses_readings
            && let Ok(place) = self.neighbors.binary_search(&(neighbor as u32))
        {
            self.levels[place] = Some(level);
        }
    }

    fn clock(&self, time: Nanos) -> Time {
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
            Action::Forward(flow, how) => {
                if let Some(&flow) = self.traffic.flow_index.get(&flow) {
                    self.forward_flow(node, flow, how);
                }
            }
            Action::ForwardGroup(group, how) => {
                if let Some(&group) = self.traffic.group_index.get(&group) {
                    self.forward_group(node, group, how);
                }
            }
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
        match host.router.next_deadline() {
            Some(deadline) if deadline <= host.clock(self.now) => self.tell(node, Event::Timer),
            _ => self.set_alarm(node),
        }
    }

    pub(super) fn boot(&mut self, node: NodeId) {
        self.stations[node].is_on = true;
        self.install_floods(node);
        for family in self.families.clone() {
            let up = Event::InterfaceUp {
                id: RADIO,
                address: link(node, family).address,
                identity: identity(node, family),
                mtu: MTU,
            };
            self.tell(node, up);
        }
        for group in 0..self.traffic.groups.len() {
            if self.is_member(node, group) {
                self.tell_membership(node, group);
            }
        }
        if self.hosts[node].uses_readings {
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
        if std::mem::replace(&mut self.paths[node].flow(flow).has_moved, true) {
            return;
        }
        let host = &mut self.hosts[node];
        if host.moved.is_empty() {
            let period = nanos(host.router.sample_interval()).max(MILLISECOND);
            let time = next_tick(self.now, period, host.phases[1]);
            self.agenda.add(time, node, Step::SampleCounters);
        }
        host.moved.push(flow);
    }

    pub(super) fn sample_counters(&mut self, node: NodeId) {
        let mut counters = std::mem::take(&mut self.hosts[node].counters);
        while let Some(index) = self.hosts[node].moved.pop() {
            let (host, state) = (&self.hosts[node], self.paths[node].flow(index));
            let flow = self.traffic.flows[index].flow;
            state.has_moved = false;
            counters.packets = state.packets;
            counters.bytes = state.bytes;
            counters.last_packet = host.clock(state.last_packet);
            counters.hops.clear();
            let known = state.hops.iter().filter(|hop| host.knows(hop.node));
            counters.hops.extend(known.map(|hop| HopCounters {
                link: link(hop.node, Family::of(flow.group)),
                copies: hop.copies,
                last_copy: host.clock(hop.last_copy),
            }));
            self.tell(node, Event::Counters(flow, &counters));
        }
        self.hosts[node].counters = counters;
    }

    pub(super) fn take_readings(&mut self, node: NodeId) {
        let busy = self.stations[node].meter.busy(self.now);
        let (then, busy_then) =
            std::mem::replace(&mut self.hosts[node].last_survey, (self.now, busy));
        let charge = |battery: Battery| self.joules_left(node, battery).max(0.0) / battery.capacity;
        let readings = HostReadings {
            battery: Some(self.hosts[node].battery.map_or(1.0, charge)),
            speed: Some(self.channel.motion.speed(node, self.now)),
            bit_rate: Some(self.rate_to(node, None, 0).bits),
            channel_busy: (self.now > then)
                .then(|| (busy - busy_then) as f64 / (self.now - then) as f64),
        };
        self.tell(node, Event::Readings(readings));
        self.read_links(node);
        let time = next_tick(self.now, READING_INTERVAL, self.hosts[node].phases[2]);
        self.agenda.add(time, node, Step::TakeReadings);
    }

    fn read_links(&mut self, node: NodeId) {
        for place in 0..self.hosts[node].neighbors.len() {
            let Some(level) = self.hosts[node].levels[place].take() else {
                continue;
            };
            let neighbor = self.hosts[node].neighbors[place] as NodeId;
            let reading = LinkReading {
                signal: Some(self.channel.dbm(level)),
                bit_rate: Some(self.rate_to(node, Some(neighbor), 0).bits),
            };
            for index in 0..self.families.len() {
                let link = link(neighbor, self.families[index]);
                self.tell(node, Event::LinkReading(link, reading));
            }
        }
    }

    fn joules_left(&self, node: NodeId, battery: Battery) -> f64 {
        let draw = &self.setup.scenario.energy;
        battery.initial - self.stations[node].meter.joules(draw, self.now)
    }

    /// Looks again at the earliest time at which the battery could be flat.
    pub(super) fn check_battery(&mut self, node: NodeId) {
        let Some(battery) = self.hosts[node].battery else {
            return;
        };
        let left = self.joules_left(node, battery);
        if left <= 0.0 {
            self.hosts[node].died = Some(self.now);
            self.stations[node].is_on = false;
            return;
        }
        let draw = &self.setup.scenario.energy;
        let lasts = from_seconds(left / draw.transmit.max(draw.receive).max(draw.idle));
        (self.agenda).add(
            self.now + lasts.max(BATTERY_PRECISION),
            node,
            Step::CheckBattery,
        );
    }
}
