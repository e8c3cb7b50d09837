//! The date, the time since the machine started, and the local time of day.

use std::fs;
use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};

/// Seconds since 1970.
pub fn date() -> i64 {
    since_1970().as_secs() as i64
}

fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The seconds since the machine started, its sleep included, and the date at which it did.
pub fn uptime() -> (i64, i64) {
    let uptime: Duration =
        (clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has this clock")).into();
    let began = since_1970().as_secs_f64() - uptime.as_secs_f64();
    (uptime.as_secs() as i64, began.round() as i64)
}

/// It differs each time that the machine starts. Where the kernel does not tell, it differs each time.
pub fn boot_id() -> u64 {
    let text = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let digits = String::from_iter(text.chars().filter(char::is_ascii_hexdigit).take(16));
    u64::from_str_radix(&digits, 16).unwrap_or_else(|_| rand::random())
}

/// In the machine's time zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LocalTime {
    /// The year, the month and the day.
    pub day: [i32; 3],
    /// The hour, the minute and the second.
    pub time: [i32; 3],
}

impl LocalTime {
    pub fn of(date: i64) -> Self {
        // SAFETY: `tm` is plain data, for which zeros are valid, and the call only fills it in.
        let tm = unsafe {
            let mut tm: libc::tm = std::mem::zeroed();
            libc::localtime_r(&(date as _), &mut tm);
            tm
        };
        Self {
            day: [tm.tm_year.saturating_add(1900), tm.tm_mon + 1, tm.tm_mday],
            time: [tm.tm_hour, tm.tm_min, tm.tm_sec],
        }
    }

    /// Seconds since 1970. A field that is out of its range is carried over into the next.
    pub fn date(self) -> i64 {
        // SAFETY: as above. The call reads the fields that are set here, and tidies them.
        unsafe {
            let mut tm: libc::tm = std::mem::zeroed();
            let [year, month, day] = self.day;
            [tm.tm_year, tm.tm_mon, tm.tm_mday] = [year - 1900, month - 1, day];
            [tm.tm_hour, tm.tm_min, tm.tm_sec] = self.time;
            tm.tm_isdst = -1;
            libc::mktime(&mut tm) as _
        }
    }
}
