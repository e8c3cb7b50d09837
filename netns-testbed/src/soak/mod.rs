//! Streams across a mesh whose daemons are killed and reloaded, and whose links are cut and lossy.

mod faults;
mod outcome;
mod streams;

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

pub use outcome::Outcome;

use self::faults::Faults;
use self::streams::Streams;
use crate::{Error, Frames, Impairment, Mesh, Options, Result, Topology};

/// Frames are counted over windows this long, so that a short storm shows.
const WINDOW: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, clap::Args)]
pub struct Soak {
    /// As for `up`
    #[arg(default_value = "random:50")]
    pub topology: String,
    /// How long the faults go on
    #[arg(long, default_value = "10m", value_parser = humantime::parse_duration)]
    pub duration: Duration,
    /// The share of frames lost on every link meanwhile
    #[arg(long, value_name = "PERCENT", default_value_t = 10.0)]
    pub loss_percent: f64,
    /// Chooses the senders, the listeners and the faults
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Give every daemon a key
    #[arg(long)]
    pub auth: bool,
    /// TOML for every daemon's config, such as 'variant = "flood"'
    #[arg(long, value_name = "TOML")]
    pub set: Vec<String>,
    /// The daemon to run [default: the odmrpd beside this program, or on PATH]
    #[arg(long, value_name = "PATH")]
    pub odmrpd: Option<PathBuf>,
}

impl Soak {
    /// `progress` is told the outcome so far, once a window.
    pub fn run(&self, mut progress: impl FnMut(&Outcome)) -> Result<Outcome> {
        let mesh = self.start()?;
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let streams = Streams::start(&mesh, &mut rng)?;
        let mut faults = Faults::new(&mesh, rng);
        let mut outcome = Outcome::new(mesh.topology().nodes);
        let mut settled_memory = None;

        mesh.impair_all(Impairment::loss(self.loss_percent))?;
        let (start, mut window) = (Instant::now(), Window::open(&mesh, &streams)?);
        while start.elapsed() < self.duration {
            faults.strike(&mut outcome)?;
            sleep(faults::INTERVAL);
            outcome.elapsed = start.elapsed();
            if outcome.elapsed >= self.duration / 3 && settled_memory.is_none() {
                settled_memory = Some(faults.memory_of_spared()?);
            }
            if window.opened.elapsed() >= WINDOW {
                window.close(&mesh, &streams, &mut outcome)?;
                progress(&outcome);
            }
        }
        faults.mend_all()?;
        mesh.impair_all(Impairment::default())?;
        outcome.delivery = streams.delivery();
        outcome.recovery = streams.wait_for_recovery()?;
        window.close(&mesh, &streams, &mut outcome)?;

        faults.check_daemons()?;
        let memory = faults.memory_of_spared()?;
        let growth = (settled_memory.iter().flatten()).zip(&memory);
        let growth = growth.map(|(then, now)| now.saturating_sub(*then));
        outcome.growth_kib = growth.max().unwrap_or(0);
        outcome.memory_kib = memory.into_iter().max().unwrap_or(0);
        for (node, at) in streams.duplicates() {
            match faults.was_restarting(node, at) {
                true => outcome.duplicates_at_restart += 1,
                false => outcome.duplicates += 1,
            }
        }
        Ok(outcome)
    }

    fn start(&self) -> Result<Mesh> {
        let topology: Topology = self.topology.parse()?;
        Impairment::loss(self.loss_percent)
            .check()
            .map_err(Error::Invalid)?;
        if topology.nodes < 4 || topology.links.is_empty() {
            return Err(Error::Invalid(
                "a soak needs at least 4 nodes, with links".into(),
            ));
        }
        let options = Options {
            daemon: self.odmrpd.clone(),
            ..Options::default()
        };
        let mesh = Mesh::build_with(topology, options)?;
        self.set.iter().try_for_each(|toml| mesh.configure(toml))?;
        if self.auth {
            mesh.make_key("soak.key")?;
            mesh.configure("auth.key-files = ['soak.key']")?;
        }
        // One by one, so that none waits for the processor behind all the others.
        mesh.nodes().try_for_each(|node| node.start())?;
        Ok(mesh)
    }
}

struct Window {
    opened: Instant,
    frames: Frames,
    packets: usize,
}

impl Window {
    fn open(mesh: &Mesh, streams: &Streams) -> Result<Self> {
        Ok(Self {
            frames: mesh.frames()?.into_iter().sum(),
            packets: streams.sent(),
            opened: Instant::now(),
        })
    }

    /// Notes this window's rates, and opens the next.
    fn close(&mut self, mesh: &Mesh, streams: &Streams, outcome: &mut Outcome) -> Result {
        let last = std::mem::replace(self, Self::open(mesh, streams)?);
        let (frames, packets) = (self.frames - last.frames, self.packets - last.packets);
        let node_seconds = outcome.nodes as f64 * (self.opened - last.opened).as_secs_f64();
        let data = frames.data.frames as f64 / packets.max(1) as f64;
        let control = frames.control.frames as f64 / node_seconds;
        outcome.peak_data = outcome.peak_data.max(data);
        outcome.peak_control = outcome.peak_control.max(control);
        Ok(())
    }
}
