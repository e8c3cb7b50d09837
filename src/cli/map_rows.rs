//! The mesh's nodes and links as rows of text, for the terminal and for the page.

use super::cells::{BLANK, counted, or_blank, percent, signal};
use crate::daemon::report::list;
use crate::diagnostics::map::{Link, Map, Node, Role};
use crate::diagnostics::topology::State;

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
pub const LINK_HEADINGS: [&str; 6] = ["LINK", "TO", "SIGNAL", "LOSS THERE", "LOSS BACK", "NOTES"];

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

pub fn link_row(link: &Link) -> [String; 6] {
    let about = &link.properties;
    let notes = [(about.one_way, "one-way"), (about.unsure, "unsure")];
    [
        link.source.clone(),
        link.target.clone(),
        or_blank(about.signal_dbm.map(signal)),
        or_blank(about.loss_at_target.map(percent)),
        or_blank(about.loss_at_source.map(percent)),
        list(notes.iter().filter(|note| note.0).map(|note| note.1), BLANK),
    ]
}
