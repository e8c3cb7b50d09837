//! `odmrpd trace`.

use std::net::IpAddr;

use super::Outcome;
use super::ask::{Socket, group, paragraph};
use super::cells::{counted, or_blank, percent, signal};
use crate::daemon::control::Request;
use crate::daemon::report::{Finding, list};
use crate::diagnostics::topology::State;
use crate::diagnostics::trace::{Hop, Path, Trace};
use crate::table::table;

#[derive(clap::Args)]
pub struct Args {
    /// A multicast address
    #[arg(value_parser = group)]
    group: IpAddr,
    /// Ask about this sender only
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(
    Args {
        group,
        source,
        json,
        socket,
    }: Args,
) -> Outcome {
    if let Some(source) =
        source.filter(|one| one.is_multicast() || one.is_ipv4() != group.is_ipv4())
    {
        return Err(format!(
            "{source} cannot send to {group}; name a host's address of the same family"
        )
        .into());
    }
    socket.print(Request::Trace { group, source }, json, render)
}

fn render(trace: Trace) -> String {
    let mut parts = Vec::from_iter(trace.paths.iter().map(|one| path(trace.group, one)));
    if parts.is_empty() {
        parts.push(format!(
            "No node that answered has lately seen a sender to {}.\n",
            trace.group
        ));
    }
    // Those about one source stand with its path, and the paths say more than the two symptoms.
    let is_news = |one: &&Finding| one.source.is_none() && one.code != "no-sender";
    let own = String::from_iter(trace.why.iter().filter(is_news).map(paragraph));
    parts.extend((!own.is_empty()).then(|| format!("On this node:\n{}", indent(&own))));
    let others = trace
        .unanswered
        .iter()
        .map(|one| format!("{} ({})", one.node, one.state));
    let mut end = format!("{} answered.", counted(trace.answered, "node"));
    if !trace.unanswered.is_empty() {
        end += &format!(" These did not: {}.", list(others, ""));
    }
    if trace.truncated {
        end += " Some had more to say than fits; ask about one sender with --source.";
    }
    parts.push(end + "\n");
    parts.join("\n")
}

fn path(group: IpAddr, path: &Path) -> String {
    let headings = [
        "HOP", "NODE", "NAME", "SIGNAL", "IN", "OUT", "LOSS", "TTL", "LOST", "REPAIRED", "GIVEN UP",
    ];
    let rows = path.hops.iter().zip(0..).map(|(hop, number): (_, u32)| {
        [
            number.to_string(),
            hop.node.clone(),
            hop.name.clone().unwrap_or(format!("({})", hop.state)),
            or_blank(hop.signal_dbm.map(signal)),
            or_blank(hop.packets_in),
            or_blank(hop.packets_out),
            or_blank(hop.loss.map(percent)),
            or_blank(hop.ttl),
            or_blank(hop.lost),
            or_blank(hop.repaired),
            or_blank(hop.given_up),
        ]
    });
    let stop = (path.hops.iter()).position(|hop| Some(&hop.node) == path.stops_at.as_ref());
    let verdict = stop.map_or_else(
        || arrival(path),
        |stop| stoppage(&path.hops[stop], path.hops.get(stop + 1)),
    );
    format!(
        "From {} to {group}:\n{}{verdict}",
        path.source,
        table(headings, rows, "")
    )
}

fn arrival(path: &Path) -> String {
    let mut text = String::from("Packets arrive here.\n");
    for hop in &path.hops {
        let about_flow = hop
            .why
            .iter()
            .filter(|one| one.source.is_some() && one.code != "no-listener");
        let faults = String::from_iter(about_flow.map(paragraph));
        if !faults.is_empty() {
            text += &format!("On {}:\n{}", hop.node, indent(&faults));
        }
    }
    text
}

fn stoppage(stop: &Hop, next: Option<&Hop>) -> String {
    let why = |hop: &Hop| match (hop.state, &hop.why[..]) {
        (State::Answered, []) => format!("`odmrpd why` on {} finds no fault.\n", hop.node),
        (State::Answered, why) => {
            let faults = String::from_iter(why.iter().map(paragraph));
            format!("`odmrpd why` on {} says:\n{}", hop.node, indent(&faults))
        }
        (state, _) => format!("{} is {state}, so run `odmrpd why` there.\n", hop.node),
    };
    let mut text = format!("Packets stop at {}. {}", stop.node, why(stop));
    if let Some(next) = next.filter(|_| {
        stop.why
            .iter()
            .all(|one| one.source.is_none() && one.code != "denied")
    }) {
        text += &format!("The next node on the way is {}. {}", next.node, why(next));
    }
    text
}

fn indent(text: &str) -> String {
    text.lines().map(|line| format!("    {line}\n")).collect()
}
