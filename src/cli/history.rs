//! `odmrpd history`.

use std::net::IpAddr;
use std::path::PathBuf;

use super::ask::{Socket, group, print, write};
use super::cells::{or_blank, percent};
use super::{Outcome, history_page, moment};
use crate::daemon::control::Request;
use crate::daemon::history_file;
use crate::history::period::Second;
use crate::history::story::{Finding, Story};
use crate::history::{Record, Window};
use crate::host::calendar;
use crate::table::table;

/// The text has no more findings than this, and counts the rest.
const MOST_FINDINGS: usize = 30;

pub const FLOW_HEADINGS: [&str; 9] = [
    "GROUP",
    "SOURCE",
    "LISTENED",
    "RECEIVED",
    "FORWARDED",
    "LOST",
    "REPAIRED",
    "MISSING",
    "DROPPED",
];
pub const LINK_HEADINGS: [&str; 3] = ["NEIGHBOUR", "LOSS FROM", "LOSS TO"];

#[derive(clap::Args)]
pub struct Args {
    /// Leave out the flows of other groups than this
    #[arg(value_parser = group)]
    group: Option<IpAddr>,
    /// Tell only what came after this, such as 10m or 14:05
    #[arg(long, value_name = "TIME", value_parser = moment::parse)]
    since: Option<Second>,
    /// Tell only of this minute, such as 14:05
    #[arg(long, value_name = "TIME", value_parser = moment::parse, conflicts_with = "since")]
    at: Option<Second>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write a page that draws it as a timeline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Read this history file in place of asking the daemon
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(args: Args) -> Outcome {
    let since = Window {
        from: args.since.unwrap_or(Second::MIN),
        to: Second::MAX,
    };
    let window = args.at.map_or(since, Window::around);
    let record = match &args.file {
        Some(file) => {
            history_file::read(file).map_err(|error| format!("cannot read {file:?}: {error}"))?
        }
        None => Record::read(&args.socket.ask::<Vec<u8>>(Request::History(window))?)
            .map_err(|error| format!("cannot read the daemon's history: {error}"))?,
    };
    let story = Story::new(&record, window, args.group);
    if let Some(file) = &args.html {
        write(file, &history_page::render(&story))?;
    }
    print(&match (args.json, &args.html) {
        (true, _) => serde_json::to_string_pretty(&story)? + "\n",
        (false, Some(file)) => format!("{} It is drawn in {}.\n", summary(&story), file.display()),
        (false, None) => render(&story),
    })
}

pub fn summary(story: &Story) -> String {
    let Some(Window { from, to }) = story.covered else {
        return "The history has nothing of that time. It goes back a day at most, and covers only the \
                time in which the daemon ran."
            .into();
    };
    let mut text = format!(
        "This is the history of {} from {}.",
        story.node,
        moment::span(from, to, None)
    );
    if !story.findings.iter().any(Finding::is_trouble) {
        text += " Nothing went wrong.";
    }
    if story.truncated {
        text +=
            " At times there was more to record than fits, and what mattered least is left out.";
    }
    text
}

pub fn flow_rows(story: &Story) -> impl Iterator<Item = [String; 9]> {
    story.flows.iter().map(|flow| {
        let counts = &flow.counts;
        [
            flow.group.to_string(),
            flow.source.to_string(),
            if flow.has_listeners { "yes" } else { "no" }.into(),
            counts.received.to_string(),
            counts.forwarded.to_string(),
            counts.lost.to_string(),
            counts.repaired.to_string(),
            counts.missing.to_string(),
            counts.all_dropped().to_string(),
        ]
    })
}

pub fn link_rows(story: &Story) -> impl Iterator<Item = [String; 3]> {
    let cell = |loss: Option<f64>| or_blank(loss.map(percent));
    (story.links.iter()).map(move |link| {
        [
            link.neighbor.to_string(),
            cell(link.loss),
            cell(link.loss_to),
        ]
    })
}

fn render(story: &Story) -> String {
    let mut parts = vec![summary(story) + "\n"];
    let now = Some(calendar::date());
    let lines = story.findings.iter().take(MOST_FINDINGS);
    let mut lines = String::from_iter(
        lines.map(|one| format!("{}: {}\n", moment::span(one.from, one.to, now), one.text)),
    );
    if let Some(more @ 1..) = story.findings.len().checked_sub(MOST_FINDINGS) {
        lines += &format!(
            "There are {more} more. Name a group or a time, or use --json or --html, to see them.\n"
        );
    }
    parts.extend((!lines.is_empty()).then_some(lines));
    if story.covered.is_some() {
        parts.push(table(FLOW_HEADINGS, flow_rows(story), "No flow passed."));
        parts.push(table(
            LINK_HEADINGS,
            link_rows(story),
            "No neighbour was heard.",
        ));
    }
    parts.join("\n")
}
