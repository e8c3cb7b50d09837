//! What every topic shares.

use std::io;
use std::sync::Mutex;

use netns_testbed::{Mesh, Options, Result, Topology};
use nix::sched::{CpuSet, sched_setaffinity};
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

/// Keeps this thread, and all that it starts, on one CPU.
///
/// A veth queues frames on its sender's CPU, and Linux 6.1 leaves a busy queue to a thread. Under
/// emulation, frames on a second CPU then overtake them.
pub struct OneCpu(usize);

static TAKEN_CPUS: Mutex<Vec<usize>> = Mutex::new(Vec::new());

impl OneCpu {
    pub fn take() -> Result<Self> {
        let mut taken = TAKEN_CPUS.lock().expect("no holder panics");
        let all = 0..std::thread::available_parallelism()?.get();
        let users = |cpu: &usize| taken.iter().filter(|&taken| taken == cpu).count();
        let (cpu, mut set) = (all.min_by_key(users).unwrap_or(0), CpuSet::new());
        let pinned = set
            .set(cpu)
            .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
        pinned.map_err(io::Error::from)?;
        taken.push(cpu);
        Ok(Self(cpu))
    }
}

impl Drop for OneCpu {
    fn drop(&mut self) {
        let mut taken = TAKEN_CPUS.lock().expect("no holder panics");
        if let Some(index) = taken.iter().position(|&cpu| cpu == self.0) {
            taken.swap_remove(index);
        }
    }
}

/// Makes two tests of each `fn story(settings: &str) -> Result`: `story::tc` and `story::vm::mroute`.
/// `settings` is the line of TOML that chooses the forwarder.
macro_rules! both_forwarders {
    ($($story:ident),+ $(,)?) => {$(
        mod $story {
            #[test]
            fn tc() -> netns_testbed::Result {
                netns_testbed::require!();
                super::$story("forwarder = \"tc\"\n")
            }

            mod vm {
                #[test]
                #[ignore = "needs Debian's kernel"]
                fn mroute() -> netns_testbed::Result {
                    netns_testbed::require!(netns_testbed::Need::MulticastRouting);
                    let _cpu = crate::support::OneCpu::take()?;
                    super::super::$story("forwarder = \"mroute\"\n")
                }
            }
        }
    )+};
}
