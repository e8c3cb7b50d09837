//! A sweep as a table for a terminal.

use super::{Case, Metric, Study, Sweep};
use crate::sim::results::printable;
use crate::table;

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
        let lines = table::align(&rows, "  ", self.label_columns());
        format!("{}\n{lines}", printable(&self.title))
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
}
