//! Lays out text in columns, and numbers with their units.

/// Stands for what is unknown or empty.
pub const BLANK: &str = "-";

/// Rows under their headings, or `empty` if there are none.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    empty: &str,
) -> String {
    let rows: Vec<_> = [headings.map(String::from)]
        .into_iter()
        .chain(rows)
        .collect();
    if rows.len() == 1 {
        return format!("{empty}\n");
    }
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = (row.iter().zip(widths)).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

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
