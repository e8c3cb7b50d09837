//! `odmrpd trace`.

use std::net::IpAddr;

use super::ask::{Socket, group, paragraph};
use super::cells::{counted, or_blank, percent, signal};
use super::{Outcome, moment};
use crate::daemon::control::Request;
use crate::daemon::report::{Finding, list};
use crate::diagnostics::culprit::Culprit;
use crate::diagnostics::topology::State;
use crate::diagnostics::trace::{Hop, Path, Trace};
use crate::history::Cause;
use crate::history::period::Second;
use crate::host::calendar;
use crate::table::table;

#[derive(clap::Args)]
pub struct Args {
    /// A multicast address
    #[arg(value_parser = group)]
    group: IpAddr,
    /// Ask about this sender only
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// Ask about this minute of the last day, such as 14:05, in place of the present
    #[arg(long, value_name = "TIME", value_parser = moment::parse)]
    at: Option<Second>,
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
        at,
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
    let request = match at.map(|at| calendar::date().saturating_sub(at).max(0)) {
        Some(ago) => Request::TraceAt {
            group,
            source,
            ago: ago.try_into().unwrap_or(u32::MAX),
        },
        None => Request::Trace { group, source },
    };
    socket.print(request, json, |trace| render(trace, at))
}

fn render(trace: Trace, at: Option<Second>) -> String {
    let mut parts = Vec::from_iter(trace.paths.iter().map(|one| path(trace.group, one, at)));
    if parts.is_empty() {
        parts.push(match at {
            None => format!(
                "No node that answered has lately seen a sender to {}.\n",
                trace.group
            ),
            Some(at) => format!(
                "No node that answered saw a sender to {} around {}.\n",
                trace.group,
                moment::full(at)
            ),
        });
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
    if !trace.without_history.is_empty() {
        end += &format!(
            " These have no history of that time: {}.",
            list(&trace.without_history, "")
        );
    }
    if trace.truncated {
        end += " Some had more to say than fits; ask about one sender with --source.";
    }
    parts.push(end + "\n");
    parts.join("\n")
}

fn path(group: IpAddr, path: &Path, at: Option<Second>) -> String {
    let headings = [
        "HOP", "NODE", "NAME", "SIGNAL", "IN", "OUT", "LOSS", "TTL", "LOST", "REPAIRED",
        "GIVEN UP", "MISSING",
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
            or_blank(hop.missing.map(percent)),
        ]
    });
    let stop = (path.hops.iter()).position(|hop| Some(&hop.node) == path.stops_at.as_ref());
    let verdict = match (stop, at) {
        (None, None) => arrival(path),
        (None, Some(_)) => "Packets arrived here.\n".into(),
        (Some(stop), None) => stoppage(&path.hops[stop], path.hops.get(stop + 1)),
        (Some(stop), Some(_)) => format!("Packets stopped at {}.\n", path.hops[stop].node),
    };
    let when = at.map_or(String::new(), |at| format!(" around {}", moment::full(at)));
    format!(
        "From {} to {group}{when}:\n{}{verdict}{}",
        path.source,
        table(headings, rows, ""),
        loss(path, at.is_some()).unwrap_or_default()
    )
}

fn loss(path: &Path, is_past: bool) -> Option<String> {
    let Culprit { share, hop, blame } = path.loses.as_ref()?;
    let (node, verb) = (
        &path.hops.get(*hop)?.node,
        if is_past { "were" } else { "are" },
    );
    Some(paragraph(&Finding {
        code: "loss".into(),
        text: format!(
            "{} of them {verb} lost, most at hop {hop}, {node}. The likely cause is {}.",
            percent(*share),
            blame.explanation()
        ),
        cure: Some(blame.cause)
            .filter(|cause| *cause != Cause::EarlierHop)
            .map(|cause| cause.cure().into()),
        source: None,
    }))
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
