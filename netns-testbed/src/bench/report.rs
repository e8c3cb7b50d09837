//! All that one run measured, as JSON and as tables.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::{fs, thread};

use serde::Serialize;

use super::idle::Idle;
use super::relay::Relay;
use super::scale::Scale;
use super::speed::{Figure, ManyFlows, Speed, Spread, defaults_first};
use super::stress::Stress;
use super::survey::Survey;
use crate::Result;

/// Picks one of a relay's figures.
pub type Pick = fn(&Speed) -> &Figure;

pub const FIGURES: [(&str, Pick); 3] = [
    ("CPU per packet above the floor, in bursts", |s| {
        &s.burst_cpu
    }),
    ("CPU per packet above the floor, singly", |s| &s.single_cpu),
    ("Median latency", |s| &s.latency),
];

#[derive(Serialize)]
pub struct Host {
    processor: String,
    cores: usize,
    kernel: String,
}

impl Host {
    pub fn describe() -> Result<Host> {
        let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
        let model = cpuinfo.lines().find(|line| line.starts_with("model name"));
        let model = model.and_then(|line| Some(line.split_once(':')?.1.trim()));
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
        Ok(Host {
            processor: model.unwrap_or(std::env::consts::ARCH).into(),
            cores: thread::available_parallelism()?.get(),
            kernel: kernel.trim().into(),
        })
    }
}

#[derive(Serialize)]
pub struct Report {
    host: Host,
    /// Why a relay could not be measured.
    pub skipped: BTreeMap<Relay, String>,
    pub speed: Vec<Speed>,
    pub flows: Vec<ManyFlows>,
    pub stress: Vec<Stress>,
    pub idle: Option<Idle>,
    pub scale: Option<Scale>,
    pub surveys: Vec<Survey>,
}

impl Report {
    pub fn new(host: Host) -> Report {
        Report {
            host,
            skipped: BTreeMap::new(),
            speed: Vec::new(),
            flows: Vec::new(),
            stress: Vec::new(),
            idle: None,
            scale: None,
            surveys: Vec::new(),
        }
    }

    fn write_speed(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (title, pick) in FIGURES {
            writeln!(f, "\n{title} (floors are in full)")?;
            let heads = ["µs", "quartiles", "/ nrlsmf", "/ pinned"].map(String::from);
            row(f, "relay", heads)?;
            for speed in defaults_first(&self.speed) {
                let figure = pick(speed);
                let quartiles = figure.us.map(|us| us.quartiles);
                let cells = [
                    median(figure.us),
                    quartiles.map_or("-".into(), |[low, high]| format!("{low:.2} to {high:.2}")),
                    median(figure.ratio_to_nrlsmf),
                    median(figure.ratio_to_nrlsmf_pinned),
                ];
                row(f, &speed.relay.label(), cells)?;
            }
        }
        writeln!(f)?;
        for speed in self.speed.iter().filter(|speed| speed.lost > 0) {
            let (name, lost, sent) = (speed.relay.name(), speed.lost, speed.sent);
            writeln!(f, "{name} lost {lost} of {sent} packets.")?;
        }
        self.flows.iter().try_for_each(|many| {
            writeln!(
                f,
                "{} with {} flows: {} µs, which is {} times the cost with one; {} of {} lost.",
                many.relay.label(),
                many.flows,
                median(many.cpu_us),
                median(many.ratio_to_one_flow),
                many.lost,
                many.sent
            )
        })
    }
}

fn median(spread: Option<Spread>) -> String {
    spread.map_or("-".into(), |spread| format!("{:.2}", spread.median))
}

fn row(f: &mut Formatter<'_>, name: &str, [us, range, ratio, pinned]: [String; 4]) -> fmt::Result {
    writeln!(f, "  {name:23} {us:>8} {range:>19} {ratio:>9} {pinned:>9}")
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let host = &self.host;
        let (processor, cores, kernel) = (&host.processor, host.cores, &host.kernel);
        writeln!(f, "{processor}, {cores} cores, Linux {kernel}")?;
        for (relay, reason) in &self.skipped {
            writeln!(f, "Skipped {}: {reason}.", relay.name())?;
        }
        if !self.speed.is_empty() {
            self.write_speed(f)?;
        }
        for stress in &self.stress {
            writeln!(
                f,
                "{} at full speed, {:.0} packets a second: {} sent, {} lost, {} duplicates.",
                stress.relay.label(),
                stress.packets_per_s,
                stress.sent,
                stress.lost,
                stress.duplicates
            )?;
            if stress.backlog_drops > 0 {
                let drops = stress.backlog_drops;
                writeln!(
                    f,
                    "  The kernel's receive queues overflowed by {drops} frames."
                )?;
            }
        }
        if let Some(idle) = &self.idle {
            writeln!(
                f,
                "An idle daemon: {:.1} MB private, {:.1} MB of eBPF maps, {:.3}% of a core; \
                 {:.1} MB resident with its code.",
                idle.private_bytes as f64 / 1e6,
                idle.map_bytes as f64 / 1e6,
                idle.cpu_percent,
                idle.resident_bytes as f64 / 1e6
            )?;
        }
        for survey in &self.surveys {
            let Survey {
                command,
                daemons,
                answered,
                seconds,
            } = survey;
            writeln!(
                f,
                "{command}: {answered} of {daemons} daemons answered in {seconds:.2} s."
            )?;
        }
        self.scale.iter().try_for_each(|scale| {
            writeln!(
                f,
                "{} daemons, up in {:.1} s: {} packets to {} listeners up to {} hops away, \
                 {} lost while routes formed, {} lost later, {} duplicates.",
                scale.daemons,
                scale.start_s,
                scale.sent,
                scale.listeners,
                scale.hops,
                scale.lost_at_start,
                scale.lost,
                scale.duplicates
            )
        })
    }
}
