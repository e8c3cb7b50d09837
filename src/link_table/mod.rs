//! A table of links: what share of each node's frames another receives, and how strongly.
//!
//! `docs/simulator.md` has the format. `netns-testbed` compiles this folder too, so that both read a
//! table alike. It must therefore use nothing else of this crate.

mod cells;
mod columns;
pub mod sheet;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use cells::Name;
use columns::Columns;
use sheet::Row;

#[derive(Debug, Clone, PartialEq)]
pub struct LinkTable {
    /// They are numbered from 0 in the order of their names.
    pub nodes: usize,
    /// Sorted by their ends. Each delivers something.
    pub links: Vec<Direction>,
}

/// One direction of one link.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Direction {
    pub from: usize,
    pub to: usize,
    /// The share of broadcast frames that arrive.
    pub delivery: f64,
    pub signal: Option<Strength>,
}

/// A signal at its receiver.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Strength {
    pub mean_dbm: f64,
    /// The standard deviation.
    pub deviation_db: f64,
}

/// Why a table is refused.
#[derive(Debug, Clone, PartialEq)]
pub struct Fault {
    /// Counted from 1.
    pub line: usize,
    pub message: String,
}

impl LinkTable {
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let rows = sheet::rows(bytes)?;
        let (columns, body) = Columns::find(&rows)?;
        let mut listed = BTreeMap::new();
        for row in body {
            let (ends, figures) = read(row, &columns).map_err(|why| row.fault(why))?;
            if let Some((line, _)) = listed.insert(ends, (row.line, figures)) {
                return Err(row.fault(format!("line {line} has this direction already")));
            }
        }
        if listed.is_empty() {
            return Err(Fault {
                line: rows.last().map_or(1, |row| row.line),
                message: "the table has no links; give each a row of `from`, `to` and `delivery`, \
                          with tabs, commas or semicolons between them"
                    .into(),
            });
        }
        let names = Vec::from_iter(BTreeSet::from_iter(listed.keys().flatten()));
        let number = |name: &Name| names.partition_point(|&other| other < name);
        let links = (listed.iter()).map(|([from, to], &(_, (delivery, signal)))| Direction {
            from: number(from),
            to: number(to),
            delivery,
            signal,
        });
        Ok(Self {
            nodes: names.len(),
            links: links.filter(|link| link.delivery > 0.0).collect(),
        })
    }
}

/// A direction's delivery and signal.
type Figures = (f64, Option<Strength>);

fn read(row: &Row, columns: &Columns) -> Result<([Name; 2], Figures), String> {
    let [from, to] = [columns.from, columns.to].map(|column| row.cell(column));
    let ends = [Name::read(from, "from")?, Name::read(to, "to")?];
    if ends[0] == ends[1] {
        return Err(format!("node {from:?} cannot have a link to itself"));
    }
    let share = cells::share(row.cell(columns.share), columns.is_percent)?;
    let delivery = if columns.is_loss { 1.0 - share } else { share };
    let optional = |column: Option<usize>| column.map_or("", |column| row.cell(column));
    let signal = cells::strength(optional(columns.signal), optional(columns.deviation))?;
    Ok((ends, (delivery, signal)))
}
