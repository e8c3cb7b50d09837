//! The text of a table's cells: numbers with their units, and blanks.

/// Stands for what is unknown or empty.
pub const BLANK: &str = "-";

pub fn or_blank<T: ToString>(value: Option<T>) -> String {
    value.map_or(BLANK.into(), |value| value.to_string())
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

pub fn bit_rate(bits: f64) -> String {
    match bits {
        ..1e3 => format!("{bits:.0} b/s"),
        ..1e6 => format!("{:.1} kb/s", bits / 1e3),
        _ => format!("{:.1} Mb/s", bits / 1e6),
    }
}

pub fn span(seconds: f64) -> String {
    match seconds {
        ..60.0 => format!("{seconds:.1}s"),
        _ => humantime::format_duration(std::time::Duration::from_secs(seconds as u64)).to_string(),
    }
}

pub fn signal(dbm: i8) -> String {
    format!("{dbm} dBm")
}

/// As in "1 node" and "2 nodes".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
