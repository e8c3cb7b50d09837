//! `odmrpd map`.

use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;

use super::ask::{Socket, group, print};
use super::cells::{BLANK, counted, or_blank, percent, signal};
use super::{Outcome, map_page};
use crate::daemon::control::Request;
use crate::daemon::report::list;
use crate::diagnostics::map::{Link, Map, Node, Role};
use crate::diagnostics::topology::State;
use crate::table::table;

pub const NODE_HEADINGS: [&str; 8] = [
    "NODE",
    "NAME",
    "ROLE",
    "VERSION",
    "BATTERY",
    "LISTENS TO",
    "RELAYS",
    "NOTES",
];
pub const LINK_HEADINGS: [&str; 5] = ["LINK", "TO", "SIGNAL", "LOSS", "NOTES"];

#[derive(clap::Args)]
pub struct Args {
    /// Print a NetJSON NetworkGraph
    #[arg(long)]
    json: bool,
    /// Write a page that draws the mesh
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// The group whose relays the page marks at first
    #[arg(long, value_parser = group, requires = "html")]
    group: Option<IpAddr>,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(
    Args {
        json,
        html,
        group,
        socket,
    }: Args,
) -> Outcome {
    let map: Map = socket.ask(Request::Map)?;
    if let Some(file) = &html {
        let written = fs::write(file, map_page::render(&map, group));
        written.map_err(|error| format!("cannot write {file:?}: {error}"))?;
    }
    print(&match (json, html) {
        (true, _) => serde_json::to_string_pretty(&map)? + "\n",
        (false, Some(file)) => format!("{} They are drawn in {}.\n", summary(&map), file.display()),
        (false, None) => [
            table(
                NODE_HEADINGS,
                map.nodes.iter().map(|node| node_row(&map, node)),
                "",
            ),
            table(
                LINK_HEADINGS,
                map.links.iter().map(link_row),
                "There are no links.",
            ),
            summary(&map) + "\n",
        ]
        .join("\n"),
    })
}

pub fn summary(map: &Map) -> String {
    let (nodes, links) = (
        counted(map.nodes.len(), "node"),
        counted(map.links.len(), "link"),
    );
    let answered = map
        .nodes
        .iter()
        .filter(|node| node.properties.state == State::Answered);
    format!(
        "The mesh has {nodes} and {links}, and {} of the nodes answered.",
        answered.count()
    )
}

pub fn node_row(map: &Map, node: &Node) -> [String; 8] {
    let about = &node.properties;
    let notes = [
        (node.id == map.router_id, "this node"),
        (
            about.state == State::Older,
            "older release, which hides any nodes behind it",
        ),
        (about.state == State::Silent, "silent"),
        (about.address_clash, "address clash"),
        (about.truncated, "lists cut short"),
    ];
    let role = |role: Role| match about.backbone {
        Some(true) => format!("{role}, backbone"),
        _ => role.to_string(),
    };
    let software = about.version.as_ref().zip(about.variant.as_ref());
    [
        node.id.clone(),
        or_blank(about.name.as_ref()),
        or_blank(about.role.map(role)),
        or_blank(software.map(|(version, variant)| format!("{version} {variant}"))),
        or_blank(about.battery.map(percent)),
        list(&about.groups, BLANK),
        list(&about.relays, BLANK),
        list(notes.iter().filter(|note| note.0).map(|note| note.1), BLANK),
    ]
}

pub fn link_row(link: &Link) -> [String; 5] {
    [
        link.source.clone(),
        link.target.clone(),
        or_blank(link.properties.signal_dbm.map(signal)),
        or_blank(link.properties.loss.map(percent)),
        or_blank(link.properties.one_way.then_some("one-way")),
    ]
}
