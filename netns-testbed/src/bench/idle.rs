//! What a daemon costs with its default settings, two neighbours and no traffic.

use std::collections::BTreeMap;
use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Bench;
use super::cpu::Meter;
use crate::{Result, Topology};

/// Starting up is not idling.
const SETTLE: Duration = Duration::from_secs(3);

#[derive(Serialize)]
pub struct Idle {
    /// Its heap, its stacks and the other pages that it has written: what one more daemon takes.
    pub private_bytes: u64,
    /// The eBPF maps, which the kernel holds beside that.
    pub map_bytes: u64,
    /// The private memory, and the pages of code that are mapped from the page cache.
    pub resident_bytes: u64,
    /// Of one core.
    pub cpu_percent: f64,
}

pub fn measure(bench: &Bench) -> Result<Idle> {
    let mesh = bench.mesh(Topology::line(3))?;
    mesh.start_all()?;
    let pid = mesh.node(1).pid()?;
    sleep(SETTLE.min(bench.idle));
    let (cpu, elapsed) = Meter::of_processes([pid]).time(|| {
        let start = Instant::now();
        sleep(bench.idle);
        Ok(start.elapsed())
    })?;
    Ok(Idle {
        private_bytes: 1024 * mesh.node(1).memory_kib("RssAnon")?,
        resident_bytes: 1024 * mesh.node(1).memory_kib("VmRSS")?,
        map_bytes: map_bytes(pid)?,
        cpu_percent: 100.0 * cpu.div_duration_f64(elapsed),
    })
}

fn map_bytes(pid: u32) -> Result<u64> {
    let files = fs::read_dir(format!("/proc/{pid}/fdinfo"))?.flatten();
    let infos = files.filter_map(|file| fs::read_to_string(file.path()).ok());
    let maps = infos.filter_map(|info| field(&info, "map_id:").zip(field(&info, "memlock:")));
    Ok(maps.collect::<BTreeMap<_, _>>().values().sum())
}

fn field(text: &str, name: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(name))?;
    value.split_whitespace().next()?.parse().ok()
}
