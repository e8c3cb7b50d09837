//! The relay benchmark: what a relayed packet costs, beside other relays, and how far the daemon goes.

mod cpu;
mod idle;
mod plot;
mod probe;
mod relay;
mod report;
mod rig;
mod scale;
mod speed;
mod stress;
mod survey;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::{ValueEnum, value_parser};

use crate::error::Context;
use crate::{Error, Mesh, Need, Options, Result, Topology};
use relay::Relay;
use report::{Host, Report};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// CPU and latency of each relay, with one flow and with many
    Speed,
    /// Loss and duplicates at the sender's full speed
    Stress,
    /// Memory and CPU of a daemon with no traffic
    Idle,
    /// Delivery across many daemons
    Scale,
    /// `odmrpd map` and `odmrpd trace` across many daemons on lossy links
    Survey,
}

/// What to measure, and for how long.
#[derive(Debug, clap::Args)]
pub struct Bench {
    /// The daemon to run [default: the odmrpd beside this program, or on PATH]
    #[arg(long, value_name = "PATH")]
    odmrpd: Option<PathBuf>,
    /// Measure this nrlsmf too
    #[arg(long, value_name = "PATH")]
    nrlsmf: Option<PathBuf>,
    /// Run only these parts [default: all]
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    only: Vec<Part>,
    /// Speed and stress: measure only these relays, and their floors [default: all]
    #[arg(long, value_name = "RELAY", value_delimiter = ',')]
    relays: Vec<Relay>,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
    /// Write bench.json, and the plot bench.svg, into this folder
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Speed and survey: turns that each relay or command gets
    #[arg(long, default_value_t = 21, value_parser = value_parser!(u32).range(1..=1000))]
    repeats: u32,
    // Beyond this range a turn's IPv4 IDs could wrap, and nrlsmf would drop good packets.
    /// Speed: bursts of 100 packets in a turn, and single packets after them
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=400))]
    bursts: u32,
    /// Speed: the least sleep after each burst. With 24ms, which the default variant needs, all relays
    /// find the caches equally cold
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = rig::parse_pause)]
    pause: Duration,
    /// Speed: the number of flows to compare with one
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(2..=4000))]
    flows: u32,
    /// Stress: packets to send
    #[arg(long, default_value_t = 10_000_000, value_parser = value_parser!(u32).range(1..=1_000_000_000))]
    packets: u32,
    /// Idle: how long to watch the daemon
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = humantime::parse_duration)]
    idle: Duration,
    /// Scale and survey: the number of daemons
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(2..=1000))]
    daemons: u32,
}

impl Bench {
    /// Measures, prints the figures and writes the files. Progress goes to standard error.
    pub fn run(&self) -> Result {
        self.check()?;
        let report = self.measure()?;
        let json = serde_json::to_string_pretty(&report).map_err(io::Error::from)? + "\n";
        if let Some(folder) = &self.out {
            let write = |name, text: &str| {
                let path = folder.join(name);
                fs::write(&path, text).context(format_args!("write {}", path.display()))
            };
            write("bench.json", &json)?;
            if !report.speed.is_empty() {
                write("bench.svg", &plot::svg(&report.speed)?)?;
            }
        }
        let text = if self.json { json } else { report.to_string() };
        // A reader such as `head` may have left.
        let _ = io::stdout().write_all(text.as_bytes());
        Ok(())
    }

    /// Fails now on what would otherwise fail minutes into the run.
    fn check(&self) -> Result {
        let mut programs = self.odmrpd.iter().chain(&self.nrlsmf);
        if let Some(path) = programs.find(|path| !path.is_file()) {
            return Err(Error::Invalid(format!("there is no program {path:?}")));
        }
        if self.idle.is_zero() {
            return Err(Error::Invalid("--idle must be longer than 0s".into()));
        }
        Need::Namespaces.check()?;
        Need::Tool("ethtool").check()?;
        self.out.iter().try_for_each(|folder| {
            fs::create_dir_all(folder).context(format_args!("create {}", folder.display()))
        })
    }

    fn measure(&self) -> Result<Report> {
        let mut report = Report::new(Host::describe()?);
        let mut relays = Vec::new();
        for relay in Relay::ALL.into_iter().filter(|&relay| self.wants(relay)) {
            match relay.check(self) {
                Ok(()) => relays.push(relay),
                Err(lack) => drop(report.skipped.insert(relay, lack.to_string())),
            }
        }
        if self.begin(Part::Speed) {
            (report.speed, report.flows) = speed::measure(self, &relays)?;
        }
        if self.begin(Part::Stress) {
            let ours = relays.iter().filter(|relay| relay.forwarder().is_some());
            let stresses = ours.map(|&relay| stress::measure(self, relay));
            report.stress = stresses.collect::<Result<_>>()?;
        }
        if self.begin(Part::Idle) {
            report.idle = Some(idle::measure(self)?);
        }
        if self.begin(Part::Scale) {
            report.scale = Some(scale::measure(self)?);
        }
        if self.begin(Part::Survey) {
            report.surveys = survey::measure(self)?;
        }
        Ok(report)
    }

    fn wants(&self, relay: Relay) -> bool {
        let needs_it = |&chosen: &Relay| [chosen, chosen.floor(), Relay::None].contains(&relay);
        self.relays.is_empty() || self.relays.iter().any(needs_it)
    }

    /// Whether the part is wanted. If so, announces it.
    fn begin(&self, part: Part) -> bool {
        let wanted = self.only.is_empty() || self.only.contains(&part);
        if wanted {
            eprintln!("measuring {}", format!("{part:?}").to_lowercase());
        }
        wanted
    }

    fn mesh(&self, topology: Topology) -> Result<Mesh> {
        let options = Options {
            daemon: self.odmrpd.clone(),
            on_senders_cpu: true,
            ..Options::default()
        };
        Mesh::build_with(topology, options)
    }
}
