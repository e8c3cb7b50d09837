//! Keeps a run's thread and its ns-3 program on one core.
//!
//! They take turns thousands of times a second, and waking another core for each turn makes a run
//! several times slower.

use std::sync::OnceLock;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// While it lasts, the thread that made it and any program that this starts stay on one core.
pub struct SharedCore {
    allowed: CpuSet,
}

impl SharedCore {
    /// The first run stays where the kernel has put it. A sweep's other threads take the next cores.
    pub fn claim() -> nix::Result<Self> {
        static OFFSET: OnceLock<usize> = OnceLock::new();
        let allowed = sched_getaffinity(THIS_THREAD)?;
        let cores =
            Vec::from_iter((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)));
        let thread = rayon::current_thread_index().unwrap_or(0) % cores.len();
        let present = sched_getcpu()?;
        let place = cores.partition_point(|&core| core < present);
        let offset = OFFSET.get_or_init(|| place + cores.len() - thread);
        let mut chosen = CpuSet::new();
        chosen.set(cores[(offset + thread) % cores.len()])?;
        sched_setaffinity(THIS_THREAD, &chosen)?;
        Ok(Self { allowed })
    }
}

impl Drop for SharedCore {
    fn drop(&mut self) {
        // If this fails, later runs are only slower.
        let _ = sched_setaffinity(THIS_THREAD, &self.allowed);
    }
}
