//! The page of `odmrpd history --html`: a row for the node, for each flow and for each link, along one axis of
//! time. It has no script.

use super::history::{FLOW_HEADINGS, LINK_HEADINGS, flow_rows, link_rows, summary};
use super::moment;
use crate::history::period::{Period, Second};
use crate::history::story::{Finding, Story};
use crate::history::{NOTICEABLE, Window};
use crate::html::{escape, head, table};
use crate::protocol::{Flow, percent};

// In the drawing's pixels.
const LABELS: f64 = 330.0;
const WIDTH: f64 = 850.0;
const MARGIN: f64 = 40.0;
const ROW: f64 = 22.0;
const BAR: f64 = 16.0;
const THINNEST_MARK: f64 = 3.0;
/// For flows, and as many for links. The tables have the rest.
const MAX_ROWS: usize = 60;
/// The axis has up to so many marks, at the least of these seconds apart that allows.
const MAX_TICKS: Second = 8;
const TICKS: [Second; 8] = [10, 30, 60, 300, 900, 3600, 4 * 3600, 86_400];
/// Losses from these shares on are drawn as poor, and as bad.
const FLOW_GRADES: [f64; 2] = [NOTICEABLE, 0.2];
const LINK_GRADES: [f64; 2] = [0.2, 0.5];

pub fn render(story: &Story) -> String {
    let findings = story
        .findings
        .iter()
        .map(|one| [moment::span(one.from, one.to, None), one.text.clone()]);
    format!(
        r#"{head}
<p>{summary}</p>
{drawing}
<p>Green is well, amber is poor and red is bad. Grey is a flow with no listener here. A dark mark is one of the findings below. Point at any of them for its figures.</p>
<h2>What happened, worst first</h2>
{findings}
<h2>Flows</h2>
{flows}
<h2>Links</h2>
{links}
</html>
"#,
        head = head(
            &format!("The history of {}", story.node),
            include_str!("history_page.css")
        ),
        summary = escape(&summary(story)),
        drawing = story
            .covered
            .map_or(String::new(), |window| drawing(story, window)),
        findings = table(["WHEN", "WHAT"], findings),
        flows = table(FLOW_HEADINGS, flow_rows(story)),
        links = table(LINK_HEADINGS, link_rows(story)),
    )
}

fn grade(share: f64, [poor, bad]: [f64; 2]) -> &'static str {
    match share {
        _ if share >= bad => "bad",
        _ if share >= poor => "poor",
        _ => "well",
    }
}

struct Timeline<'a> {
    story: &'a Story,
    window: Window,
    rows: Vec<String>,
}

impl Timeline<'_> {
    fn x(&self, second: Second) -> f64 {
        let [from, to] = [self.window.from as f64, self.window.to as f64];
        LABELS + WIDTH * ((second as f64 - from) / (to - from).max(1.0)).clamp(0.0, 1.0)
    }

    fn bar(&self, class: &str, [from, to]: [Second; 2], least_width: f64, tip: &str) -> String {
        let (x, width) = (self.x(from), (self.x(to) - self.x(from)).max(least_width));
        let (when, tip) = (moment::span(from, to, Some(from)), escape(tip));
        // A mark lies along the foot of its row.
        let (y, height) = if class == "mark" {
            (BAR - 3.0, 6.0)
        } else {
            (0.0, BAR)
        };
        format!(
            r#"<rect class="{class}" x="{x:.1}" y="{y}" width="{width:.1}" height="{height}"><title>{when}: {tip}</title></rect>"#
        )
    }

    /// `cell` gives the class and the words for one period.
    fn row(
        &mut self,
        label: &str,
        cell: impl Fn(&Period) -> Option<(&'static str, String)>,
        is_marked: impl Fn(&Finding) -> bool,
    ) {
        let cells = self.story.periods.iter().filter_map(|period| {
            let (class, tip) = cell(period)?;
            Some(self.bar(class, [period.from, period.to], 0.5, &tip))
        });
        let marked = self
            .story
            .findings
            .iter()
            .filter(|one| !one.is_summary && is_marked(one));
        let marks =
            marked.map(|one| self.bar("mark", [one.from, one.to], THINNEST_MARK, &one.text));
        let (top, bars) = (
            ROW * (self.rows.len() + 1) as f64,
            String::from_iter(cells.chain(marks)),
        );
        let (end, base, label) = (LABELS - 8.0, BAR - 4.0, escape(label));
        (self.rows).push(format!(r#"<g class="row" transform="translate(0 {top})"><text x="{end}" y="{base}">{label}</text>{bars}</g>"#));
    }

    fn axis(&self) -> String {
        let Window { from, to } = self.window;
        let length = to.saturating_sub(from);
        let step = TICKS.into_iter().find(|step| length / step < MAX_TICKS);
        let step = step.unwrap_or(length / MAX_TICKS);
        let ticks =
            (1..=MAX_TICKS).map(|nth| (from / step).saturating_add(nth).saturating_mul(step));
        let bottom = ROW * (self.rows.len() + 1) as f64;
        let ticks = ticks.filter(|tick| *tick <= to).map(|tick| {
            let (x, time) = (self.x(tick), moment::time_of_day(tick));
            format!(r#"<g class="tick"><text x="{x:.1}" y="13">{time}</text><line x1="{x:.1}" x2="{x:.1}" y1="17" y2="{bottom}"/></g>"#)
        });
        ticks.collect()
    }
}

fn channel_cell(period: &Period) -> Option<(&'static str, String)> {
    let class = if period.overloaded_s > 0 {
        "bad"
    } else {
        "well"
    };
    Some((
        class,
        format!(
            "the channel was in use for up to {}% of the time",
            period.busy_percent
        ),
    ))
}

fn flow_cell(period: &Period, flow: Flow) -> Option<(&'static str, String)> {
    let part = period.flows.get(&flow)?;
    let (counts, dropped) = (&part.counts, part.counts.all_dropped());
    let class = match dropped as f64 / counts.received.max(1) as f64 {
        share if part.has_listeners => grade(share + counts.missing_share(), FLOW_GRADES),
        share if dropped > 0 || part.enters_here => grade(share, FLOW_GRADES),
        _ => "passing",
    };
    let (received, repaired, missing) = (counts.received, counts.repaired, counts.missing);
    Some((
        class,
        format!("{received} received, {repaired} repaired, {missing} missing, {dropped} dropped"),
    ))
}

fn drawing(story: &Story, window: Window) -> String {
    let rows = Vec::new();
    let mut timeline = Timeline {
        story,
        window,
        rows,
    };
    timeline.row("this node and its channel", channel_cell, |one| {
        one.group.is_none() && one.neighbor.is_none()
    });
    let is_of = |flow: Flow, one: &Finding| {
        (one.group, one.source) == (Some(flow.group), Some(flow.source))
    };
    let mut flows = Vec::from_iter(story.flows.iter().map(|one| Flow {
        group: one.group,
        source: one.source,
    }));
    let worst = |flow| {
        story
            .findings
            .iter()
            .position(|one| one.is_trouble() && is_of(flow, one))
    };
    flows.sort_by_cached_key(|flow| worst(*flow).unwrap_or(usize::MAX));
    for flow in flows.into_iter().take(MAX_ROWS) {
        let label = format!("{} to {}", flow.source, flow.group);
        timeline.row(
            &label,
            |period| flow_cell(period, flow),
            |one| is_of(flow, one),
        );
    }
    for neighbor in story.links.iter().take(MAX_ROWS).map(|link| link.neighbor) {
        let cell = |period: &Period| {
            Some(
                match period
                    .links
                    .get(&neighbor)?
                    .loss
                    .percent()
                    .map(|loss| f64::from(loss) / 100.0)
                {
                    Some(loss) => (
                        grade(loss, LINK_GRADES),
                        format!("it lost {}% of its frames", percent(loss)),
                    ),
                    None => ("passing", "its loss is unknown".into()),
                },
            )
        };
        timeline.row(&format!("link from {neighbor}"), cell, |one| {
            one.group.is_none() && one.neighbor == Some(neighbor)
        });
    }
    format!(
        "<svg role=\"img\" aria-label=\"The timeline\" viewBox=\"0 0 {} {}\">\n{}\n{}\n</svg>",
        LABELS + WIDTH + MARGIN,
        ROW * (timeline.rows.len() + 1) as f64,
        timeline.axis(),
        timeline.rows.join("\n"),
    )
}
