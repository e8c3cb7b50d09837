//! What every topic shares.

use std::io;

use netns_testbed::{Mesh, Options, Result, Topology};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// A mesh for this build's `odmrpd`, with no daemon running yet. A failing test prints the logs.
pub fn build(topology: Topology) -> Result<Mesh> {
    let options = Options {
        daemon: Some(env!("CARGO_BIN_EXE_odmrpd").into()),
        print_logs: true,
        ..Options::default()
    };
    Mesh::build_with(topology, options)
}

/// A mesh whose daemons all run, with `settings` (TOML) merged into each config.
pub fn start(topology: Topology, settings: &str) -> Result<Mesh> {
    let mesh = build(topology)?;
    mesh.configure(settings)?;
    mesh.start_all()?;
    Ok(mesh)
}

/// Calls `step` with the numbers below `count`, and moves this thread to the next CPU before each.
pub fn on_each_cpu_in_turn(count: u32, mut step: impl FnMut(u32) -> Result) -> Result {
    let this_thread = Pid::from_raw(0);
    let keep_to = |cpus: &CpuSet| sched_setaffinity(this_thread, cpus).map_err(io::Error::from);
    let allowed = sched_getaffinity(this_thread).map_err(io::Error::from)?;
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    for (number, cpu) in (0..count).zip(cpus.cycle()) {
        let mut one = CpuSet::new();
        one.set(cpu).map_err(io::Error::from)?;
        keep_to(&one)?;
        step(number)?;
    }
    Ok(keep_to(&allowed)?)
}

/// Makes two tests of each `fn story(settings: &str) -> Result`: `story::tc` and `story::vm::mroute`.
/// `settings` is the line of TOML that chooses the forwarder.
///
/// A story that turns on the routing more than on the forwarder is marked `: extra`. Its second test
/// is then `story::vm::extra::mroute`, which `scripts/test` runs only when it is asked to.
macro_rules! both_forwarders {
    ($($story:ident $(: $mark:ident)?),+ $(,)?) => {$(
        mod $story {
            use super::$story as story;

            #[test]
            fn tc() -> netns_testbed::Result {
                netns_testbed::require!();
                story("forwarder = \"tc\"\n")
            }

            mod vm {
                both_forwarders!(@mroute $($mark)?);
            }
        }
    )+};
    (@mroute extra) => {
        use super::story;

        mod extra {
            both_forwarders!(@mroute);
        }
    };
    (@mroute) => {
        #[test]
        #[ignore = "needs Debian's kernel"]
        fn mroute() -> netns_testbed::Result {
            netns_testbed::require!(netns_testbed::Need::MulticastRouting);
            super::story("forwarder = \"mroute\"\n")
        }
    };
}
