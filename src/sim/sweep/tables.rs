//! A sweep as a table for a terminal, and as CSV.

use super::{Case, Metric, Study, Sweep};
use crate::sim::results::printable;

impl Study {
    /// How many columns come before the metrics.
    pub(super) fn label_columns(&self) -> usize {
        1 + usize::from(self.parameter.is_some())
    }

    /// A heading, then a row for each case.
    pub(super) fn rows(
        &self,
        metrics: &[Metric],
        heading: fn(&Metric) -> &String,
    ) -> Vec<Vec<String>> {
        let labels = self.parameter.iter().cloned().chain(["variant".to_owned()]);
        let head = labels.chain(metrics.iter().map(|m| heading(m).clone()));
        let row = |case: &Case| {
            let value = self.parameter.as_ref().map(|_| case.value_text());
            let labels = value.into_iter().chain([case.variant.clone()]);
            labels
                .chain(metrics.iter().map(|m| case.figure(m)))
                .collect()
        };
        std::iter::once(head.collect())
            .chain(self.cases.iter().map(row))
            .collect()
    }

    fn text(&self, metrics: &[Metric]) -> String {
        let mut rows = self.rows(metrics, |metric| &metric.name);
        rows.iter_mut()
            .flatten()
            .for_each(|cell| *cell = printable(cell));
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<usize> = (0..rows[0].len()).filter_map(width).collect();
        let mut text = format!("{}\n", printable(&self.title));
        for row in &rows {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                text += &if column < self.label_columns() {
                    format!("  {cell:<width$}")
                } else {
                    format!("  {cell:>width$}")
                };
            }
            text.push('\n');
        }
        text
    }
}

impl Case {
    /// Says so when only some of the runs define the figure.
    fn figure(&self, metric: &Metric) -> String {
        match self.metrics.get(&metric.name) {
            Some(estimate) if estimate.n < self.runs.len() => {
                format!("{estimate} (n={})", estimate.n)
            }
            Some(estimate) => estimate.to_string(),
            None => "-".to_owned(),
        }
    }
}

impl Sweep {
    pub(super) fn method(&self) -> String {
        match self.seeds[..] {
            [first, .., last] => format!(
                "Means of {} seeds ({first} to {last}), with 95% confidence intervals.",
                self.seeds.len()
            ),
            _ => "One seed, so no confidence intervals.".to_owned(),
        }
    }

    pub fn text(&self, metrics: &[Metric]) -> String {
        let tables: Vec<String> = self.scenarios.iter().map(|s| s.text(metrics)).collect();
        format!("{}\n{}\n", tables.join("\n"), self.method())
    }

    /// A row for each case, with the mean and the half interval of every metric (RFC 4180).
    pub fn csv(&self) -> String {
        let metrics = Metric::all();
        let mut csv = "scenario,parameter,value,variant,seeds".to_owned();
        csv.extend(metrics.iter().map(|m| format!(",{0},{0}_ci95", m.name)));
        csv += "\r\n";
        let number = |n: Option<f64>| n.map(|n| n.to_string()).unwrap_or_default();
        for study in &self.scenarios {
            for case in &study.cases {
                let parameter = study.parameter.as_deref().unwrap_or_default();
                let labels = [&study.title, parameter, &case.value_text(), &case.variant];
                csv += &format!("{},{}", labels.map(csv_text).join(","), case.runs.len());
                for estimate in metrics.iter().map(|m| case.metrics.get(&m.name)) {
                    let (mean, half) = (estimate.map(|e| e.mean), estimate.and_then(|e| e.ci95));
                    csv += &format!(",{},{}", number(mean), number(half));
                }
                csv += "\r\n";
            }
        }
        csv
    }
}

/// A leading apostrophe keeps a spreadsheet from running the text as a formula.
fn csv_text(text: &str) -> String {
    let text = printable(text);
    let is_number = text.parse().is_ok_and(f64::is_finite);
    let is_formula = !is_number && text.trim_start().starts_with(['=', '+', '-', '@']);
    let guard = if is_formula { "'" } else { "" };
    if is_formula || text.contains([',', ';', '"']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}
