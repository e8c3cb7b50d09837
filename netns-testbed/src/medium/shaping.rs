//! Loss, delay and rate for each direction of each link.
//!
//! They act on the bridge's port towards the receiver, in an HTB class for the sender. So each
//! receiver of a broadcast loses it independently, and the nodes' own qdiscs stay free for the daemon.

use std::process::Command;

use super::losses;
use crate::namespace::Namespace;
use crate::plan::Segment;
use crate::process::feed;
use crate::{Error, Impairment, Link, Need, Result};

const UNLIMITED_KBIT: u32 = 10_000_000;

/// The class of `sender` on every port. HTB sends a frame whose class does not exist straight on.
pub(super) fn class(sender: usize) -> String {
    format!("1:{:x}", sender + 1)
}

pub(super) fn apply(air: &Namespace, links: &[Link], has_retries: bool) -> Result {
    if links.is_empty() {
        return Ok(());
    }
    let netem = Need::Netem.check();
    if let Err(lack) = &netem
        && links.iter().any(|link| !link.impairment.delay.is_zero())
    {
        return Err(Error::Unsupported(format!(
            "cannot delay a link, as {lack}"
        )));
    }
    let (mut reset, mut tc, mut nft) = (String::new(), String::new(), String::new());
    for link in links {
        let medium = Segment::Medium(link.medium);
        // netem cannot try a frame again, so with retries the loss is left to nftables.
        let (mut shaped, mut filtered) = (link.impairment, link.impairment);
        match netem.is_ok() && !has_retries {
            true => filtered.loss_percent = 0.0,
            false => shaped.loss_percent = 0.0,
        }
        for (from, to) in link.directions() {
            let (port, class) = (medium.port(to), class(from));
            reset += &format!("qdisc add dev {port} root handle 1: htb\n");
            reset += &format!("class delete dev {port} classid {class}\n");
            nft += &losses::chain(&medium.port(from), &port, &filtered, has_retries);
            if netem.is_err() {
                tc.extend(shaped.rate_kbit.map(|rate| htb_class(&port, &class, rate)));
            } else if !shaped.is_none() {
                tc += &htb_class(&port, &class, UNLIMITED_KBIT);
                tc += &netem_leaf(&port, &class, &shaped);
            }
        }
    }
    // These fail where the root is already there, or the class is not.
    let _ = air.enter(|| feed(Command::new("tc").args(["-force", "-batch", "-"]), &reset));
    air.batch("tc", &tc)?;
    air.nft(&nft)
}

fn htb_class(port: &str, class: &str, rate_kbit: u32) -> String {
    format!(
        "class add dev {port} parent 1: classid {class} htb rate {rate_kbit}kbit quantum 1514\n"
    )
}

fn netem_leaf(port: &str, class: &str, impairment: &Impairment) -> String {
    let (loss, delay) = (impairment.loss_percent, impairment.delay.as_micros());
    let rate = impairment
        .rate_kbit
        .map_or(String::new(), |rate| format!("rate {rate}kbit"));
    format!("qdisc add dev {port} parent {class} netem loss {loss}% delay {delay}us {rate}\n")
}
