//! `odmrpd show`.

use serde::Serialize;

use super::Outcome;
use super::ask::Socket;
use super::cells::{BLANK, bit_rate, or_blank, percent, span};
use crate::daemon::control::Request;
use crate::daemon::report::{
    Flow, Gate, Group, Interface, Mode, Neighbor, Reading, Readings, Status, list,
};
use crate::dataplane::Origin;
use crate::table::table;

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_enum, default_value = "status")]
    what: Topic,
    /// Print JSON, which has more fields
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Topic {
    /// Interfaces, readings and totals
    Status,
    /// The nodes in range
    #[value(alias = "neighbours")]
    Neighbors,
    /// Who listens to each group, and whether it is relayed
    Groups,
    /// Each source's route and counters
    Flows,
}

pub fn run(Args { what, json, socket }: Args) -> Outcome {
    match what {
        Topic::Status => socket.print(Request::Status, json, status),
        Topic::Neighbors => socket.print(Request::Neighbors, json, neighbors),
        Topic::Groups => socket.print(Request::Groups, json, groups),
        Topic::Flows => socket.print(Request::Flows, json, flows),
    }
}

pub fn headline(status: &Status) -> String {
    let Status {
        version,
        variant,
        forwarder,
        ..
    } = status;
    let up = span(status.uptime_s);
    format!("odmrpd {version}, variant {variant}, forwarder {forwarder}, up {up}\n")
}

fn status(status: Status) -> String {
    let Status {
        neighbors,
        groups,
        flows,
        ..
    } = status;
    let auth = (status.auth.as_ref()).map_or("no authentication".into(), ToString::to_string);
    let headings = ["INTERFACE", "ROLE", "STATE", "ADDRESSES", "NOTES"];
    [
        headline(&status)
            + &format!("neighbours {neighbors}, groups {groups}, flows {flows}, {auth}\n")
            + &String::from_iter(status.troubles.iter().map(super::ask::paragraph)),
        table(headings, status.interfaces.iter().map(interface), ""),
        readings(&status.readings),
        [
            totals("control", &status.control),
            totals("data", &status.data),
            totals("daemon", &status.daemon),
        ]
        .concat(),
    ]
    .join("\n")
}

fn interface(interface: &Interface) -> [String; 5] {
    let lans = [("IPv4", &interface.lan_ipv4), ("IPv6", &interface.lan_ipv6)];
    let lans = lans.into_iter().filter_map(|(family, lan)| {
        let state = if lan.as_ref()?.gateway {
            "gateway"
        } else {
            "standby"
        };
        Some(format!("{family} {state}"))
    });
    let notes = [
        interface.pacing.then(|| "paced".into()),
        (interface.rp_filter != 0).then(|| "rp_filter on".into()),
        interface.problem.clone(),
    ];
    [
        interface.name.clone(),
        interface.role.to_string(),
        interface.state.to_string(),
        list(&interface.addresses, BLANK),
        list(lans.chain(notes.into_iter().flatten()), BLANK),
    ]
}

fn readings(readings: &Readings) -> String {
    fn row<T>(name: &str, reading: &Option<Reading<T>>, show: fn(&T) -> String) -> [String; 4] {
        let reading = reading.as_ref();
        [
            name.into(),
            reading.map_or("unknown".into(), |reading| show(&reading.value)),
            or_blank(reading.map(|reading| &reading.source)),
            or_blank(reading.and_then(|reading| reading.age_s).map(span)),
        ]
    }
    let rows = [
        row("battery", &readings.battery, |&share| percent(share)),
        row("speed", &readings.speed_mps, |speed| {
            format!("{speed:.1} m/s")
        }),
        row("position", &readings.position, |at| {
            format!("{:.5}, {:.5}", at.latitude, at.longitude)
        }),
        row("bit rate", &readings.bit_rate_bps, |&bits| {
            bit_rate(bits as f64)
        }),
        row("channel busy", &readings.channel_busy, |&share| {
            percent(share)
        }),
    ];
    table(["READING", "VALUE", "SOURCE", "AGE"], rows.into_iter(), "")
}

/// The totals that are not zero.
fn totals(section: &str, totals: &impl Serialize) -> String {
    let fields = serde_json::to_value(totals).unwrap_or_default();
    let fields = fields.as_object().into_iter().flatten();
    let counted = fields.filter(|(_, count)| count.as_u64() != Some(0));
    let line = |(name, count): (&String, _)| {
        format!(
            "{:30}{count}\n",
            format!("{section} {}", name.replace('_', " "))
        )
    };
    counted.map(line).collect()
}

pub fn neighbors(neighbors: Vec<Neighbor>) -> String {
    let headings = [
        "NEIGHBOUR",
        "INTERFACE",
        "LINK",
        "HEARD",
        "LOSS FROM",
        "LOSS TO",
        "SIGNAL",
        "RATE",
        "BATTERY",
    ];
    let rows = neighbors.into_iter().map(|neighbor| {
        let link = match neighbor.symmetric {
            _ if neighbor.other_family => "other family",
            _ if neighbor.blacklisted => "blacklisted",
            Some(true) if neighbor.mpr => "two-way, MPR",
            Some(true) => "two-way",
            Some(false) => "one-way",
            None => "heard",
        };
        let loss = |share: Option<f64>| match (share.map(percent), neighbor.unsure) {
            (Some(share), true) => format!("{share} (unsure)"),
            (None, true) => "unsure".into(),
            (share, false) => or_blank(share),
        };
        let (signal, rate) = (neighbor.readings.signal_dbm, neighbor.readings.bit_rate_bps);
        [
            neighbor.address.to_string(),
            neighbor.interface,
            link.into(),
            span(neighbor.last_heard_s),
            loss(neighbor.loss),
            loss(neighbor.loss_to),
            or_blank(signal.map(|signal| sourced(super::cells::signal(signal.value), &signal))),
            or_blank(rate.map(|rate| sourced(bit_rate(rate.value as f64), &rate))),
            or_blank(neighbor.battery.map(percent)),
        ]
    });
    table(headings, rows, "No neighbours.")
}

fn sourced<T>(value: String, reading: &Reading<T>) -> String {
    let origin = [Some(reading.source.clone()), reading.age_s.map(span)];
    format!("{value} ({})", list(origin.into_iter().flatten(), ""))
}

fn groups(groups: Vec<Group>) -> String {
    let headings = [
        "GROUP",
        "LISTENERS",
        "SOURCES",
        "FLOWS",
        "RELAYED ON",
        "LEADER",
        "SETTINGS",
    ];
    let rows = groups.into_iter().map(|group| {
        let local = (!group.local.is_empty()).then(|| "local".into());
        let sources = group.filter.map(|filter| match filter.mode {
            Mode::Include => list(filter.sources, "none"),
            Mode::Exclude if filter.sources.is_empty() => "any".into(),
            Mode::Exclude => format!("all but {}", list(filter.sources, "")),
        });
        let leader = group.tree.and_then(|tree| match tree.is_leader {
            true => Some("this node".into()),
            false => tree.leader.map(|leader| leader.to_string()),
        });
        let settings = [
            group.join.then(|| "join".into()),
            group.flood.then(|| "flood".into()),
            group.deny.then(|| "deny".into()),
            group.ttl.map(|ttl| format!("ttl {ttl}")),
            (group.rate_limit_bps).map(|bits| format!("at most {}", bit_rate(bits as f64))),
        ];
        [
            group.group.to_string(),
            list(local.into_iter().chain(group.lans), BLANK),
            or_blank(sources),
            group.flows.to_string(),
            list(group.forwarding, BLANK),
            or_blank(leader),
            list(settings.into_iter().flatten(), BLANK),
        ]
    });
    table(headings, rows, "No groups.")
}

pub fn flows(flows: Vec<Flow>) -> String {
    let headings = [
        "GROUP",
        "SOURCE",
        "FROM",
        "HOPS",
        "TO",
        "PACKETS",
        "DUPLICATES",
        "LOST",
        "REPAIRED",
        "GIVEN UP",
        "RATE",
        "STATE",
        "WAY",
    ];
    let rows = flows.into_iter().map(|flow| {
        let from = match (flow.origin, flow.upstream) {
            (Some(Origin::Local), _) => Some("local".into()),
            (Some(Origin::Lan), _) | (_, None) => flow.interface.clone(),
            (_, Some(upstream)) => Some(upstream.to_string()),
        };
        [
            flow.group.to_string(),
            flow.source.to_string(),
            or_blank(from),
            or_blank(flow.hops),
            list(&flow.outputs, BLANK),
            flow.packets.to_string(),
            flow.duplicates.to_string(),
            flow.repairs.lost.to_string(),
            flow.repairs.repaired.to_string(),
            flow.repairs.given_up.to_string(),
            format!(
                "{:.0}/s, {}",
                flow.packets_per_second,
                bit_rate(flow.bits_per_second)
            ),
            state(&flow),
            or_blank(
                flow.way_reason
                    .map(|reason| format!("{} ({reason})", reason.way())),
            ),
        ]
    });
    table(headings, rows, "No flows.")
}

fn state(flow: &Flow) -> String {
    match (&flow.refused, flow.ignored, flow.origin) {
        (Some(refused), ..) => format!("refused: {}", refused.constraint),
        (_, Some(ignored), _) => ignored.to_string(),
        (.., None) => "route only".into(),
        _ if flow.ttl.is_some_and(|ttl| ttl <= 1) => "TTL 1".into(),
        _ if flow.gate == Gate::Hold => format!("holding {}", flow.held),
        _ if flow.last_capped_s.is_some_and(|ago| ago < 1.0) => "rate-capped".into(),
        _ if flow.outputs.is_empty() => "heard".into(),
        (.., Some(Origin::Mesh)) => "relaying".into(),
        _ => "sending".into(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_neighbour_has_a_loss_each_way_that_may_be_unsure_or_from_an_older_daemon() {
        let older = json!({
            "address": "10.1.0.2", "interface": "wlan0", "last_heard_s": 1.0, "blacklisted": false,
            "loss": 0.25, "mpr": false, "other_family": false, "readings": {},
        });
        let mut neighbor: Neighbor = serde_json::from_value(older).unwrap();
        let losses = |neighbor: &Neighbor| {
            let text = neighbors(vec![neighbor.clone()]);
            let cells = text.lines().nth(1).unwrap().split("  ").map(str::trim);
            Vec::from_iter(cells.filter(|cell| !cell.is_empty()))[4..6].join(", ")
        };
        assert_eq!(losses(&neighbor), "25%, -");
        neighbor.unsure = true;
        assert_eq!(losses(&neighbor), "25% (unsure), unsure");
        (neighbor.unsure, neighbor.loss_to) = (false, Some(0.6));
        assert_eq!(losses(&neighbor), "25%, 60%");
    }
}
