//! Where work runs, and how much processor time it takes.

use std::time::Duration;
use std::{fs, panic, thread};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

use crate::Result;
use crate::error::Context;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The first and the last core that this thread may use.
pub fn cores() -> Result<(usize, usize)> {
    let allowed = sched_getaffinity(THIS_THREAD).context("list the cores")?;
    let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    let first = cores.next().unwrap_or(0);
    Ok((first, cores.next_back().unwrap_or(first)))
}

pub fn pin(thread: Pid, core: usize) -> Result {
    let mut set = CpuSet::new();
    let pinned = set.set(core).and_then(|()| sched_setaffinity(thread, &set));
    pinned.context(format_args!("pin a thread to core {core}"))
}

/// Runs `work` on a thread that keeps to one core.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pinned = || pin(THIS_THREAD, core).and_then(|()| work());
    thread::scope(|scope| scope.spawn(pinned).join()).unwrap_or_else(|p| panic::resume_unwind(p))
}

/// Puts this thread ahead of all ordinary ones, and level with nrlsmf. It must then sleep often.
pub fn take_priority() {
    // SAFETY: `sched_param` is plain integers, and the kernel only reads it.
    let status = unsafe {
        let mut priority: libc::sched_param = std::mem::zeroed();
        priority.sched_priority = libc::sched_get_priority_max(libc::SCHED_FIFO);
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &priority)
    };
    if status != 0 {
        eprintln!("real-time priority was refused, so other programs may disturb the figures");
    }
}

/// Adds up processor time. A thread is charged for the soft interrupts that run on its way.
pub struct Meter(Vec<ClockId>);

impl Meter {
    pub fn of_processes(pids: impl IntoIterator<Item = u32>) -> Meter {
        let clock = |pid| clock_getcpuclockid(Pid::from_raw(pid as i32)).ok();
        Meter(pids.into_iter().filter_map(clock).collect())
    }

    /// The calling thread, these processes, and the kernel threads that take over deferred work.
    pub fn of_packets(pids: &[u32]) -> Result<Meter> {
        let all = fs::read_dir("/proc")?.flatten();
        let all = all.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
        let deferring = all.filter(|pid| {
            let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
            name.starts_with("ksoftirqd/") || name.starts_with("kworker/")
        });
        let mut meter = Meter::of_processes(deferring.chain(pids.iter().copied()));
        meter.0.push(ClockId::CLOCK_THREAD_CPUTIME_ID);
        Ok(meter)
    }

    /// The time used while `work` runs. A process that ends meanwhile counts for nothing.
    pub fn time<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(Duration, T)> {
        let read = |clock: &ClockId| clock.now().map_or(Duration::ZERO, Duration::from);
        // The last clock is this thread's, which must not count the reading of the others.
        let before: Vec<_> = self.0.iter().map(read).collect();
        let outcome = work()?;
        let clocks = self.0.iter().zip(before).rev();
        let used = clocks.map(|(clock, before)| read(clock).saturating_sub(before));
        Ok((used.sum(), outcome))
    }
}
