//! What a host reads of its radio, its motion and its battery, and its death when that is flat.

use super::{Battery, Host, next_tick};
use crate::host::readings::Usage;
use crate::protocol::{BitRate, Event, HostReadings, LinkReading};
use crate::sim::world::packet::link;
use crate::sim::world::{Step, World};
use crate::sim::{MILLISECOND, Nanos, NodeId, from_seconds};

const READING_INTERVAL: Nanos = 500 * MILLISECOND;
/// A node dies at most this long after its battery is flat.
const BATTERY_PRECISION: Nanos = 10 * MILLISECOND;

/// What a driver tells of the unicast frames to one neighbour.
#[derive(Default)]
pub struct UnicastLink {
    acknowledged: u32,
    last_rate: BitRate,
    usage: Usage,
}

impl Host {
    pub fn note_acknowledged(&mut self, neighbor: NodeId, rate: BitRate) {
        let link = self.unicast.entry(neighbor).or_default();
        (link.acknowledged, link.last_rate) = (link.acknowledged + 1, rate);
    }

    /// As in the daemon, there is none until rate control has had frames to go by.
    fn rate_to(&mut self, neighbor: NodeId, now: Nanos) -> Option<BitRate> {
        let now = self.clock(now);
        let link = self.unicast.get_mut(&neighbor)?;
        (link.usage.note(now, link.acknowledged)).then_some(link.last_rate)
    }
}

impl World<'_> {
    pub(in crate::sim::world) fn take_readings(&mut self, node: NodeId) {
        let busy = self.stations[node].meter.busy(self.now);
        let (then, busy_then) =
            std::mem::replace(&mut self.hosts[node].last_survey, (self.now, busy));
        let charge = |battery: Battery| self.joules_left(node, battery).max(0.0) / battery.capacity;
        let readings = HostReadings {
            battery: Some(self.hosts[node].battery.map_or(1.0, charge)),
            speed: Some(self.channel.motion.speed(node, self.now)),
            bit_rate: Some(self.stations[node].broadcast_rate(&self.phy).bits),
            channel_busy: (self.now > then)
                .then(|| ((busy - busy_then) as f64 / (self.now - then) as f64).min(1.0)),
        };
        self.tell(node, Event::Readings(readings));
        if self.setup.scenario.radio.link_signals {
            self.read_links(node);
        }
        let time = next_tick(self.now, READING_INTERVAL, self.hosts[node].phases[2]);
        self.agenda.add(time, node, Step::TakeReadings);
    }

    fn read_links(&mut self, node: NodeId) {
        let fixed = self.stations[node].fixed_rate.map(|rate| rate.bits);
        for place in 0..self.hosts[node].neighbors.len() {
            let Some(level) = self.hosts[node].levels[place].take() else {
                continue;
            };
            let neighbor = self.hosts[node].neighbors[place] as NodeId;
            let Some(signal) = self.channel.reading(neighbor, node, level, self.now) else {
                continue;
            };
            let reading = LinkReading {
                signal: Some(signal),
                bit_rate: fixed.or_else(|| self.hosts[node].rate_to(neighbor, self.now)),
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
    pub(in crate::sim::world) fn check_battery(&mut self, node: NodeId) {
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
