//! CPU and latency. The relays take short turns, so that all meet the same machine.
//!
//! A difference or a ratio is taken within each round of turns, and its median is reported.

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::Bench;
use super::cpu::{self, Meter};
use super::relay::Relay;
use super::rig::Rig;
use crate::Result;

/// Packets in a burst. They fit in a socket's default buffer.
const BURST: u32 = 100;

/// A figure over all rounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub quartiles: [f64; 2],
}

impl Spread {
    /// `None` if no value is a number.
    fn of(values: impl IntoIterator<Item = f64>) -> Option<Spread> {
        let mut values: Vec<f64> = values.into_iter().filter(|v| v.is_finite()).collect();
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        let quartile = |n: usize| values[n * last / 4].midpoint(values[(n * last).div_ceil(4)]);
        Some(Spread {
            median: quartile(2),
            quartiles: [quartile(1), quartile(3)],
        })
    }
}

/// One figure of one relay.
#[derive(Serialize)]
pub struct Figure {
    pub us: Option<Spread>,
    pub ratio_to_nrlsmf: Option<Spread>,
    pub ratio_to_nrlsmf_pinned: Option<Spread>,
}

/// CPU is per packet: a floor's in full, and the others' above theirs. Latency is always in full.
#[derive(Serialize)]
pub struct Speed {
    pub relay: Relay,
    pub paced: bool,
    pub burst_cpu: Figure,
    pub single_cpu: Figure,
    pub latency: Figure,
    pub sent: u32,
    pub lost: u32,
}

/// CPU per packet above the floor, in bursts, with the packets spread over many flows.
#[derive(Serialize)]
pub struct ManyFlows {
    pub relay: Relay,
    pub flows: u32,
    pub cpu_us: Option<Spread>,
    pub ratio_to_one_flow: Option<Spread>,
    pub sent: u32,
    pub lost: u32,
}

/// Microseconds, one value for each round.
type Series = Vec<f64>;

struct Contender {
    rig: Rig,
    flows: u32,
    burst_cpu: Series,
    single_cpu: Series,
    latency: Series,
    sent: u32,
    lost: u32,
}

/// `relays` starts with the floor.
pub fn measure(bench: &Bench, relays: &[Relay]) -> Result<(Vec<Speed>, Vec<ManyFlows>)> {
    let mut contenders = Vec::new();
    for &relay in relays {
        contenders.push(Contender::new(bench, relay, 1)?);
        if matches!(relay, Relay::None | Relay::Tc | Relay::Mroute) {
            contenders.push(Contender::new(bench, relay, bench.flows)?);
        }
    }
    let core = cpu::cores()?.0;
    for round in 0..bench.repeats {
        let meters = contenders.iter().map(|c| match c.rig.relay.is_paced() {
            true => Ok(Meter::of_core(core, &c.rig.pids())),
            false => Meter::of_packets(&c.rig.pids()),
        });
        let meters = meters.collect::<Result<Vec<_>>>()?;
        cpu::on_core(core, || {
            cpu::take_priority();
            let mut turns = contenders.iter_mut().zip(&meters);
            turns.try_for_each(|(contender, meter)| contender.turn(bench, round, meter))
        })?;
    }
    contenders.iter().try_for_each(|c| c.rig.check_way())?;
    let (one, many): (Vec<_>, Vec<_>) = contenders.iter().partition(|c| c.flows == 1);
    let speeds = one.iter().map(|contender| speed(contender, &one));
    let flows = many[1..].iter().map(|c| many_flows(c, many[0], &one));
    Ok((speeds.collect(), flows.collect()))
}

impl Contender {
    fn new(bench: &Bench, relay: Relay, flows: u32) -> Result<Contender> {
        Ok(Contender {
            rig: Rig::build(bench, relay)?,
            flows,
            burst_cpu: Series::new(),
            single_cpu: Series::new(),
            latency: Series::new(),
            sent: 0,
            lost: 0,
        })
    }

    fn turn(&mut self, bench: &Bench, round: u32, meter: &Meter) -> Result {
        // A lone flow is new in each round: nrlsmf takes a repeated IPv4 ID for a duplicate.
        let first = if self.flows == 1 { round } else { 0 };
        let flows = first..first + self.flows;
        self.rig.warm_up(&flows, BURST)?;
        let (cpu, _) = self.sample(meter, &flows, bench.bursts, BURST)?;
        self.burst_cpu.push(cpu);
        if self.flows == 1 {
            let (cpu, latency) = self.sample(meter, &flows, bench.bursts, 1)?;
            self.single_cpu.push(cpu);
            self.latency.push(latency);
        }
        Ok(())
    }

    /// Returns the CPU per packet sent, and the median latency.
    fn sample(
        &mut self,
        meter: &Meter,
        flows: &Range<u32>,
        bursts: u32,
        size: u32,
    ) -> Result<(f64, f64)> {
        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        let send = || (0..bursts).map(|_| self.rig.burst(flows, size)).collect();
        let (cpu, latencies): (_, Vec<_>) = meter.time(send)?;
        let (sent, latencies) = (bursts * size, latencies.concat());
        self.sent += sent;
        self.lost += sent.saturating_sub(latencies.len() as u32);
        let latency = Spread::of(latencies.into_iter().map(micros));
        let latency = latency.map_or(f64::NAN, |spread| spread.median);
        Ok((micros(cpu) / f64::from(sent), latency))
    }
}

/// For a reader: the paced relays, which are the defaults, then the others, then the floors.
pub fn defaults_first(speeds: &[Speed]) -> Vec<&Speed> {
    let mut speeds = Vec::from_iter(speeds);
    speeds.sort_by_key(|speed| (speed.relay.is_floor(), !speed.paced));
    speeds
}

fn above(series: &Series, floor: &Series) -> Series {
    series.iter().zip(floor).map(|(a, b)| a - b).collect()
}

fn ratio(series: &Series, base: &Series) -> Option<Spread> {
    Spread::of(series.iter().zip(base).map(|(a, b)| a / b))
}

fn find<'a>(all: &[&'a Contender], relay: Relay) -> Option<&'a Contender> {
    all.iter().copied().find(|c| c.rig.relay == relay)
}

fn speed(contender: &Contender, all: &[&Contender]) -> Speed {
    let is_floor = contender.rig.relay.is_floor();
    let figure = |series: &dyn Fn(&Contender) -> Series| {
        let ratio_to = |relay| {
            let rival = find(all, relay).filter(|_| !is_floor)?;
            ratio(&series(contender), &series(rival))
        };
        Figure {
            us: Spread::of(series(contender)),
            ratio_to_nrlsmf: ratio_to(Relay::Nrlsmf),
            ratio_to_nrlsmf_pinned: ratio_to(Relay::NrlsmfPinned),
        }
    };
    let cpu = |c: &Contender, pick: fn(&Contender) -> &Series| {
        let floor = find(all, c.rig.relay.floor()).filter(|_| !is_floor);
        floor.map_or_else(|| pick(c).clone(), |floor| above(pick(c), pick(floor)))
    };
    Speed {
        relay: contender.rig.relay,
        paced: contender.rig.relay.is_paced(),
        burst_cpu: figure(&|c| cpu(c, |c| &c.burst_cpu)),
        single_cpu: figure(&|c| cpu(c, |c| &c.single_cpu)),
        latency: figure(&|c| c.latency.clone()),
        sent: contender.sent,
        lost: contender.lost,
    }
}

fn many_flows(contender: &Contender, floor: &Contender, with_one: &[&Contender]) -> ManyFlows {
    let cpu = above(&contender.burst_cpu, &floor.burst_cpu);
    let one = find(with_one, contender.rig.relay);
    let one = one.map(|one| above(&one.burst_cpu, &with_one[0].burst_cpu));
    ManyFlows {
        relay: contender.rig.relay,
        flows: contender.flows,
        ratio_to_one_flow: one.and_then(|one| ratio(&cpu, &one)),
        cpu_us: Spread::of(cpu),
        sent: contender.sent,
        lost: contender.lost,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_passes_over_outliers_and_rounds_without_a_value() {
        let spread = Spread::of([900.0, 2.0, f64::NAN, 1.0, 4.0, 3.0]).unwrap();
        assert_eq!((spread.median, spread.quartiles), (3.0, [2.0, 4.0]));
        assert_eq!(Spread::of([1.0, 2.0]).unwrap().median, 1.5);
        assert_eq!(Spread::of([f64::NAN]), None);
    }
}
