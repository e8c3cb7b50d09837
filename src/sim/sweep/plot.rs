//! One metric of one scenario as SVG: a line for each variant, or a bar if no parameter varies.

use std::error::Error;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Estimate, Metric, Study};
use crate::sim::results::printable;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), Box<dyn Error>>;

const WIDTH: u32 = 520;
const TITLE_HEIGHT: u32 = 36;
const ROW_HEIGHT: u32 = 30;
const FONT: (&str, u32) = ("sans-serif", 16);
/// Room for one character of `FONT`, in pixels.
const CHARACTER: u32 = 7;
const GRID: RGBColor = RGBColor(226, 229, 233);

/// The first seven are Okabe and Ito's, which colour-blind readers can tell apart.
const COLORS: [u32; 13] = [
    0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x000000, 0x882255, 0x999933,
    0x332288, 0x888888, 0x44aa99, 0x663300,
];

fn color(variant: usize) -> RGBColor {
    let [_, red, green, blue] = COLORS[variant % COLORS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

struct Plot<'a> {
    study: &'a Study,
    metric: &'a Metric,
    variants: Vec<String>,
    /// The end of the metric's axis, which starts at zero.
    top: f64,
}

/// `None` if no case defines the metric.
pub(super) fn svg(study: &Study, metric: &Metric) -> Result<Option<String>, Box<dyn Error>> {
    let estimates = study
        .cases
        .iter()
        .filter_map(|case| case.metrics.get(&metric.name));
    let Some(highest) = estimates.map(|e| interval(e).1).reduce(f64::max) else {
        return Ok(None);
    };
    let variants = study.cases[..study.variants].iter();
    let plot = Plot {
        study,
        metric,
        variants: variants.map(|case| printable(&case.variant)).collect(),
        top: if highest > 0.0 { highest * 1.05 } else { 1.0 },
    };
    let mut svg = String::new();
    plot.draw(&mut svg)?;
    Ok(Some(svg))
}

/// No metric is negative.
fn interval(estimate: &Estimate) -> (f64, f64) {
    let half = estimate.ci95.unwrap_or(0.0);
    ((estimate.mean - half).max(0.0), estimate.mean + half)
}

fn tick(value: &f64) -> String {
    match value.abs() {
        1e6.. => format!("{}M", (value / 1e6) as f32),
        1e3.. => format!("{}k", (value / 1e3) as f32),
        _ => (*value as f32).to_string(),
    }
}

fn write(area: &Area<'_>, text: &str, at: (i32, i32), side: HPos) -> Drawn {
    let style = TextStyle::from(FONT).pos(Pos::new(side, VPos::Center));
    Ok(area.draw_text(text, &style, at)?)
}

impl Plot<'_> {
    fn draw(&self, svg: &mut String) -> Drawn {
        let rows = self.variants.len() as u32 * ROW_HEIGHT + 40;
        let height = if self.study.parameter.is_some() {
            rows.max(280)
        } else {
            rows
        };
        let root = SVGBackend::with_string(svg, (WIDTH, TITLE_HEIGHT + height)).into_drawing_area();
        root.fill(&WHITE)?;
        let (head, body) = root.split_vertically(TITLE_HEIGHT);
        let bold = (FONT.0, 18, FontStyle::Bold).into_text_style(&head);
        head.draw_text(&self.metric.title, &bold, (10, 10))?;
        match &self.study.parameter {
            Some(parameter) => {
                let (chart, legend) = body.split_horizontally(WIDTH - self.name_width() - 24);
                self.lines(&chart, &printable(parameter))?;
                self.legend(&legend)?;
            }
            None => self.bars(&body)?,
        }
        Ok(root.present()?)
    }

    fn name_width(&self) -> u32 {
        let longest = self.variants.iter().map(|name| name.chars().count()).max();
        (longest.unwrap_or(0).min(28) as u32 + 2) * CHARACTER
    }

    /// For each value of the parameter at which the variant defines the metric: its index, and that.
    fn series(&self, variant: usize) -> impl Iterator<Item = (usize, &Estimate)> {
        let cases = self
            .study
            .cases
            .iter()
            .skip(variant)
            .step_by(self.study.variants);
        (cases.enumerate()).filter_map(|(i, case)| Some((i, case.metrics.get(&self.metric.name)?)))
    }

    /// Each value's label and its place from 0 to 1: to scale for numbers, and else evenly.
    fn places(&self) -> Vec<(String, f64)> {
        let cases = self.study.cases.iter().step_by(self.study.variants);
        let labels: Vec<String> = cases.map(|case| printable(&case.value_text())).collect();
        let numbers: Option<Vec<f64>> = labels.iter().map(|label| label.parse().ok()).collect();
        let numbers = numbers.unwrap_or_else(|| (0..labels.len()).map(|i| i as f64).collect());
        let least = numbers.iter().copied().fold(f64::MAX, f64::min);
        let extent = numbers.iter().copied().fold(f64::MIN, f64::max) - least;
        let place = |number: f64| {
            if extent > 0.0 {
                (number - least) / extent
            } else {
                0.5
            }
        };
        labels
            .into_iter()
            .zip(numbers.into_iter().map(place))
            .collect()
    }

    fn lines(&self, area: &Area<'_>, parameter: &str) -> Drawn {
        let mut chart = ChartBuilder::on(area)
            .margin(8)
            .x_label_area_size(44)
            .y_label_area_size(48)
            .build_cartesian_2d(-0.1..1.1, 0.0..self.top)?;
        (chart
            .configure_mesh()
            .disable_x_mesh()
            .x_labels(0)
            .x_desc(parameter))
        .y_labels(7)
        .y_label_formatter(&tick)
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style(FONT)
        .draw()?;
        let places = self.places();
        for (label, place) in &places {
            let (x, y) = chart.backend_coord(&(*place, 0.0));
            write(area, label, (x, y + 14 - TITLE_HEIGHT as i32), HPos::Center)?;
        }
        for variant in 0..self.variants.len() {
            // A little apart, so that one variant's interval does not hide another's.
            let shift = (variant as f64 - (self.variants.len() - 1) as f64 / 2.0) * 0.012;
            let points = self.series(variant).map(|(i, e)| (places[i].1 + shift, e));
            let mut points: Vec<_> = points.collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            let ink = color(variant);
            let means = points.iter().map(|&(x, estimate)| (x, estimate.mean));
            chart.draw_series(LineSeries::new(means, ink.stroke_width(2)))?;
            chart.draw_series(points.iter().map(|&(x, estimate)| {
                let (low, high) = interval(estimate);
                ErrorBar::new_vertical(x, low, estimate.mean, high, ink.filled(), 7)
            }))?;
        }
        Ok(())
    }

    fn legend(&self, area: &Area<'_>) -> Drawn {
        for (variant, name) in self.variants.iter().enumerate() {
            let y = 16 + variant as i32 * 20;
            area.draw(&Circle::new((8, y), 5, color(variant).filled()))?;
            write(area, name, (18, y), HPos::Left)?;
        }
        Ok(())
    }

    fn bars(&self, area: &Area<'_>) -> Drawn {
        let count = self.variants.len();
        let mut chart = ChartBuilder::on(area)
            .margin_right(24)
            .x_label_area_size(32)
            .y_label_area_size(self.name_width() + 8)
            .build_cartesian_2d(0.0..self.top, 0.0..count as f64)?;
        (chart.configure_mesh().disable_y_mesh().y_labels(0))
            .x_labels(7)
            .x_label_formatter(&tick)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(FONT)
            .draw()?;
        for (variant, name) in self.variants.iter().enumerate() {
            let middle = (count - variant) as f64 - 0.5;
            let (x, y) = chart.backend_coord(&(0.0, middle));
            write(area, name, (x - 8, y - TITLE_HEIGHT as i32), HPos::Right)?;
            for (_, estimate) in self.series(variant) {
                let corners = [(0.0, middle - 0.32), (estimate.mean, middle + 0.32)];
                chart.draw_series([Rectangle::new(corners, color(variant).mix(0.8).filled())])?;
                let (low, high) = interval(estimate);
                let bar =
                    ErrorBar::new_horizontal(middle, low, estimate.mean, high, BLACK.filled(), 6);
                chart.draw_series([bar])?;
            }
        }
        Ok(())
    }
}
