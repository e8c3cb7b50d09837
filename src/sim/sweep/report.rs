//! The files that a sweep leaves: its data, its plots, and one HTML page that needs no other file.

use std::collections::BTreeSet;
use std::error::Error;
use std::path::Path;

use serde_json::json;

use super::{Metric, Study, Sweep, plain, plot};
use crate::sim::results::printable;

const STYLE: &str = include_str!("report.css");
const REPLAY: &str = include_str!("replay.html");
const SCRIPT: &str = include_str!("replay.js");

/// A file's name, and its text.
type File = (String, String);

impl Sweep {
    pub fn json(&self) -> serde_json::Result<String> {
        Ok(serde_json::to_string(self)? + "\n")
    }

    pub fn files(&self, metrics: &[Metric]) -> Result<Vec<File>, Box<dyn Error>> {
        let (mut files, mut sections) = (Vec::new(), String::new());
        let mut stems = BTreeSet::new();
        for study in &self.scenarios {
            let stem = unique_stem(&study.file, &mut stems);
            let (mut defined, mut figures) = (Vec::new(), String::new());
            for metric in metrics {
                if let Some(svg) = plot::svg(study, metric)? {
                    defined.push(metric.clone());
                    let label = escape(&metric.title);
                    figures +=
                        &format!("<figure role=\"img\" aria-label=\"{label}\">{svg}</figure>\n");
                    files.push((format!("{stem}-{}.svg", metric.name), svg));
                }
            }
            sections += &study.section(&defined, &figures, self.seeds[0]);
        }
        files.push(("report.html".to_owned(), self.page(&sections)));
        files.push(("results.csv".to_owned(), self.csv()?));
        files.push(("results.json".to_owned(), self.json()?));
        Ok(files)
    }

    fn page(&self, sections: &str) -> String {
        let title = match &self.scenarios[..] {
            [only] => escape(&only.title),
            all => format!("{} scenarios", all.len()),
        };
        let overrides: String = (self.overrides.iter())
            .map(|(key, value)| {
                format!(
                    " <code>--set {}={}</code>",
                    escape(key),
                    escape(&plain(value))
                )
            })
            .collect();
        let (method, version) = (self.method(), self.version);
        format!(
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<title>odmrpd sweep: {title}</title>
<style>{STYLE}</style>
<h1>odmrpd sweep</h1>
<p>{method} Simulated by odmrpd {version}.{overrides}</p>
{sections}<script>{SCRIPT}</script>
</html>
"#
        )
    }
}

impl Study {
    fn section(&self, metrics: &[Metric], figures: &str, seed: u64) -> String {
        let (title, file) = (escape(&self.title), escape(&self.file));
        let (table, replays) = (self.table(metrics), self.replays());
        format!(
            r#"<section>
<h2>{title}</h2>
<p><code>{file}</code></p>
<div class="scroll"><table>{table}</table></div>
<div class="plots">{figures}</div>
<h3>Replay of seed {seed}</h3>
<script type="application/json">{replays}</script>
{REPLAY}</section>
"#
        )
    }

    fn table(&self, metrics: &[Metric]) -> String {
        let mut html = String::new();
        for (index, row) in self
            .rows(metrics, |metric| &metric.title)
            .iter()
            .enumerate()
        {
            let tag = if index == 0 { "th" } else { "td" };
            html += "<tr>";
            for (column, cell) in row.iter().enumerate() {
                let class = if column < self.label_columns() {
                    "name"
                } else {
                    "number"
                };
                html += &format!("<{tag} class=\"{class}\">{}</{tag}>", escape(cell));
            }
            html += "</tr>\n";
        }
        html
    }

    /// JSON with no `<`, so that no name in it can end its script element.
    fn replays(&self) -> String {
        let replays = self.cases.iter().map(|case| {
            let name = match &self.parameter {
                Some(key) => format!("{}, {key} = {}", case.variant, case.value_text()),
                None => case.variant.clone(),
            };
            json!({ "name": name, "replay": case.replay })
        });
        json!(replays.collect::<Vec<_>>())
            .to_string()
            .replace('<', "\\u003c")
    }
}

/// Scenarios in different folders may share a name.
fn unique_stem(file: &str, taken: &mut BTreeSet<String>) -> String {
    let stem = Path::new(file)
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy();
    let (mut name, mut count) = (stem.to_string(), 1);
    while !taken.insert(name.clone()) {
        count += 1;
        name = format!("{stem}-{count}");
    }
    name
}

fn escape(text: &str) -> String {
    crate::html::escape(&printable(text))
}
