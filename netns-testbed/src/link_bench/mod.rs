//! Compares variants on tables of links, between real daemons.

mod report;
mod traffic;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use clap::value_parser;

use crate::rival::Rival;
use crate::{Error, Mesh, Need, Node, Options, PATIENCE, Result, Topology, wait_until};
pub use report::{Case, Report, Run};
pub use traffic::Traffic;

/// Airtime is given as a share of this variant's.
const BASELINE: &str = "flood";
/// Stands in the variant's place.
const NRLSMF: &str = "nrlsmf";

/// What to run on which tables.
#[derive(Debug, clap::Args)]
pub struct LinkBench {
    /// Tables of links, as `odmrpd map --links` writes them
    #[arg(required = true, value_name = "TABLE")]
    tables: Vec<PathBuf>,
    /// The variants to compare with flood, which always runs
    #[arg(
        long,
        value_name = "NAME",
        value_delimiter = ',',
        default_value = "adaptive"
    )]
    variants: Vec<String>,
    /// What the nodes send
    #[arg(long, value_delimiter = ',', default_value = "reports,voice")]
    traffic: Vec<Traffic>,
    /// Keep the tables' signals from the daemons
    #[arg(long)]
    no_signals: bool,
    /// The daemon to run [default: the odmrpd beside this program, or on PATH]
    #[arg(long, value_name = "PATH")]
    odmrpd: Option<PathBuf>,
    /// Also run this nrlsmf, built as `elastic`, with its option `reliable`. It takes real-time priority,
    /// and may starve the machine on a dense table
    #[arg(long, value_name = "PATH")]
    nrlsmf: Option<PathBuf>,
    /// TOML for every daemon's config, such as 'data-jitter = "2ms"'
    #[arg(long, value_name = "TOML")]
    set: Vec<String>,
    /// How many meshes run at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=64))]
    jobs: u16,
    /// Runs of each case. Run N has the voice listeners that `odmrpd sim` draws under seed N
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=100))]
    seeds: u64,
    /// Voice: these nodes listen and talk, in place of six drawn ones
    #[arg(long, value_name = "NODE", value_delimiter = ',')]
    listeners: Vec<usize>,
    /// From the listeners' joins to the first packet
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = humantime::parse_duration)]
    warm_up: Duration,
    /// How long the traffic lasts
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,
}

/// One run that is to be made.
struct Job<'a> {
    table: &'a Path,
    topology: &'a Topology,
    traffic: Traffic,
    variant: &'a str,
    seed: u64,
}

impl LinkBench {
    /// Measures, and prints the figures. Progress goes to standard error.
    pub fn run(&self) -> Result {
        let report = self.measure()?;
        let text = match self.json {
            true => serde_json::to_string_pretty(&report).map_err(io::Error::from)? + "\n",
            false => report.to_string(),
        };
        // A reader such as `head` may have left.
        let _ = io::stdout().write_all(text.as_bytes());
        Ok(())
    }

    pub fn measure(&self) -> Result<Report> {
        let topologies = self.tables.iter().map(|table| self.topology(table));
        let topologies = topologies.collect::<Result<Vec<_>>>()?;
        self.check()?;
        let others = self.variants.iter().map(String::as_str);
        let others = others.filter(|name| !name.eq_ignore_ascii_case(BASELINE));
        let rival = self.nrlsmf.as_ref().map(|_| NRLSMF);
        let variants = Vec::from_iter([BASELINE].into_iter().chain(others).chain(rival));
        let mut jobs = Vec::new();
        for &traffic in &self.traffic {
            for (table, topology) in self.tables.iter().zip(&topologies) {
                for &variant in &variants {
                    jobs.extend((1..=self.seeds).map(|seed| Job {
                        table,
                        topology,
                        traffic,
                        variant,
                        seed,
                    }));
                }
            }
        }
        let runs = self.run_all(&jobs)?;
        let seeds = self.seeds as usize;
        let mut cases = Vec::from_iter(
            (jobs.iter().step_by(seeds).zip(runs.chunks(seeds)))
                .map(|(job, runs)| Case::new(job.table, job.traffic, job.variant, runs)),
        );
        cases.chunks_mut(variants.len()).for_each(Case::compare);
        let signals = !self.no_signals;
        Ok(Report { signals, cases })
    }

    fn topology(&self, table: &Path) -> Result<Topology> {
        let topology = Topology::load_table(table)?;
        let refuse = |why| Error::Invalid(format!("--listeners: in {}, {why}", table.display()));
        (self.listeners.iter()).try_for_each(|&node| topology.check_node(node).map_err(refuse))?;
        Ok(match self.no_signals {
            true => topology.without_signals(),
            false => topology,
        })
    }

    /// Fails now on what would otherwise fail minutes into the run.
    fn check(&self) -> Result {
        let refuse = |why: &str| Err(Error::Invalid(why.into()));
        if let Some(path) = (self.odmrpd.iter().chain(&self.nrlsmf)).find(|path| !path.is_file()) {
            return refuse(&format!("there is no program {path:?}"));
        }
        if !(1..=86_400).contains(&self.duration.as_secs()) {
            return refuse("--duration must be from 1s to 24h");
        }
        let is_repeated = |(place, node)| self.listeners[..place].contains(node);
        if self.listeners.len() == 1 || self.listeners.iter().enumerate().any(is_repeated) {
            return refuse("--listeners takes two or more different nodes");
        }
        Need::Namespaces.check()
    }

    /// In the order of the jobs. After a failure, no more are begun.
    fn run_all(&self, jobs: &[Job]) -> Result<Vec<Run>> {
        let mut outcomes = Vec::from_iter(jobs.iter().map(|_| None));
        let waiting = Mutex::new(jobs.iter().zip(&mut outcomes));
        let has_failed = AtomicBool::new(false);
        let next = || waiting.lock().ok()?.next();
        let work = || {
            while let Some((job, outcome)) = next().filter(|_| !has_failed.load(Ordering::Relaxed))
            {
                let failed = outcome.insert(self.run_one(job)).is_err();
                has_failed.fetch_or(failed, Ordering::Relaxed);
            }
        };
        thread::scope(|scope| (0..self.jobs).for_each(|_| drop(scope.spawn(work))));
        outcomes.into_iter().flatten().collect()
    }

    fn run_one(&self, job: &Job) -> Result<Run> {
        let (table, traffic, variant) = (job.table.display(), job.traffic, job.variant);
        eprintln!("running {traffic} on {table} under {variant}");
        let options = Options {
            daemon: self.odmrpd.clone(),
            ..Options::default()
        };
        let mesh = Mesh::build_with(job.topology.clone(), options)?;
        let members = traffic.members(job.topology.nodes, &self.listeners, job.seed);
        if let Some(program) = self.nrlsmf.as_ref().filter(|_| variant == NRLSMF) {
            let rivals = mesh.nodes().map(|node| reliable_nrlsmf(node, program));
            let mut rivals = Result::<Vec<_>>::from_iter(rivals)?;
            let run = traffic.run(&mesh, members, self.warm_up, self.duration)?;
            return match rivals.iter_mut().any(Rival::has_ended) {
                true => Err(Error::Invalid("nrlsmf has ended during the run".into())),
                false => Ok(run),
            };
        }
        self.set.iter().try_for_each(|toml| mesh.configure(toml))?;
        mesh.configure(&format!("variant = {}", toml::Value::from(variant)))?;
        mesh.start_all()?;
        let run = traffic.run(&mesh, members, self.warm_up, self.duration)?;
        // Figures from a mesh that lost a daemon would mislead.
        mesh.nodes().try_for_each(|node| node.wait_ready())?;
        Ok(run)
    }
}

/// Floods, and asks once for what is missing. Applications reach it through a device of its own.
fn reliable_nrlsmf(node: Node, program: &Path) -> Result<Rival> {
    node.run("ethtool -K wlan0 tx off")?;
    let rival = Rival::nrlsmf(
        node,
        program,
        "device smf0,wlan0 add net,cf,smf0 reliable smf0",
    )?;
    // It takes the device down once more as it starts, which removes the route.
    let route = "ip -4 address show dev smf0 | grep -q inet && ip route replace 224.0.0.0/4 dev smf0 \
                 && sleep 0.3 && ip route show 224.0.0.0/4 | grep -q smf0";
    wait_until(PATIENCE, || Ok(node.run(route).is_ok()))?;
    Ok(rival)
}
