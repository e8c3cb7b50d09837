//! Turns what a run counted into its results.

use std::collections::BTreeMap;

use super::World;
use super::traffic::Stream;
use crate::sim::replay::Glimpse;
use crate::sim::results::{FORMAT, FlowResults, Results};
use crate::sim::{Nanos, NodeId, seconds};

#[derive(Default)]
pub struct Tally {
    pub data: Frames,
    pub control: Frames,
    pub acks: Frames,
    pub unicast_frames: u64,
    pub unicast_failures: u64,
    pub collisions: u64,
    pub queue_drops: u64,
    pub held_drops: u64,
    pub notices: u64,
}

impl Tally {
    pub fn forget_frames(&mut self) {
        *self = Self {
            notices: self.notices,
            ..Self::default()
        };
    }
}

#[derive(Default, Clone, Copy)]
pub struct Frames {
    count: u64,
    bytes: u64,
    airtime: Nanos,
}

impl Frames {
    pub fn add(&mut self, bytes: usize, airtime: Nanos) {
        self.count += 1;
        self.bytes += bytes as u64;
        self.airtime += airtime;
    }
}

fn ratio(part: f64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part / whole as f64)
}

impl World<'_> {
    pub(super) fn results(mut self) -> Results {
        self.traffic.delays.sort_unstable();
        let (tally, delays) = (&self.tally, &self.traffic.delays);
        let Tally {
            data,
            control,
            acks,
            ..
        } = *tally;
        let total = |of: fn(&Stream) -> u64| self.traffic.streams.iter().map(of).sum::<u64>();
        let (expected, delivered) = (total(|s| s.expected), total(|s| s.delivered));
        let millis = |time: &Nanos| *time as f64 / 1e6;
        let p95 = delays.get((delays.len() * 95).div_ceil(100).saturating_sub(1));
        let energy_j = (0..self.hosts.len()).map(|node| self.joules(node)).sum();
        let deaths = self.hosts.iter().filter_map(|host| host.died);
        let payload_bits = total(|s| 8 * s.delivered * s.payload as u64);
        Results {
            format: FORMAT,
            scenario: self.setup.title.clone(),
            variant: self.setup.variant.clone(),
            engine: self.setup.scenario.radio.engine,
            seed: self.seed,
            nodes: self.hosts.len(),
            duration_s: seconds(self.now),
            sent: total(|s| s.sent.into()),
            expected,
            delivered,
            duplicates: self.traffic.duplicates,
            late: self.traffic.late,
            delivery: ratio(delivered as f64, expected),
            delay_ms: ratio(delays.iter().map(millis).sum(), delivered),
            delay_p95_ms: p95.map(millis),
            throughput_kbps: self
                .sending_time()
                .map(|time| payload_bits as f64 / 1e3 / time),
            data_frames: data.count,
            data_bytes: data.bytes,
            frames_per_delivery: ratio(data.count as f64, delivered),
            forwarding_efficiency: ratio(delivered as f64, data.count),
            relays: self.paths.iter().filter(|path| path.has_relayed).count(),
            control_frames: control.count,
            control_bytes: control.bytes,
            control_frames_per_delivery: ratio(control.count as f64, delivered),
            control_bytes_per_delivery: ratio(control.bytes as f64, delivered),
            unicast_frames: tally.unicast_frames,
            ack_frames: acks.count,
            airtime_s: seconds(data.airtime + control.airtime + acks.airtime),
            data_airtime_s: seconds(data.airtime),
            control_airtime_s: seconds(control.airtime),
            ack_airtime_s: seconds(acks.airtime),
            collisions: tally.collisions,
            queue_drops: tally.queue_drops,
            held_drops: tally.held_drops,
            unicast_failures: tally.unicast_failures,
            energy_j,
            energy_per_delivery_mj: ratio(energy_j * 1e3, delivered),
            dead_nodes: deaths.clone().count(),
            first_death_s: deaths.min().map(seconds),
            notices: tally.notices,
            router: self.router_statistics(),
            flows: self
                .traffic
                .streams
                .iter()
                .map(|s| self.flow_results(s))
                .collect(),
        }
    }

    /// Seconds from the first flow's start to the last one's stop.
    fn sending_time(&self) -> Option<f64> {
        let start = self.traffic.streams.iter().map(|s| s.start).min()?;
        let stop = self.traffic.streams.iter().map(|s| s.stop).max()?;
        (stop > start).then(|| seconds(stop - start))
    }

    fn joules(&self, node: NodeId) -> f64 {
        let host = &self.hosts[node];
        match (host.battery, host.died) {
            (Some(battery), Some(_)) => battery.initial,
            _ => (self.stations[node].meter).joules(&self.setup.scenario.energy, self.now),
        }
    }

    /// Summed by name, so that a counter added to the router shows up here by itself.
    fn router_statistics(&self) -> BTreeMap<String, u64> {
        let mut sums = BTreeMap::new();
        for host in &self.hosts {
            let statistics = serde_json::json!(host.router.statistics());
            for (name, count) in statistics.as_object().into_iter().flatten() {
                *sums.entry(name.clone()).or_default() += count.as_u64().unwrap_or(0);
            }
        }
        sums
    }

    fn flow_results(&self, stream: &Stream) -> FlowResults {
        let ends = self.traffic.flows[stream.flow];
        FlowResults {
            group: ends.flow.group,
            source: ends.source,
            sent: stream.sent.into(),
            delivery: ratio(stream.delivered as f64, stream.expected),
        }
    }

    pub(super) fn glimpse(&mut self, node: NodeId) -> Glimpse {
        let traffic = &self.traffic;
        let sends = |stream: &Stream| {
            traffic.flows[stream.flow].source == node
                && (stream.start..stream.stop).contains(&self.now)
        };
        Glimpse {
            is_source: traffic.streams.iter().any(sends),
            is_member: traffic
                .groups
                .iter()
                .any(|g| g.listeners.contains_key(&node)),
            is_forwarder: self.is_forwarder(node),
            is_dead: self.hosts[node].died.is_some(),
            position: self.channel.motion.position(node, self.now),
        }
    }
}
