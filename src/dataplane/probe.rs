//! Tries what the data path needs of the kernel, in a network namespace that ends with the trial.

use std::thread;

use nix::sched::{CloneFlags, unshare};

use super::program::Program;
use super::tc::Hooks;
use super::{Error, delay_line};
use crate::host::Netlink;

/// Every namespace has a loopback interface with this index.
const LOOPBACK: u32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feature {
    Program,
    Hooks,
    Pacing,
    DelayLine,
}

impl Feature {
    /// Those that provide it, where it is not built into the kernel.
    pub fn modules(self) -> &'static [&'static str] {
        match self {
            Self::Program => &[],
            Self::Hooks => &["sch_ingress", "cls_bpf"],
            Self::Pacing => &["sch_fq"],
            Self::DelayLine => &["veth", "sch_tbf"],
        }
    }
}

/// The outcome for each of `features` that could be tried. An error names its cure.
pub fn probe(features: &[Feature]) -> Vec<(Feature, Result<(), String>)> {
    let program = match Program::load(1) {
        Ok((program, _)) => program,
        Err(error) => return vec![(Feature::Program, Err(error.to_string()))],
    };
    let (for_ports, for_line) = (program.for_ports, program.for_delay_line);
    let try_all = || {
        unshare(CloneFlags::CLONE_NEWNET).ok()?;
        let netlink = &Netlink::open().ok()?;
        let hooks = Hooks {
            netlink,
            ifindex: LOOPBACK,
        };
        let text = |error: Error| error.to_string();
        let try_one = |feature: Feature| match feature {
            Feature::Program => Ok(()),
            Feature::Hooks => hooks.attach(for_ports, false).map(drop).map_err(text),
            Feature::Pacing => hooks.pace(),
            Feature::DelayLine => {
                let made = delay_line::make(netlink, &delay_line::names("lo"), for_line);
                made.map(drop).map_err(text)
            }
        };
        Some(Vec::from_iter(
            features.iter().map(|&one| (one, try_one(one))),
        ))
    };
    let outcomes = thread::scope(|scope| scope.spawn(try_all).join());
    (outcomes.ok().flatten()).unwrap_or_else(|| vec![(Feature::Program, Ok(()))])
}
