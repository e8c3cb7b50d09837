//! Refuses scenarios that cannot run, naming the key at fault.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::{
    EnergyKeys, Engine, FlowKeys, MAX_NODES, MobilityKeys, Model, Nodes, PerNode, PhyName,
    RadioKeys, Scenario, Span,
};
use crate::protocol::{BadSetting, BitRate, is_routable_group};
use crate::sim::mobility::{MAX_COORDINATE, MAX_SPEED};

type Check = Result<(), BadSetting>;
type Bounds = RangeInclusive<f64>;

const MAX_SECONDS: f64 = 1e6;
/// The most that UDP carries over IPv4.
const MAX_PAYLOAD: f64 = 65_507.0;
/// Nodes times flows: each pair has a place in the data path.
const MAX_NODE_FLOWS: usize = 50_000_000;

fn require(holds: bool, key: &str, reason: impl Into<String>) -> Check {
    holds
        .then_some(())
        .ok_or_else(|| BadSetting::new(key, reason))
}

fn within(key: &str, value: f64, bounds: Bounds, unit: &str) -> Check {
    let (least, most) = (bounds.start(), bounds.end());
    let reason = format!("must be from {least} to {most}{unit}, not {value}");
    require(bounds.contains(&value), key, reason)
}

fn span_within(key: &str, span: Span<f64>, bounds: Bounds, unit: &str) -> Check {
    within(key, span.min, bounds.clone(), unit)?;
    within(key, span.max, bounds, unit)?;
    require(span.min <= span.max, key, "`min` is above `max`")
}

impl<T: Copy> PerNode<T> {
    fn within(&self, key: &str, number: impl Fn(T) -> f64, bounds: Bounds, unit: &str) -> Check {
        match self {
            Self::Drawn(span) => span_within(key, span.map(number), bounds, unit),
            Self::Listed(values) => values
                .iter()
                .try_for_each(|&value| within(key, number(value), bounds.clone(), unit)),
        }
    }
}

impl Scenario {
    pub(super) fn validate(&self) -> Check {
        let duration = self.duration.as_secs_f64();
        within("duration", duration, 0.001..=MAX_SECONDS, " s")?;
        let reason = "must be shorter than `duration`";
        require(self.warm_up < self.duration, "warm-up", reason)?;
        self.radio.validate_links()?;
        self.radio.validate()?;
        self.radio.validate_flaws()?;
        let reason = "give either a [mobility] table, or a table of links as `radio.links`";
        let is_one_way = self.mobility.is_some() != self.radio.links.is_some();
        require(is_one_way, "mobility", reason)?;
        self.mobility.iter().try_for_each(MobilityKeys::validate)?;
        self.energy.validate()?;
        for (index, flow) in self.flows.iter().enumerate() {
            self.validate_flow(flow, |key| format!("flow.{index}.{key}"))?;
        }
        let groups: BTreeSet<IpAddr> = (self.flows.iter())
            .flat_map(FlowKeys::group_addresses)
            .collect();
        for (index, member) in self.members.iter().enumerate() {
            let key = |key| format!("member.{index}.{key}");
            let reason = format!("no [[flow]] sends to {}", member.group);
            require(groups.contains(&member.group), &key("group"), reason)?;
            let in_order = member.leave.is_none_or(|leave| leave > member.join);
            require(in_order, &key("leave"), "must be after `join`")?;
        }
        Ok(())
    }

    fn validate_flow(&self, flow: &FlowKeys, key: impl Fn(&str) -> String) -> Check {
        within(&key("groups"), flow.groups.into(), 1.0..=4096.0, "")?;
        for group in flow.group_addresses() {
            let reason = format!("{group} is not a group that routers carry; try 239.1.1.1");
            require(is_routable_group(group), &key("group"), reason)?;
        }
        let one_way = flow.source.is_none() || flow.sources.is_none();
        require(one_way, &key("sources"), "give `source` or this, not both")?;
        within(&key("rate"), flow.rate, 0.001..=1e5, " packets a second")?;
        let payload = flow.payload as f64;
        within(&key("payload"), payload, 0.0..=MAX_PAYLOAD, " bytes")?;
        require(flow.ttl != 0, &key("ttl"), "must be at least 1")?;
        let one_way = flow.turn.is_none() || flow.spread.is_none();
        require(one_way, &key("turn"), "give `spread` or this, not both")?;
        for (name, span) in [("turn", flow.turn), ("deadline", flow.deadline)] {
            let is_zero = span.is_some_and(|span| span.is_zero());
            require(!is_zero, &key(name), "must be above zero")?;
        }
        let (start, stop) = (flow.start, flow.stop(self.duration));
        let end = stop.min(self.duration);
        let reason = format!("the flow starts at {start:?} and ends at {end:?}, so sends nothing");
        require(start < end, &key("start"), reason)?;
        let fits = (end - start).as_secs_f64() * flow.rate < 1e9;
        require(fits, &key("rate"), "makes over a billion packets")
    }

    /// The checks that need the number of nodes, which a trace may give.
    pub(super) fn validate_nodes(&self, count: usize) -> Check {
        let mut flows = 0;
        for (index, flow) in self.flows.iter().enumerate() {
            let key = |key| format!("flow.{index}.{key}");
            let source = flow.source.map(|node| Nodes::Listed(vec![node]));
            for (name, nodes) in [
                ("source", &source),
                ("sources", &flow.sources),
                ("members", &flow.members),
            ] {
                (nodes.iter()).try_for_each(|nodes| nodes.validate(&key(name), count))?;
            }
            let sources = flow.sources.as_ref().map_or(1, |nodes| nodes.count(count));
            require(sources > 0, &key("sources"), "a flow needs a source")?;
            flows += sources * flow.group_addresses().count();
            let reason = format!("{flows} flows are too many for {count} nodes");
            require(flows * count <= MAX_NODE_FLOWS, &key("sources"), reason)?;
        }
        (self.members.iter().enumerate())
            .try_for_each(|(i, m)| m.nodes.validate(&format!("member.{i}.nodes"), count))
    }

    pub(super) fn validate_sweep(&self) -> Check {
        for name in &self.sweep.variants {
            (self.variant_named(name)).map_err(|why| BadSetting::new("sweep.variants", why))?;
        }
        let paired = self.sweep.parameter.is_some() != self.sweep.values.is_empty();
        require(
            paired,
            "sweep.values",
            "`parameter` and `values` go together",
        )
    }
}

impl Nodes {
    fn count(&self, all: usize) -> usize {
        match self {
            Self::All => all,
            Self::Listed(nodes) => nodes.len(),
            Self::Drawn(count) => *count,
        }
    }

    fn validate(&self, key: &str, count: usize) -> Check {
        let nodes = match self {
            Self::All => return Ok(()),
            Self::Listed(nodes) => nodes,
            Self::Drawn(wanted) => {
                let reason = format!("cannot draw {wanted} of {count} nodes");
                return require(*wanted <= count, key, reason);
            }
        };
        let mut seen = BTreeSet::new();
        nodes.iter().try_for_each(|&node| {
            let reason = format!("there is no node {node}: they run from 0 to {}", count - 1);
            require(node < count, key, reason)?;
            require(
                seen.insert(node),
                key,
                format!("node {node} is listed twice"),
            )
        })
    }
}

impl RadioKeys {
    fn validate_links(&self) -> Check {
        if self.links.is_none() {
            let keys = [
                ("radio.link-burst", self.link_burst.is_none()),
                ("radio.link-frame-size", self.link_frame_size.is_none()),
                ("radio.link-ack-loss", self.link_ack_loss),
                ("radio.collisions", self.collisions),
            ];
            let reason = "applies only to a table of links; name one as `radio.links`";
            return (keys.into_iter())
                .try_for_each(|(key, is_unset)| require(is_unset, key, reason));
        }
        let reason =
            "ns-3's radios cannot follow a table of links; use \"built-in\" with `radio.links`";
        require(self.engine == Engine::BuiltIn, "radio.engine", reason)?;
        let reason = "a table of links takes the model's place; leave this out, or `radio.links`";
        require(self.model == Model::Disk, "radio.model", reason)?;
        if let Some(burst) = self.link_burst {
            let burst = burst.as_secs_f64();
            within("radio.link-burst", burst, 0.001..=MAX_SECONDS, " s")?;
        }
        let key = "radio.link-frame-size";
        (self.link_frame_size.iter())
            .try_for_each(|&size| within(key, size as f64, 20.0..=1500.0, " bytes"))
    }

    fn validate_flaws(&self) -> Check {
        if let Some(error) = &self.signal_error {
            error.within("radio.signal-error", f64::from, -40.0..=40.0, " dB")?;
        }
        if let Some(interference) = &self.interference {
            let key = "radio.interference";
            let reason = "needs the model \"shadowing\" or \"two-ray\"";
            require(self.model != Model::Disk, key, reason)?;
            let reason = "ns-3's radios do not take it; set radio.engine to \"built-in\"";
            require(self.engine == Engine::BuiltIn, key, reason)?;
            interference.within(key, f64::from, 0.0..=60.0, " dB")?;
        }
        let share = self.interference_share;
        within("radio.interference-share", share, 0.0..=1.0, "")
    }

    fn validate(&self) -> Check {
        let is_ns3 = self.engine == Engine::Ns3;
        let reason = "only ns-3 has 802.11n; set radio.engine to \"ns-3\"";
        require(is_ns3 || self.phy != PhyName::N6, "radio.phy", reason)?;
        let reason = "ns-3's cards choose their own rates; leave this out, or set radio.engine to \"built-in\"";
        require(!is_ns3 || self.bit_rate.is_none(), "radio.bit-rate", reason)?;
        within("radio.range", self.range, 1.0..=1e6, " m")?;
        if let Some(range) = self.sense_range {
            let reason = "the disk model senses as far as it receives; use \"two-ray\"";
            let is_modelled = self.model != Model::Disk || range == self.range;
            require(is_modelled, "radio.sense-range", reason)?;
            within("radio.sense-range", range, self.range..=1e7, " m")?;
        }
        within(
            "radio.sensitivity",
            self.sensitivity,
            -120.0..=-30.0,
            " dBm",
        )?;
        within("radio.capture", self.capture(), 1.0..=30.0, " dB")?;
        within("radio.crossover", self.crossover, 1.0..=1e6, " m")?;
        within("radio.exponent", self.exponent, 1.5..=8.0, "")?;
        within("radio.shadowing", self.shadowing, 0.0..=20.0, " dB")?;
        let distance = self.shadowing_distance;
        within("radio.shadowing-distance", distance, 0.1..=1e6, " m")?;
        within("radio.nakagami-m", self.nakagami_m.into(), 0.0..=16.0, "")?;
        within("radio.queue", self.queue as f64, 1.0..=1e6, " frames")?;
        for (key, span) in [
            ("radio.coherence-time", self.coherence_time),
            ("radio.queue-lifetime", self.queue_lifetime),
        ] {
            require(!span.is_zero(), key, "must be above zero")?;
        }
        (self.bit_rate.iter())
            .try_for_each(|r| r.within("radio.bit-rate", BitRate::as_f64, 1e3..=1e10, " b/s"))
    }
}

impl MobilityKeys {
    fn validate(&self) -> Check {
        let ways = [
            self.trace.is_some(),
            self.positions.is_some(),
            self.nodes.is_some(),
        ];
        let is_one_way = ways.iter().filter(|&&given| given).count() == 1;
        let reason = "give one of `trace`, `positions`, or `nodes` with `area`";
        require(is_one_way, "mobility", reason)?;
        let paired = self.nodes.is_some() == self.area.is_some();
        require(paired, "mobility.area", "`nodes` and `area` go together")?;
        let can_move = self.speed.is_none() || self.nodes.is_some();
        require(can_move, "mobility.speed", "needs `nodes` and `area`")?;
        let can_pause = self.pause.is_none() || self.speed.is_some();
        require(can_pause, "mobility.pause", "needs `speed`")?;

        let counts = 1.0..=MAX_NODES as f64;
        if let Some(nodes) = self.nodes {
            within("mobility.nodes", nodes as f64, counts.clone(), "")?;
        }
        if let Some(positions) = &self.positions {
            let key = "mobility.positions";
            within(key, positions.len() as f64, counts, " nodes")?;
            (positions.iter().flatten())
                .try_for_each(|&c| within(key, c, -MAX_COORDINATE..=MAX_COORDINATE, " m"))?;
        }
        (self.area.iter().flatten())
            .try_for_each(|&side| within("mobility.area", side, 1.0..=MAX_COORDINATE, " m"))?;
        if let Some(speed) = self.speed {
            span_within("mobility.speed", speed, 0.0..=MAX_SPEED, " m/s")?;
        }
        self.pause.iter().try_for_each(|pause| {
            let pause = pause.map(|end| end.as_secs_f64());
            span_within("mobility.pause", pause, 0.0..=MAX_SECONDS, " s")
        })
    }
}

impl EnergyKeys {
    fn validate(&self) -> Check {
        if let Some(battery) = &self.battery {
            battery.within("energy.battery", f64::from, 0.001..=1e9, " J")?;
        }
        (self.charge).within("energy.charge", f64::from, 0.0..=1.0, "")?;
        within("energy.transmit", self.transmit, 0.0..=1e3, " W")?;
        within("energy.receive", self.receive, 0.0..=1e3, " W")?;
        within("energy.idle", self.idle, 0.0..=1e3, " W")
    }
}
