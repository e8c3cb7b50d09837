//! Where work runs, and how much processor time it takes.

use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

use crate::error::Context;
use crate::{Error, Result};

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

/// How long the core has slept since boot. Interrupts do not count as sleep.
pub fn idle_time(core: usize) -> Result<Duration> {
    let list = fs::read_to_string("/proc/timer_list").context("read /proc/timer_list")?;
    let lack = "this kernel does not time a core's sleep: it needs CONFIG_NO_HZ_IDLE";
    sleep_times(&list, core).ok_or_else(|| Error::Unsupported(lack.into()))
}

fn sleep_times(timer_list: &str, core: usize) -> Option<Duration> {
    let (_, section) = timer_list.split_once(&format!("\ncpu: {core}\n"))?;
    let nanos = |name| {
        let (_, rest) = section.split_once(name)?;
        rest.split_whitespace().find(|&w| w != ":")?.parse().ok()
    };
    let [idle, waiting]: [Option<u64>; 2] = [".idle_sleeptime", ".iowait_sleeptime"].map(nanos);
    Some(Duration::from_nanos(idle? + waiting?)).filter(|time| !time.is_zero())
}

/// Adds up processor time. A thread is charged for the soft interrupts that run on its way.
pub struct Meter {
    clocks: Vec<ClockId>,
    /// All the time that this core is awake counts too.
    core: Option<usize>,
}

impl Meter {
    pub fn of_processes(pids: impl IntoIterator<Item = u32>) -> Meter {
        let clock = |pid| clock_getcpuclockid(Pid::from_raw(pid as i32)).ok();
        let clocks = pids.into_iter().filter_map(clock).collect();
        Meter { clocks, core: None }
    }

    /// The core that the calling thread keeps to, and these processes, which keep to another. A paced
    /// packet leaves in a timer's interrupt on an idle core, for which no thread is charged.
    pub fn of_core(core: usize, pids: &[u32]) -> Meter {
        Meter {
            core: Some(core),
            ..Meter::of_processes(pids.iter().copied())
        }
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
        meter.clocks.push(ClockId::CLOCK_THREAD_CPUTIME_ID);
        Ok(meter)
    }

    /// The time used while `work` runs. A process that ends meanwhile counts for nothing.
    pub fn time<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(Duration, T)> {
        let read = |clock: &ClockId| clock.now().map_or(Duration::ZERO, Duration::from);
        // The last clock is this thread's, which must not count the reading of the others.
        let before: Vec<_> = self.clocks.iter().map(read).collect();
        let (awake, outcome) = match self.core {
            Some(core) => time_awake(core, work)?,
            None => (Duration::ZERO, work()?),
        };
        let clocks = self.clocks.iter().zip(before).rev();
        let used = clocks.map(|(clock, before)| read(clock).saturating_sub(before));
        Ok((awake + used.sum(), outcome))
    }
}

/// Call it on `core`, which then cannot sleep while its idle time is being read.
fn time_awake<T>(core: usize, work: impl FnOnce() -> Result<T>) -> Result<(Duration, T)> {
    let (idle_before, start) = (idle_time(core)?, Instant::now());
    let outcome = work()?;
    let elapsed = start.elapsed();
    let slept = idle_time(core)?.saturating_sub(idle_before);
    Ok((elapsed.saturating_sub(slept), outcome))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_s_sleep_is_its_idle_time_and_its_wait_for_disks() {
        let list = "now at 9 nsecs\n\ncpu: 0\n  .idle_sleeptime : 0 nsecs\n  .iowait_sleeptime: 0 nsecs\n\
                    \ncpu: 1\n  .idle_sleeptime : 70 nsecs\n  .iowait_sleeptime: 5 nsecs\n";
        let found = [0, 1, 2].map(|core| sleep_times(list, core));
        assert_eq!(found, [None, Some(Duration::from_nanos(75)), None]);
    }
}
