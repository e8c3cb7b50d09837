//! The figures of a run that a sweep averages, by their names in its JSON.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde_json::json;

use super::Estimate;
use crate::protocol::Statistics;
use crate::sim::results::Results;

const TITLES: &[(&str, &str)] = &[
    ("delivery", "Delivery ratio"),
    ("delay_ms", "Mean delay (ms)"),
    ("delay_p95_ms", "95th percentile of delay (ms)"),
    ("throughput_kbps", "Throughput (kb/s)"),
    ("frames_per_delivery", "Data frames per delivery"),
    ("forwarding_efficiency", "Deliveries per data frame"),
    ("control_frames_per_delivery", "Control frames per delivery"),
    ("control_bytes_per_delivery", "Control bytes per delivery"),
    ("airtime_s", "Airtime (s)"),
    ("data_airtime_s", "Data airtime (s)"),
    ("control_airtime_s", "Control airtime (s)"),
    ("ack_airtime_s", "Acknowledgement airtime (s)"),
    ("energy_j", "Energy (J)"),
    ("energy_per_delivery_mj", "Energy per delivery (mJ)"),
    ("first_death_s", "Time to the first dead node (s)"),
    ("dead_nodes", "Dead nodes"),
    ("sent", "Datagrams sent"),
    ("expected", "Deliveries expected"),
    ("delivered", "Deliveries"),
    ("duplicates", "Duplicate deliveries"),
    ("late", "Datagrams that came after their deadline"),
    ("relays", "Nodes that relayed"),
    ("data_frames", "Data frames"),
    ("data_bytes", "Data bytes"),
    ("control_frames", "Control frames"),
    ("control_bytes", "Control bytes"),
    ("unicast_frames", "Unicast frames"),
    ("ack_frames", "Acknowledgements"),
    ("collisions", "Receptions lost to collisions"),
    ("queue_drops", "Frames dropped from queues"),
    ("held_drops", "Held packets dropped"),
    ("unicast_failures", "Unicast frames given up"),
    ("notices", "Warnings from routers"),
];

#[derive(Debug, Clone)]
pub struct Metric {
    pub name: String,
    pub title: String,
}

impl Metric {
    /// The columns of a table, unless the user names others.
    pub fn columns() -> Vec<Self> {
        Self::named(&[
            "delivery",
            "delay_ms",
            "frames_per_delivery",
            "control_frames_per_delivery",
            "airtime_s",
            "control_airtime_s",
        ])
    }

    /// What a report shows, unless the user names others.
    pub fn reported() -> Vec<Self> {
        Self::named(&[
            "delivery",
            "delay_ms",
            "delay_p95_ms",
            "throughput_kbps",
            "frames_per_delivery",
            "forwarding_efficiency",
            "control_frames_per_delivery",
            "control_bytes_per_delivery",
            "airtime_s",
            "energy_j",
            "first_death_s",
        ])
    }

    fn named(names: &[&str]) -> Vec<Self> {
        names.iter().filter_map(|name| name.parse().ok()).collect()
    }

    pub(super) fn all() -> Vec<Self> {
        let own = TITLES.iter().map(|&(name, title)| Self {
            name: name.to_owned(),
            title: title.to_owned(),
        });
        let statistics = json!(Statistics::default());
        let routers = statistics
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, _)| Self {
                name: format!("router.{name}"),
                title: format!("Routers: {}", name.replace('_', " ")),
            });
        own.chain(routers).collect()
    }
}

impl FromStr for Metric {
    type Err = String;
    fn from_str(name: &str) -> Result<Self, String> {
        let all = Self::all();
        all.iter()
            .find(|metric| metric.name == name)
            .cloned()
            .ok_or_else(|| {
                let names: Vec<&str> = all.iter().map(|metric| metric.name.as_str()).collect();
                format!("choose from {}", names.join(", "))
            })
    }
}

/// Leaves out a figure that no run defines, such as the first death where no node died.
pub(super) fn estimates(runs: &[Results]) -> BTreeMap<String, Estimate> {
    let runs: Vec<_> = runs.iter().map(|run| json!(run)).collect();
    let estimate = |metric: Metric| {
        let pointer = format!("/{}", metric.name.replace('.', "/"));
        let samples = runs
            .iter()
            .filter_map(|run| run.pointer(&pointer)?.as_f64());
        let samples: Vec<f64> = samples.collect();
        (!samples.is_empty()).then(|| (metric.name, Estimate::of(&samples)))
    };
    Metric::all().into_iter().filter_map(estimate).collect()
}
