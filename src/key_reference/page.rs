//! Reads the tables of `docs/keys.md`.

use crate::protocol::Variant;

/// Read as the test runs, so that an edit of the page needs no new build.
const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/keys.md");
const SCENARIO_HEADING: &str = "\n## Scenario keys\n";
const TABLE_HEADING: &str = "| key | default | meaning |";

#[derive(Debug, Clone, PartialEq)]
pub enum Documented {
    /// A file that has the key's table must give the key.
    Required,
    Unset,
    Value(toml::Value),
}

pub struct Row {
    /// Dotted, as in `limits.flows`.
    pub key: String,
    usual: Documented,
    exceptions: Vec<(Variant, Documented)>,
}

impl Row {
    /// The default when `variant` is named, or else when none is.
    pub fn default(&self, variant: Option<Variant>) -> &Documented {
        let variant = variant.unwrap_or_default();
        let exception = self.exceptions.iter().find(|(named, _)| *named == variant);
        exception.map_or(&self.usual, |(_, default)| default)
    }
}

/// The rows for the daemon's file, and those for a scenario.
pub fn rows() -> [Vec<Row>; 2] {
    let page = std::fs::read_to_string(PAGE).expect(PAGE);
    let (daemon, scenario) = page.split_once(SCENARIO_HEADING).expect(SCENARIO_HEADING);
    [daemon, scenario].map(|part| {
        let tables = part.split(TABLE_HEADING).skip(1);
        // What follows a heading is the end of its own line, and then a line of dashes.
        let lines = tables.flat_map(|table| table.lines().skip(2).take_while(|l| !l.is_empty()));
        let read = |line| {
            row(line).unwrap_or_else(|| {
                panic!(
                    "docs/keys.md: cannot read this row:\n{line}\nWrite it in one of these ways:\n\
                     | `table.key` | `\"3s\"` | What it means. |\n\
                     | `table.key` | unset; `8` for adaptive; `4` for qos, lm | What it means. |\n\
                     | `table.key` | required | What it means. |"
                )
            })
        };
        lines.map(read).collect()
    })
}

fn row(line: &str) -> Option<Row> {
    let cells: Vec<&str> = line.split('|').map(str::trim).collect();
    let ["", key, defaults, meaning, ""] = cells[..] else {
        return None;
    };
    let mut clauses = defaults.split("; ");
    let usual = documented(clauses.next()?)?;
    let mut exceptions = Vec::new();
    for clause in clauses {
        let (default, variants) = clause.rsplit_once(" for ")?;
        for variant in variants.split(", ") {
            exceptions.push((variant.parse().ok()?, documented(default)?));
        }
    }
    let key = code(key)?.to_owned();
    (!meaning.is_empty()).then_some(Row {
        key,
        usual,
        exceptions,
    })
}

fn documented(text: &str) -> Option<Documented> {
    match text {
        "required" => Some(Documented::Required),
        "unset" => Some(Documented::Unset),
        _ => code(text)?.parse().ok().map(Documented::Value),
    }
}

fn code(text: &str) -> Option<&str> {
    text.strip_prefix('`')?.strip_suffix('`')
}
