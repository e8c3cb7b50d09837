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
    /// Whether modules provide all that it needs, given which are installed.
    pub fn has_modules(self, is_installed: impl Fn(&str) -> bool) -> bool {
        match self {
            Self::Program => false,
            Self::Hooks => is_installed("sch_ingress") && is_installed("cls_bpf"),
            Self::Pacing => is_installed("sch_fq"),
            Self::DelayLine => {
                is_installed("veth") && (is_installed("sch_fq") || is_installed("sch_tbf"))
            }
        }
    }

    /// OpenWrt's packages with those modules.
    pub fn packages(self) -> Option<&'static str> {
        match self {
            Self::Program => None,
            Self::Hooks => Some("kmod-sched-core kmod-sched-bpf"),
            Self::Pacing => Some("kmod-sched"),
            Self::DelayLine => Some("kmod-veth kmod-sched-core"),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_of_a_feature_s_modules_does_not_stand_for_the_others() {
        let provided = |modules: &[&str]| {
            [Feature::Hooks, Feature::DelayLine]
                .map(|one| one.has_modules(|name| modules.contains(&name)))
        };
        assert_eq!(provided(&["sch_ingress", "sch_tbf"]), [false, false]);
        assert_eq!(provided(&["sch_ingress", "cls_bpf", "veth"]), [true, false]);
        assert_eq!(provided(&["cls_bpf", "veth", "sch_fq"]), [false, true]);
    }
}
