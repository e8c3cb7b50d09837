//! Runs scenarios over variants, one parameter and seeds, on many threads, and reports the means.
//!
//! Each run is single-threaded and has its own seed, so the thread count cannot change a result.

mod estimate;
mod metrics;
mod plot;
mod report;
mod spreadsheet;
mod tables;

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde::Serialize;

use estimate::Estimate;
pub use metrics::Metric;

use super::replay::Replay;
use super::results::{FORMAT, Results};
pub use super::scenario::Parameter;
use super::scenario::{Override, ScenarioFile, Setup, plain};
use super::{Ns3Error, World};
use crate::config::FileError;

/// What to run. Where it is silent, each file's `[sweep]` speaks.
pub struct Request {
    pub variants: Vec<String>,
    pub parameter: Option<Parameter>,
    pub overrides: Vec<Override>,
    pub seeds: Vec<u64>,
    /// Record the first seed of each case for the report.
    pub replays: bool,
}

#[derive(Serialize)]
pub struct Sweep {
    format: u32,
    /// Of the program that made it.
    version: &'static str,
    seeds: Vec<u64>,
    overrides: BTreeMap<String, toml::Value>,
    scenarios: Vec<Study>,
    #[serde(skip)]
    replays: bool,
}

/// One scenario's part of a sweep.
#[derive(Serialize)]
struct Study {
    file: String,
    title: String,
    parameter: Option<String>,
    /// By value, then by variant.
    cases: Vec<Case>,
    #[serde(skip)]
    variants: usize,
}

/// One variant at one value of the parameter.
#[derive(Serialize)]
struct Case {
    variant: String,
    value: Option<toml::Value>,
    metrics: BTreeMap<String, Estimate>,
    runs: Vec<Results>,
    #[serde(skip)]
    setup: Setup,
    #[serde(skip)]
    replay: Option<Replay>,
}

impl Sweep {
    /// Checks every case, so that a fault shows before any time is spent.
    pub fn plan(files: &[ScenarioFile], request: &Request) -> Result<Self, FileError> {
        let studies = files.iter().map(|file| Study::plan(file, request));
        let overrides = request.overrides.iter().cloned();
        Ok(Self {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION"),
            seeds: request.seeds.clone(),
            overrides: overrides.map(|change| (change.key, change.value)).collect(),
            scenarios: studies.collect::<Result<_, _>>()?,
            replays: request.replays,
        })
    }

    pub fn runs(&self) -> usize {
        self.seeds.len() * self.scenarios.iter().map(|s| s.cases.len()).sum::<usize>()
    }

    /// Uses the current rayon pool, and calls `progress` after each run.
    pub fn run(&mut self, progress: impl Fn() + Sync) -> Result<(), Ns3Error> {
        let cases = self.scenarios.iter_mut().flat_map(|study| &mut study.cases);
        let cases: Vec<&mut Case> = cases.collect();
        (cases.into_par_iter().with_max_len(1))
            .try_for_each(|case| case.run(&self.seeds, self.replays, &progress))
    }
}

impl Study {
    fn plan(file: &ScenarioFile, request: &Request) -> Result<Self, FileError> {
        let is_set = |key: &str| request.overrides.iter().any(|change| change.key == key);
        let parameter = match &request.parameter {
            Some(parameter) => Some(parameter.clone()),
            None => file.sweep_parameter()?.filter(|own| !is_set(&own.key)),
        };
        let variants = match (&request.variants[..], file.sweep_variants()) {
            ([], []) => vec![None],
            ([], names) | (names, _) => names.iter().map(|name| Some(name.as_str())).collect(),
        };
        let settings: Vec<Option<Override>> = match &parameter {
            None => vec![None],
            Some(Parameter { key, values }) => (values.iter().cloned())
                .map(|value| {
                    Some(Override {
                        key: key.clone(),
                        value,
                    })
                })
                .collect(),
        };
        let mut cases = Vec::new();
        for setting in &settings {
            let overrides: Vec<_> = request.overrides.iter().chain(setting).cloned().collect();
            for &variant in &variants {
                let value = setting.as_ref().map(|setting| setting.value.clone());
                cases.push(Case::new(file.setup(variant, &overrides)?, value));
            }
        }
        Ok(Self {
            file: file.path().display().to_string(),
            title: cases[0].setup.title.clone(),
            parameter: parameter.map(|parameter| parameter.key),
            cases,
            variants: variants.len(),
        })
    }
}

impl Case {
    fn new(setup: Setup, value: Option<toml::Value>) -> Self {
        Self {
            variant: setup.variant.clone(),
            value,
            metrics: BTreeMap::new(),
            runs: Vec::new(),
            setup,
            replay: None,
        }
    }

    fn run(
        &mut self,
        seeds: &[u64],
        with_replay: bool,
        progress: &(impl Fn() + Sync),
    ) -> Result<(), Ns3Error> {
        let run = |&seed: &u64| {
            let world = World::new(&self.setup, seed)?;
            let outcome = if with_replay && seed == seeds[0] {
                let (results, replay) = world.run_recorded()?;
                (results, Some(replay))
            } else {
                (world.run()?, None)
            };
            progress();
            Ok(outcome)
        };
        let outcomes = seeds.par_iter().with_max_len(1).map(run);
        let (runs, replays): (Vec<_>, Vec<_>) = outcomes.collect::<Result<_, Ns3Error>>()?;
        self.metrics = metrics::estimates(&runs);
        self.runs = runs;
        self.replay = replays.into_iter().flatten().next();
        Ok(())
    }

    fn value_text(&self) -> String {
        self.value.as_ref().map(plain).unwrap_or_default()
    }
}
