//! `odmrpd sim`: one run of one scenario.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Outcome;
use crate::config::FileError;
use crate::sim::{Capture, Override, ScenarioFile, World};

#[derive(clap::Args)]
pub struct Args {
    /// The scenario file
    scenario: PathBuf,
    /// A variant, or one of the scenario's own [variant.NAME] tables [default: its router.variant, or odmrp]
    #[arg(long, value_name = "NAME")]
    variant: Option<String>,
    /// Decides everything that is random
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Set a dotted key of the scenario, like router.data-jitter=2ms (repeatable)
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
    /// Write the control traffic to FILE, for Wireshark
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
}

pub fn run(args: Args) -> Outcome {
    let file = ScenarioFile::read(&args.scenario)?;
    let setup = file.setup(args.variant.as_deref(), &args.overrides)?;
    let results = match &args.pcap {
        None => World::new(&setup, args.seed)?.run()?,
        Some(path) => {
            let mut world = World::new(&setup, args.seed)?;
            let mut capture = Capture::create(path).map_err(cannot_write(path))?;
            world.capture(&mut capture);
            let results = world.run()?;
            capture.finish().map_err(cannot_write(path))?;
            results
        }
    };
    if args.json {
        print(&(serde_json::to_string(&results)? + "\n"))
    } else {
        print(&results.to_string())
    }
}

pub(super) fn cannot_write(path: &Path) -> impl Fn(io::Error) -> FileError {
    move |error| FileError::new(path, None, format!("cannot write it: {error}"))
}

/// A reader that stops early, as `head` does, is no fault.
pub(super) fn print(text: &str) -> Outcome {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
