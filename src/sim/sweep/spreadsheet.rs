//! A sweep as CSV (RFC 4180) that is safe to open in a spreadsheet.

use std::error::Error;

use csv::{Terminator, WriterBuilder};

use super::{Metric, Sweep};
use crate::sim::results::printable;

/// The writer cannot be told to quote one field, but quotes any that holds a line feed. No
/// printable text does, so one marks a field that is to be quoted, and is taken out afterwards.
const QUOTE_MARKER: char = '\n';

impl Sweep {
    /// A row for each case, with the mean and the half interval of every metric.
    pub(super) fn csv(&self) -> Result<String, Box<dyn Error>> {
        let metrics = Metric::all();
        let mut writer = WriterBuilder::new()
            .terminator(Terminator::CRLF)
            .from_writer(Vec::new());
        let labels = ["scenario", "parameter", "value", "variant", "seeds"].map(String::from);
        let figures = (metrics.iter()).flat_map(|m| [m.name.clone(), format!("{}_ci95", m.name)]);
        writer.write_record(labels.into_iter().chain(figures))?;

        for study in &self.scenarios {
            for case in &study.cases {
                let parameter = study.parameter.as_deref().unwrap_or_default();
                let labels = [&study.title, parameter, &case.value_text(), &case.variant];
                let mut row = Vec::from(labels.map(text_cell));
                row.push(case.runs.len().to_string());
                for estimate in metrics.iter().map(|m| case.metrics.get(&m.name)) {
                    let figures = [estimate.map(|e| e.mean), estimate.and_then(|e| e.ci95)];
                    row.extend(figures.map(|n| n.map(|n| n.to_string()).unwrap_or_default()));
                }
                writer.write_record(row)?;
            }
        }
        let text = String::from_utf8(writer.into_inner()?)?;
        Ok(text.replace(&format!("\"{QUOTE_MARKER}"), "\""))
    }
}

/// A leading apostrophe keeps a spreadsheet from running the text as a formula. Quotes keep one that
/// is set to split at semicolons from starting a new cell, and so a formula, within it.
fn text_cell(text: &str) -> String {
    let text = printable(text);
    let is_number = text.parse().is_ok_and(f64::is_finite);
    if !is_number && text.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("{QUOTE_MARKER}'{text}")
    } else if text.contains(';') {
        format!("{QUOTE_MARKER}{text}")
    } else {
        text
    }
}
