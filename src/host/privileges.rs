//! Checks the process's capabilities up front, so that a lack has one clear message.

use std::fs;

const CAP_SYS_ADMIN: u32 = 21;

/// Each with its number, and whether `CAP_SYS_ADMIN` includes it.
const NEEDED: [(&str, u32, bool); 5] = [
    ("CAP_NET_ADMIN", 12, false),
    ("CAP_NET_RAW", 13, false),
    ("CAP_NET_BIND_SERVICE", 10, false),
    ("CAP_BPF", 39, true),
    ("CAP_PERFMON", 38, true),
];

/// The capabilities that the daemon needs and lacks. Empty if that cannot be told.
pub fn missing() -> Vec<&'static str> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    let has = |number: u32| held.is_none_or(|held| held >> number & 1 == 1);
    let lacking = (NEEDED.iter())
        .filter(|&&(_, number, implied)| !(has(number) || implied && has(CAP_SYS_ADMIN)));
    lacking.map(|&(name, ..)| name).collect()
}
