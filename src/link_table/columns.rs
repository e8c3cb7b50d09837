//! Finds where a table's links begin, and which column holds what.

use super::Fault;
use super::cells::number;
use super::sheet::Row;

// A heading is known by its first word, so `signal_dbm` and `Signal (dBm)` are alike.
const FROM: &[&str] = &["from", "source", "src", "sender", "tx"];
const TO: &[&str] = &["to", "target", "destination", "dst", "receiver", "rx"];
const DELIVERY: &[&str] = &["delivery", "pdr", "prr"];
const SIGNAL: &[&str] = &["signal", "rssi"];
// These are known by any of their words.
const LOSS: &[&str] = &["loss", "lost"];
const DEVIATION: &[&str] = &["sd", "std", "stdev", "stddev", "deviation"];
const PERCENT: &[&str] = &["percent", "percentage", "pct"];

/// More rows than this above the first link are not titles.
const MAX_TITLES: usize = 10;

pub struct Columns {
    pub from: usize,
    pub to: usize,
    /// That of the delivery, or of the loss.
    pub share: usize,
    pub is_loss: bool,
    /// A share without a `%` is a percentage all the same.
    pub is_percent: bool,
    pub signal: Option<usize>,
    pub deviation: Option<usize>,
}

impl Columns {
    /// Gives the rows of links too. Above them there may be titles, and a row of headings.
    pub fn find(rows: &[Row]) -> Result<(Self, &[Row]), Fault> {
        let first = rows.iter().position(is_link);
        let above = &rows[..first.unwrap_or(rows.len())];
        for (place, row) in above.iter().enumerate() {
            if let Some(columns) = Self::by_headings(row)? {
                return Ok((columns, &rows[place + 1..]));
            }
        }
        // A row that names a node is a link with a fault in it, and must not pass for a title.
        let is_node = |name: &str| {
            let has = |row: &Row| row.cell(0) == name || row.cell(1) == name;
            !name.is_empty() && rows[above.len()..].iter().any(has)
        };
        let is_title = |row: &&Row| !is_node(row.cell(0)) && !is_node(row.cell(1));
        let titles = above.iter().take(MAX_TITLES).take_while(is_title).count();
        let heading = above[..titles].last().map_or("", |row| row.cell(2));
        let in_order = Self {
            from: 0,
            to: 1,
            share: 2,
            is_loss: mentions(heading, LOSS),
            is_percent: is_percent(heading),
            signal: Some(3),
            deviation: Some(4),
        };
        Ok((in_order, &rows[titles..]))
    }

    /// `None` unless the row has headings for both ends.
    fn by_headings(row: &Row) -> Result<Option<Self>, Fault> {
        let find = |fits: &dyn Fn(&str) -> bool| row.cells.iter().position(|cell| fits(cell));
        let named = |names| find(&|cell| begins_with(cell, names) && !mentions(cell, DEVIATION));
        let (Some(from), Some(to)) = (named(FROM), named(TO)) else {
            return Ok(None);
        };
        let delivery = named(DELIVERY);
        let Some(share) = delivery.or(find(&|cell| mentions(cell, LOSS))) else {
            return Err(row.fault("no column has the heading `delivery` or `loss`"));
        };
        let is_signals = |cell: &str| begins_with(cell, SIGNAL) || begins_with(cell, DEVIATION);
        Ok(Some(Self {
            from,
            to,
            share,
            is_loss: delivery.is_none(),
            is_percent: is_percent(row.cell(share)),
            signal: named(SIGNAL),
            deviation: find(&|cell| is_signals(cell) && mentions(cell, DEVIATION)),
        }))
    }
}

fn is_link(row: &Row) -> bool {
    let has_ends = !row.cell(0).is_empty() && !row.cell(1).is_empty();
    has_ends && number(row.cell(2), "%").is_some()
}

fn words(heading: &str) -> impl Iterator<Item = String> {
    let words = heading.split(|c: char| !c.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(str::to_lowercase)
}

fn begins_with(heading: &str, names: &[&str]) -> bool {
    (words(heading).next()).is_some_and(|word| names.contains(&&*word))
}

fn mentions(heading: &str, names: &[&str]) -> bool {
    words(heading).any(|word| names.contains(&&*word))
}

fn is_percent(heading: &str) -> bool {
    heading.contains('%') || mentions(heading, PERCENT)
}
