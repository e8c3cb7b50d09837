//! Holds `docs/keys.md` to the code: both have the same keys, with the same defaults.
//!
//! The code's side is an example file, parsed and then serialized, which names every key with its
//! default. So a new key needs only its row on the page. A new table that exists only where a file
//! has it, as `[auth]` and `[[group]]` do, also needs a line in an example below.

mod page;

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value as Json, json};
use toml::Value as Toml;

use crate::config::{Config, Document, FileError};
use crate::protocol::Variant;
use crate::sim::Scenario;
use page::{Documented, Row};

/// Every table that is optional, with only the keys that it requires.
const DAEMON_EXAMPLE: &str = r#"
    interface = [{ name = "wlan0" }]
    group = [{ range = "239.1.1.1" }]
    broadcast = [{ port = 14550 }]
    auth = { key-files = ["mesh.key"] }
    metrics = {}
    fuzzy.rule = [{ weight = 0.5 }]
    readings.fixed.position = { latitude = 0, longitude = 0 }
    readings.fixed.neighbor."fe80::2" = {}
"#;
/// The page writes `ADDRESS` for this one.
const EXAMPLE_NEIGHBOR: &str = "fe80::2";

const SCENARIO_EXAMPLE: &str = r#"
    duration = "10s"
    mobility = {}
    flow = [{ group = "239.1.1.1", rate = 1, payload = 1 }]
    member = [{ group = "239.1.1.1", nodes = 1 }]
"#;

#[test]
fn the_page_has_each_key_of_the_daemon_with_its_default_under_every_variant() {
    let [rows, _] = page::rows();
    let named = Variant::ALL.iter().copied().map(Some);
    let variants = [None].into_iter().chain(named);
    let mut faults = variants.map(|variant| Example::daemon(variant).faults(&rows));
    // A fault that all variants share is told once.
    report(faults.find(|faults| !faults.is_empty()).unwrap_or_default());
}

#[test]
fn the_page_has_each_key_of_a_scenario_with_its_default() {
    let [_, rows] = page::rows();
    report(Example::scenario().faults(&rows));
}

#[track_caller]
fn report(faults: Vec<String>) {
    let lines: String = faults.iter().map(|fault| format!("- {fault}\n")).collect();
    assert!(
        lines.is_empty(),
        "docs/keys.md and the code disagree:\n{lines}"
    );
}

/// A small file of one kind, and the way to read it.
struct Example {
    file: Toml,
    variant: Option<Variant>,
    read: fn(&Document) -> Result<Json, FileError>,
}

impl Example {
    fn daemon(variant: Option<Variant>) -> Self {
        let choice = variant.map(|variant| format!("variant = \"{variant}\""));
        Self {
            file: toml::from_str(&(choice.unwrap_or_default() + DAEMON_EXAMPLE)).unwrap(),
            variant,
            read: |document| {
                let Config { daemon, router } = Config::parse(document)?;
                let tables = [json!(daemon), json!(router)];
                let keys = tables.iter().filter_map(Json::as_object).flatten();
                Ok(keys.map(|(key, value)| (key, value.clone())).collect())
            },
        }
    }

    fn scenario() -> Self {
        Self {
            file: toml::from_str(SCENARIO_EXAMPLE).unwrap(),
            variant: None,
            read: |document| {
                let mut keys = json!(document.parse::<Scenario>()?);
                // The router's other keys are listed with the daemon's.
                keys["router"] = json!({ "variant": keys["router"]["variant"] });
                Ok(keys)
            },
        }
    }

    fn faults(&self, rows: &[Row]) -> Vec<String> {
        let defaults = self.parse(&self.file).expect("the example is valid");
        let mut listed = BTreeSet::new();
        let mut faults = Vec::new();
        for row in rows {
            if !listed.insert(row.key.as_str()) {
                faults.push(format!("`{}` has two rows", row.key));
            } else if let Err(fault) = self.check(row, &defaults) {
                let under = self.variant.map(|variant| format!(" under {variant}"));
                faults.push(format!(
                    "`{}`{}: {fault}",
                    row.key,
                    under.unwrap_or_default()
                ));
            }
        }
        for (key, default) in unlisted("", &defaults, &listed) {
            let row = format!("| `{key}` | {} | What it means. |", cell(default));
            faults.push(format!("`{key}` has no row; add\n  {row}"));
        }
        faults
    }

    fn check(&self, row: &Row, defaults: &Json) -> Result<(), String> {
        let path: Vec<&str> = (row.key.split('.'))
            .map(|part| {
                if part == "ADDRESS" {
                    EXAMPLE_NEIGHBOR
                } else {
                    part
                }
            })
            .collect();
        let default = find(defaults, &path).ok_or(
            "the code has no such key; remove the row, or if its table is optional, \
             add the table to the example in src/key_reference/mod.rs",
        )?;
        if row.key == "variant" && self.variant.is_some() {
            return Ok(());
        }
        let without = self.parse(&with(&self.file, &path, None));
        let agrees = match (row.default(self.variant), &without) {
            (Documented::Required, _) => without.is_err(),
            (_, Err(_)) => return Err("a file cannot leave it out, so write `required`".into()),
            (Documented::Unset, Ok(_)) => default.is_null(),
            // Both values pass through the code's own types, so "0.5s" is the same as "500ms".
            (Documented::Value(value), Ok(without)) => {
                let given = self.parse(&with(&self.file, &path, Some(value)));
                let given = given.map_err(|why| format!("the page's default is refused: {why}"))?;
                find(&given, &path) == find(without, &path)
            }
        };
        let fault = || format!("the default in the code is {}", cell(default));
        agrees.then_some(()).ok_or_else(fault)
    }

    fn parse(&self, file: &Toml) -> Result<Json, String> {
        let document = Document::new(Path::new("example"), toml::to_string(file).unwrap());
        (self.read)(&document).map_err(|error| error.message)
    }
}

/// The keys under `table` that have no row, with their defaults.
fn unlisted<'a>(table: &str, value: &'a Json, listed: &BTreeSet<&str>) -> Vec<(String, &'a Json)> {
    if listed.contains(table) {
        return Vec::new();
    }
    let Some(keys) = first_table(value).as_object() else {
        return vec![(table.to_owned(), value)];
    };
    let inner = |(name, value): (&String, &'a Json)| {
        let key = format!("{table}.{}", name.replace(EXAMPLE_NEIGHBOR, "ADDRESS"));
        unlisted(key.trim_start_matches('.'), value, listed)
    };
    keys.iter().flat_map(inner).collect()
}

/// A list of tables stands for its first.
fn first_table(value: &Json) -> &Json {
    value.get(0).filter(|v| v.is_object()).unwrap_or(value)
}

fn find<'a>(root: &'a Json, path: &[&str]) -> Option<&'a Json> {
    (path.iter()).try_fold(root, |value, part| first_table(value).get(part))
}

/// A copy of `place` in which the key at `path` has `value`, or is left out.
fn with(place: &Toml, path: &[&str], value: Option<&Toml>) -> Toml {
    if let Some(first) = place.get(0) {
        return vec![with(first, path, value)].into();
    }
    let mut table = place.as_table().cloned().unwrap_or_default();
    let (&name, rest) = path.split_first().expect("a key has a name");
    let old = table.remove(name).unwrap_or(toml::Table::new().into());
    let new = match rest {
        [] => value.cloned(),
        _ => Some(with(&old, rest, value)),
    };
    table.extend(new.map(|new| (name.to_owned(), new)));
    table.into()
}

/// A default as the page would write it.
fn cell(default: &Json) -> String {
    Toml::try_from(default).map_or("unset".to_owned(), |value| format!("`{value}`"))
}
