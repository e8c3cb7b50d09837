//! `odmrpd map`.

use std::net::IpAddr;
use std::path::PathBuf;

use super::ask::{Socket, group, print, write};
use super::map_rows::{LINK_HEADINGS, NODE_HEADINGS, link_row, node_row, summary};
use super::{Outcome, map_page, map_table};
use crate::daemon::control::Request;
use crate::diagnostics::map::Map;
use crate::table::table;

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
    /// Write a table of each link's delivery and signal, which `odmrpd sim` can replay
    #[arg(long, value_name = "FILE")]
    links: Option<PathBuf>,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(
    Args {
        json,
        html,
        group,
        links,
        socket,
    }: Args,
) -> Outcome {
    let map: Map = socket.ask(Request::Map)?;
    let mut sentences = vec![summary(&map)];
    if let Some(file) = &html {
        write(file, &map_page::render(&map, group))?;
        sentences.push(format!("They are drawn in {}.", file.display()));
    }
    if let Some(file) = &links {
        write(file, &map_table::render(&map))?;
        sentences.push(format!("The links are listed in {}.", file.display()));
        sentences.extend(map_table::caveat(&map));
    }
    print(&match (json, html.or(links)) {
        (true, _) => serde_json::to_string_pretty(&map)? + "\n",
        (false, Some(_)) => sentences.join(" ") + "\n",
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
