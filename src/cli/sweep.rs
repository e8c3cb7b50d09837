//! `odmrpd sweep`: many runs, and their means.

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};

use super::Outcome;
use super::sim::{cannot_write, print};
use crate::sim::sweep::{Metric, Parameter, Request, Sweep};
use crate::sim::{Override, ScenarioFile};

#[derive(clap::Args)]
pub struct Args {
    /// The scenario files
    #[arg(required = true, value_name = "SCENARIO")]
    scenarios: Vec<PathBuf>,
    /// The variants to compare [default: those in the scenario's [sweep]]
    #[arg(
        long,
        alias = "variant",
        value_name = "NAME,...",
        value_delimiter = ','
    )]
    variants: Vec<String>,
    /// The dotted key to vary, like flow.rate=2,10,20 [default: that in the scenario's [sweep]]
    #[arg(long, value_name = "KEY=VALUE,...")]
    vary: Option<Parameter>,
    /// Set a dotted key in every scenario (repeatable)
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
    /// Runs of each case
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    seeds: u32,
    /// The seeds count up from this one
    #[arg(long, value_name = "N", default_value_t = 1)]
    first_seed: u32,
    /// Runs at a time [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// The figures to tabulate and plot, by their names in the JSON
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    metrics: Vec<Metric>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Write results.csv, results.json, report.html and the plots as SVG files to DIR
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(args: Args) -> Outcome {
    let files = args.scenarios.iter().map(|path| ScenarioFile::read(path));
    let files: Vec<_> = files.collect::<Result<_, _>>()?;
    let request = Request {
        variants: args.variants,
        parameter: args.vary,
        overrides: args.overrides,
        seeds: (u64::from(args.first_seed)..)
            .take(args.seeds as usize)
            .collect(),
        replays: args.out.is_some(),
    };
    let mut sweep = Sweep::plan(&files, &request)?;
    if let Some(folder) = &args.out {
        fs::create_dir_all(folder).map_err(cannot_write(folder))?;
    }
    run_with_progress(&mut sweep, args.threads)?;

    let metrics_or = |usual: fn() -> Vec<Metric>| match &args.metrics[..] {
        [] => usual(),
        named => named.to_vec(),
    };
    if args.json {
        print(&sweep.json()?)?;
    } else {
        print(&sweep.text(&metrics_or(Metric::columns)))?;
    }
    (args.out).map_or(Ok(()), |folder| {
        save(&sweep, &metrics_or(Metric::reported), &folder)
    })
}

fn run_with_progress(sweep: &mut Sweep, threads: Option<NonZeroUsize>) -> Outcome {
    let threads = threads.map_or(0, |count| count.get().min(sweep.runs()));
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build()?;
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} runs, {eta} left")?;
    let bar = ProgressBar::new(sweep.runs() as u64).with_style(style);
    bar.tick();
    let outcome = pool.install(|| sweep.run(|| bar.inc(1)));
    bar.finish_and_clear();
    Ok(outcome?)
}

fn save(sweep: &Sweep, metrics: &[Metric], folder: &Path) -> Outcome {
    for (name, text) in sweep.files(metrics)? {
        let path = folder.join(name);
        fs::write(&path, text).map_err(cannot_write(&path))?;
    }
    eprintln!("The report is {}", folder.join("report.html").display());
    Ok(())
}
