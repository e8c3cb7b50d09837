//! The page of `odmrpd map --html`. It has no script: radio buttons and style rules choose the group.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::map_layout::{Point, lay_out};
use super::map_rows::{LINK_HEADINGS, NODE_HEADINGS, link_row, node_row, summary};
use crate::diagnostics::map::{Map, Node, Role};
use crate::html::{escape, head, table};

// In the drawing's pixels.
const WIDTH: f64 = 1100.0;
const TALLEST: f64 = 900.0;
const MARGIN: f64 = 70.0;
const LONGEST_HOP: f64 = 220.0;
const RADIUS: f64 = 9.0;
const KEY_HEIGHT: f64 = 40.0;
const LONGEST_SCALE: f64 = 200.0;
/// In characters. The table has the whole name.
const LONGEST_LABEL: usize = 18;
/// The groups that get a button.
const MAX_GROUPS: usize = 64;

/// `chosen` is the group that is marked at first.
pub fn render(map: &Map, chosen: Option<IpAddr>) -> String {
    let groups = groups(map, chosen);
    let buttons = groups.iter().zip(0..).map(|(group, number): (_, u32)| {
        let checked = if number == 0 { " checked" } else { "" };
        format!(r#"<input type="radio" name="group" id="group{number}"{checked}><label for="group{number}">{group}</label>"#)
    });
    let rules = (0..groups.len()).map(|number| {
        let chosen = format!("#group{number}:checked ~ svg");
        format!("{chosen} .relays{number} .halo, {chosen} .listens{number} .dot {{ visibility: visible; }}\n")
    });
    let style = include_str!("map_page.css").to_owned() + &String::from_iter(rules);
    let invitation = match groups.is_empty() {
        true => "No group has a listener or a relay.",
        false => "Mark the relays and listeners of: ",
    };
    format!(
        r#"{head}
<p>{summary}</p>
{invitation}{buttons}
{drawing}
<h2>Nodes</h2>
{nodes}
<h2>Links</h2>
{links}
</html>
"#,
        head = head(&format!("The mesh from {}", map.router_id), &style),
        summary = summary(map),
        buttons = String::from_iter(buttons),
        drawing = drawing(map, &groups),
        nodes = table(
            NODE_HEADINGS,
            map.nodes.iter().map(|node| node_row(map, node))
        ),
        links = table(LINK_HEADINGS, map.links.iter().map(link_row)),
    )
}

/// The chosen one, those that are relayed, and then those that only have listeners.
fn groups(map: &Map, chosen: Option<IpAddr>) -> Vec<IpAddr> {
    let about = || map.nodes.iter().map(|node| &node.properties);
    let relayed = BTreeSet::from_iter(about().flat_map(|node| &node.relays));
    let heard = BTreeSet::from_iter(about().flat_map(|node| &node.groups));
    let mut listed = BTreeSet::new();
    let all = chosen.iter().chain(relayed).chain(heard).copied();
    all.filter(|&group| listed.insert(group))
        .take(MAX_GROUPS)
        .collect()
}

fn drawing(map: &Map, groups: &[IpAddr]) -> String {
    let places = BTreeMap::from_iter(map.nodes.iter().map(|node| &node.id).zip(0..));
    let ends = |source, target| Some([*places.get(source)?, *places.get(target)?]);
    let links = Vec::from_iter(
        map.links
            .iter()
            .filter_map(|link| Some((link, ends(&link.source, &link.target)?))),
    );
    let positions = Vec::from_iter(map.nodes.iter().map(|node| node.properties.position));
    let layout = lay_out(
        &positions,
        &Vec::from_iter(links.iter().map(|&(_, ends)| ends)),
    );
    let (points, pixels_per_unit, height) = fit(&layout.points);

    let lines = links.iter().map(|&(link, ends)| {
        let is_backbone = ends.iter().all(|&end| map.nodes[end].properties.backbone == Some(true));
        let classes = classes([(is_backbone, "backbone"), (link.properties.one_way, "one-way"), (link.properties.unverified, "unverified")]);
        let ([[x1, y1], [x2, y2]], tip) = (ends.map(|end| points[end]), tip(LINK_HEADINGS, link_row(link)));
        format!(r#"<line class="link{classes}" x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}">{tip}</line>"#) + "\n"
    });
    let is_placed = layout.meters_per_unit.is_some();
    let nodes =
        (map.nodes.iter().zip(&points)).map(|(one, &at)| node(map, one, at, groups, is_placed));
    let scale = (layout.meters_per_unit).map(|meters| scale_bar(meters / pixels_per_unit));
    format!(
        "<svg role=\"img\" aria-label=\"The nodes and links\" viewBox=\"0 0 {WIDTH} {:.0}\">\n{}{}{}</svg>",
        height + KEY_HEIGHT,
        String::from_iter(lines.chain(nodes)),
        scale.unwrap_or_default(),
        key(height + KEY_HEIGHT / 2.0),
    )
}

/// The points in pixels, the pixels of one unit, and the height that they take.
fn fit(points: &[Point]) -> (Vec<Point>, f64, f64) {
    let [(left, width), (top, height)] = [0, 1].map(|axis| {
        let values = points.iter().map(|point| point[axis]);
        let least = values.clone().reduce(f64::min).unwrap_or(0.0);
        (least, values.fold(least, f64::max) - least)
    });
    let zoom = ((WIDTH - 2.0 * MARGIN) / width)
        .min((TALLEST - 2.0 * MARGIN) / height)
        .min(LONGEST_HOP);
    let place = |&[x, y]: &Point| {
        [
            WIDTH / 2.0 + (x - left - width / 2.0) * zoom,
            MARGIN + (y - top) * zoom,
        ]
    };
    (
        points.iter().map(place).collect(),
        zoom,
        height * zoom + 2.0 * MARGIN,
    )
}

fn node(
    map: &Map,
    node: &Node,
    [x, y]: Point,
    groups: &[IpAddr],
    others_are_placed: bool,
) -> String {
    let about = &node.properties;
    let mut classes = classes([
        (true, about.state.name()),
        (node.id == map.router_id, "own"),
        (!about.odd.is_empty(), "odd"),
        (about.backbone == Some(true), "backbone"),
        (others_are_placed && about.position.is_none(), "unplaced"),
    ]);
    for (number, group) in groups.iter().enumerate() {
        for (all, class) in [(&about.relays, "relays"), (&about.groups, "listens")] {
            classes.extend(all.contains(group).then(|| format!(" {class}{number}")));
        }
    }
    // Boards often keep the name that they were shipped with.
    let is_telling = map
        .nodes
        .iter()
        .filter(|other| other.label == node.label)
        .count()
        == 1;
    let label: String = match is_telling {
        true => node.label.chars().take(LONGEST_LABEL).collect(),
        false => node.id.clone(),
    };
    format!(
        "<g class=\"node{classes}\" data-id=\"{}\" transform=\"translate({x:.1} {y:.1})\">{}{}<text y=\"{}\">{}</text></g>\n",
        escape(&node.id),
        tip(NODE_HEADINGS, node_row(map, node)),
        symbol(
            matches!(about.role, Some(Role::Gateway | Role::Standby)),
            true,
            true
        ),
        3.2 * RADIUS,
        escape(&label),
    )
}

fn symbol(has_lan: bool, halo: bool, dot: bool) -> String {
    let side = 2.0 * RADIUS;
    let parts = [
        (
            halo,
            format!(r#"<circle class="halo" r="{:.0}"/>"#, 1.8 * RADIUS),
        ),
        (
            has_lan,
            format!(
                r#"<rect class="body" x="-{RADIUS}" y="-{RADIUS}" width="{side}" height="{side}"/>"#
            ),
        ),
        (!has_lan, format!(r#"<circle class="body" r="{RADIUS}"/>"#)),
        (
            dot,
            format!(r#"<circle class="dot" r="{:.0}"/>"#, 0.6 * RADIUS),
        ),
    ];
    parts
        .into_iter()
        .filter_map(|(is_drawn, part)| is_drawn.then_some(part))
        .collect()
}

/// What the symbols mean, in one row.
fn key(y: f64) -> String {
    let entries = [
        ("own", symbol(false, false, false), "this node"),
        ("backbone", symbol(false, false, false), "backbone"),
        ("", symbol(false, true, false), "relays group"),
        ("", symbol(false, false, true), "listens to it"),
        ("", symbol(true, false, false), "has a LAN"),
        ("older", symbol(false, false, false), "older release"),
        ("silent", symbol(false, false, false), "silent"),
        ("unverified", symbol(false, false, false), "unverified"),
        ("odd", symbol(false, false, false), "odd one"),
    ];
    let step = (WIDTH - MARGIN) / entries.len() as f64;
    let entry = |((class, symbol, meaning), place): ((&str, String, &str), u8)| {
        let (x, gap) = (MARGIN + step * f64::from(place), 2.4 * RADIUS);
        format!(
            r#"<g class="key {class}" transform="translate({x:.0} {y:.0})">{symbol}<text x="{gap:.0}" y="4">{meaning}</text></g>"#
        )
    };
    entries.into_iter().zip(0..).map(entry).collect()
}

/// A bar whose length is a power of ten in metres, or two or five times one.
fn scale_bar(meters_per_pixel: f64) -> String {
    let most = LONGEST_SCALE * meters_per_pixel;
    let power = 10f64.powf(most.log10().floor());
    let meters = [5.0, 2.0]
        .map(|times| times * power)
        .into_iter()
        .find(|&one| one <= most)
        .unwrap_or(power);
    let (start, end) = (MARGIN / 4.0, MARGIN / 4.0 + meters / meters_per_pixel);
    format!(
        r#"<line class="scale" x1="{start}" x2="{end:.1}" y1="{start}" y2="{start}"/><g class="key"><text x="{:.0}" y="{}">{meters} m. North is up. A name in italics is of a node that gave no position.</text></g>"#,
        end + RADIUS,
        start + 4.0,
    )
}

fn classes<const N: usize>(all: [(bool, &str); N]) -> String {
    let chosen = all.into_iter().filter(|&(holds, _)| holds);
    chosen.map(|(_, class)| format!(" {class}")).collect()
}

/// What shows when the pointer rests on a node or a link.
fn tip<const N: usize>(headings: [&str; N], row: [String; N]) -> String {
    let lines = headings
        .iter()
        .zip(row)
        .map(|(heading, cell)| format!("{}: {cell}\n", heading.to_lowercase()));
    format!("<title>{}</title>", escape(&String::from_iter(lines)))
}
