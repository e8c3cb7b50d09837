//! The mesh's nodes and links as rows of text, for the terminal and for the page.

use super::cells::{BLANK, counted, or_blank, percent, signal};
use crate::daemon::report::list;
use crate::diagnostics::map::{Link, Map, Node, Role};
use crate::diagnostics::topology::State;

pub const NODE_HEADINGS: [&str; 10] = [
    "NODE",
    "NAME",
    "ROLE",
    "VERSION",
    "KEY",
    "SETTINGS",
    "BATTERY",
    "LISTENS TO",
    "RELAYS",
    "NOTES",
];
pub const LINK_HEADINGS: [&str; 6] = ["LINK", "TO", "SIGNAL", "LOSS THERE", "LOSS BACK", "NOTES"];

/// The summary names no more nodes than these. The table marks them all.
const MAX_FAULTS: usize = 5;

pub fn summary(map: &Map) -> String {
    let (nodes, links) = (
        counted(map.nodes.len(), "node"),
        counted(map.links.len(), "link"),
    );
    let answered = map
        .nodes
        .iter()
        .filter(|node| node.properties.state == State::Answered);
    let size = format!(
        "The mesh has {nodes} and {links}, and {} of the nodes answered.",
        answered.count()
    );
    size + &String::from_iter(
        map.nodes
            .iter()
            .filter_map(|node| fault(map, node))
            .take(MAX_FAULTS),
    )
}

/// A sentence, with a space before it.
fn fault(map: &Map, Node { id, properties, .. }: &Node) -> Option<String> {
    if properties.state == State::Unverified {
        let ends = map
            .links
            .iter()
            .flat_map(|link| [(&link.source, &link.target), (&link.target, &link.source)]);
        let hearers = list(
            ends.filter(|(end, _)| *end == id).map(|(_, other)| other),
            "a node",
        );
        return Some(format!(
            " {id} is heard by {hearers}, but they have no key in common."
        ));
    }
    let odd = list(&properties.odd, "");
    (!odd.is_empty()).then(|| format!(" {id} differs from the others in: {odd}."))
}

pub fn node_row(map: &Map, node: &Node) -> [String; 10] {
    let about = &node.properties;
    let odd = format!("odd {}", about.odd.join(" and "));
    let notes = [
        (node.id == map.router_id, "this node"),
        (
            about.state == State::Older,
            "older release, which hides any nodes behind it",
        ),
        (about.state == State::Silent, "silent"),
        (
            about.state == State::Unverified,
            "unverified: wrong key, or none",
        ),
        (!about.odd.is_empty(), &odd),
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
        or_blank(about.keys.as_ref().map(|keys| list(keys, "none"))),
        or_blank(about.settings.as_ref()),
        or_blank(about.battery.map(percent)),
        list(&about.groups, BLANK),
        list(&about.relays, BLANK),
        list(notes.iter().filter(|note| note.0).map(|note| note.1), BLANK),
    ]
}

pub fn link_row(link: &Link) -> [String; 6] {
    let about = &link.properties;
    let notes = [
        (about.one_way, "one-way"),
        (about.unsure, "unsure"),
        (about.unverified, "unverified"),
    ];
    [
        link.source.clone(),
        link.target.clone(),
        or_blank(about.signal_dbm.map(signal)),
        or_blank(about.loss_at_target.map(percent)),
        or_blank(about.loss_at_source.map(percent)),
        list(notes.iter().filter(|note| note.0).map(|note| note.1), BLANK),
    ]
}
