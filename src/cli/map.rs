//! `odmrpd map`.

use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;

use super::ask::{Socket, group, print};
use super::map_rows::{LINK_HEADINGS, NODE_HEADINGS, link_row, node_row, summary};
use super::{Outcome, map_page};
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
