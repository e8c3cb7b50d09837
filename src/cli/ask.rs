//! `odmrpd why` and `odmrpd reload`, and what every command that asks the daemon shares.

use std::fs;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Outcome;
use crate::config::DEFAULT_SOCKET;
use crate::daemon::control::{self, AskError, Request};
use crate::daemon::report::Finding;
use crate::protocol::group_of;

#[derive(clap::Args)]
pub struct Socket {
    /// The daemon's control socket
    #[arg(long, value_name = "PATH", env = "ODMRPD_SOCKET", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Socket {
    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T, AskError> {
        control::ask(&self.socket, request)
    }

    /// Prints the answer as JSON, or as `render` lays it out.
    pub fn print<T: DeserializeOwned + Serialize>(
        &self,
        request: Request,
        json: bool,
        render: impl FnOnce(T) -> String,
    ) -> Outcome {
        let answer: T = self.ask(request)?;
        match json {
            true => print(&(serde_json::to_string_pretty(&answer)? + "\n")),
            false => print(&render(answer)),
        }
    }
}

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> Outcome {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn write(file: &Path, text: &str) -> Result<(), String> {
    fs::write(file, text).map_err(|error| format!("cannot write {file:?}: {error}"))
}

#[derive(clap::Args)]
pub struct WhyArgs {
    /// A multicast or broadcast address
    #[arg(value_parser = group_or_broadcast)]
    group: IpAddr,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

/// Only the daemon knows whether an address whose last two bits are set ends one of its subnets.
fn group_or_broadcast(text: &str) -> Result<IpAddr, &'static str> {
    let may_be_broadcast =
        |address: &IpAddr| matches!(address, IpAddr::V4(v4) if v4.to_bits() & 3 == 3);
    let address = text.parse().ok();
    (address.filter(|one: &IpAddr| one.is_multicast() || may_be_broadcast(one)))
        .ok_or("not a multicast address, such as 239.1.1.1 or ff15::1, nor a broadcast address")
}

/// All broadcasts count as one group.
pub fn group(text: &str) -> Result<IpAddr, &'static str> {
    group_or_broadcast(text).map(group_of)
}

pub fn paragraph(Finding { text, cure, .. }: &Finding) -> String {
    match cure {
        Some(cure) => format!("{text}\n    Cure: {cure}.\n"),
        None => format!("{text}\n"),
    }
}

pub fn why(args: WhyArgs) -> Outcome {
    let render = |findings: Vec<_>| findings.iter().map(paragraph).collect();
    (args.socket).print(Request::Why(args.group), args.json, render)
}

pub fn reload(socket: Socket) -> Outcome {
    Ok(socket.ask(Request::Reload)?)
}
