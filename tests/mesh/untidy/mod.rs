//! Networks as people build them: shared subnets, hosts that move, rival gateways and clashing addresses.

mod addresses;
mod gateways;
mod messages;

use netns_testbed::{Listener, Node, PATIENCE, Result, Sender, wait_until};
use serde_json::Value;

use crate::probe::QUIET;

/// Lets `endless` streams run for so many more seconds, stops them, and gives for each how many
/// seconds' worth of packets its listener missed or got twice.
fn harm<const N: usize>(streams: [(Sender, &Listener); N], seconds: usize) -> Result<Vec<f64>> {
    let end = streams[0].0.sent() + 100 * seconds;
    wait_until(PATIENCE, || Ok(streams[0].0.sent() >= end))?;
    let stopped = streams.map(|(sender, listener)| (sender.stop(), listener));
    let harm = |(sent, listener): (Result<usize>, &Listener)| {
        let report = listener.wait_quiet(QUIET)?;
        eprintln!("of {sent:?}: {report:?}");
        Ok((sent? - report.received + report.duplicates) as f64 / 100.0)
    };
    stopped.into_iter().map(harm).collect()
}

/// Gives an interface the host number `last` in the subnets that every node is shipped with.
fn renumber(node: Node, interface: &str, last: usize) -> Result {
    let script = format!(
        "ip -4 address flush {interface}; ip address flush {interface} scope global
         ip address add 192.168.1.{last}/24 dev {interface}
         ip address add fd42::{last}/64 dev {interface} nodad"
    );
    node.run(&script)?;
    if node.is_host() {
        node.run(&format!("ip route replace default dev {interface}"))?;
    }
    Ok(())
}

/// The codes of the findings of `why` that have a cure, in order.
fn faults(node: Node, group: std::net::IpAddr) -> Result<Vec<String>> {
    let findings: Vec<Value> =
        serde_json::from_str(&node.ask(&format!("why {group} --json"))?).unwrap();
    let faults = findings.iter().filter(|one| !one["cure"].is_null());
    Ok(faults
        .map(|one| one["code"].as_str().unwrap().into())
        .collect())
}
