//! Reads single cells. A message quotes the cell, with its control characters escaped.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::Strength;

const SIGNAL_DBM: RangeInclusive<f64> = -127.0..=0.0;
const DEVIATION_DB: RangeInclusive<f64> = 0.0..=30.0;
/// What people and spreadsheets write for a value that they do not have.
const BLANKS: [&str; 5] = ["", "-", "na", "n/a", "#n/a"];

/// What a table calls a node. Numbers and addresses sort by their values.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Number(u64),
    Address(IpAddr),
    Word(String),
}

impl Name {
    pub fn read(cell: &str, column: &str) -> Result<Self, String> {
        if cell.is_empty() {
            return Err(format!(
                "the row has no node under `{column}`; it needs `from`, `to` and `delivery`, \
                 with tabs, commas or semicolons between them"
            ));
        }
        let value = (cell.parse().ok().map(Self::Number)).or(cell.parse().ok().map(Self::Address));
        Ok(value.unwrap_or_else(|| Self::Word(cell.to_owned())))
    }
}

/// It may have a decimal comma, a typographic minus, and `unit` after it.
pub fn number(cell: &str, unit: &str) -> Option<f64> {
    let cell = cell.to_lowercase().replace(',', ".").replace('−', "-");
    let digits = cell.strip_suffix(unit).unwrap_or(&cell).trim_end();
    digits.parse().ok().filter(|value: &f64| value.is_finite())
}

/// From 0 to 1.
pub fn share(cell: &str, is_percent: bool) -> Result<f64, String> {
    let is_percent = is_percent || cell.ends_with('%');
    let share = number(cell, "%").map(|value| if is_percent { value / 100.0 } else { value });
    let share = share.filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| match is_percent {
        true => format!("{cell:?} is not a percentage from 0 to 100"),
        false => format!(
            "{cell:?} is not a share from 0 to 1; a percentage needs a % after it, or in its heading"
        ),
    })
}

pub fn strength(mean: &str, deviation: &str) -> Result<Option<Strength>, String> {
    let mean = decibels(mean, "dbm", SIGNAL_DBM, "a signal in dBm")?;
    let deviation = decibels(deviation, "db", DEVIATION_DB, "a standard deviation in dB")?;
    if mean.is_none() && deviation.is_some_and(|deviation| deviation > 0.0) {
        return Err("the row has a signal's standard deviation, and no signal".into());
    }
    Ok(mean.map(|mean_dbm| Strength {
        mean_dbm,
        deviation_db: deviation.unwrap_or(0.0),
    }))
}

fn decibels(
    cell: &str,
    unit: &str,
    bounds: RangeInclusive<f64>,
    what: &str,
) -> Result<Option<f64>, String> {
    if BLANKS.iter().any(|blank| cell.eq_ignore_ascii_case(blank)) {
        return Ok(None);
    }
    let value = number(cell, unit).filter(|value| bounds.contains(value));
    let (least, most) = bounds.into_inner();
    let refusal = || format!("{cell:?} is not {what}, from {least} to {most}");
    value.map(Some).ok_or_else(refusal)
}
