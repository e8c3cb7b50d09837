//! The metrics, made for each scrape from what `odmrpd show` reports.

use std::fmt;
use std::net::IpAddr;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, prometheus_text};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::{MetricType, TypedMetric};
use prometheus_client::registry::{Metric, Registry};
use serde::Serialize;

use crate::daemon::report::{Flow, Interface, Neighbor, State, Status};
use crate::history::Cause;
use crate::history::period::Counts;
use crate::protocol::RepairCounts;

pub fn render(status: &Status, neighbors: &[Neighbor], flows: &[Flow], groups: &[Group]) -> String {
    let mut page = Page::new();
    page.node(status);
    page.totals("control", &status.control);
    page.totals("data", &status.data);
    page.totals("daemon", &status.daemon);
    page.links(&status.interfaces, neighbors);
    page.flows(flows);
    page.repairs("neighbor", neighbors, |neighbor| neighbor.repairs);
    page.repairs("flow", flows, |flow| flow.repairs);
    page.groups(groups);
    page.text()
}

type Group = (IpAddr, Counts);

type Labels = Vec<(&'static str, String)>;

/// What a series is about.
trait Labelled {
    fn labels(&self) -> Labels;
}

impl Labelled for () {
    fn labels(&self) -> Labels {
        Vec::new()
    }
}

impl Labelled for Status {
    fn labels(&self) -> Labels {
        vec![
            ("version", self.version.to_string()),
            ("variant", self.variant.to_string()),
            ("forwarder", self.forwarder.to_string()),
        ]
    }
}

impl Labelled for Interface {
    fn labels(&self) -> Labels {
        vec![
            ("interface", self.name.clone()),
            ("role", self.role.to_string()),
        ]
    }
}

impl Labelled for Neighbor {
    fn labels(&self) -> Labels {
        vec![
            ("interface", self.interface.clone()),
            ("neighbor", self.address.to_string()),
        ]
    }
}

impl Labelled for Flow {
    fn labels(&self) -> Labels {
        vec![
            ("source", self.source.to_string()),
            ("group", self.group.to_string()),
        ]
    }
}

impl Labelled for Group {
    fn labels(&self) -> Labels {
        vec![("group", self.0.to_string())]
    }
}

impl Labelled for (&Group, Cause) {
    fn labels(&self) -> Labels {
        [self.0.labels(), vec![("cause", self.1.to_string())]].concat()
    }
}

/// The series of one metric. Unlike the library's `Family`, it takes finished values and keeps their
/// order.
#[derive(Debug)]
struct Series<M>(Vec<(Labels, M)>);

impl<M: EncodeMetric + TypedMetric> EncodeMetric for Series<M> {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        (self.0.iter()).try_for_each(|(labels, value)| value.encode(encoder.encode_family(labels)?))
    }

    fn metric_type(&self) -> MetricType {
        M::TYPE
    }
}

/// The registry adds `_total` to a counter's name, and a full stop to each line of help.
struct Page(Registry);

impl Page {
    fn new() -> Self {
        Self(Registry::with_prefix("odmrpd"))
    }

    fn text(&self) -> String {
        let mut text = String::new();
        prometheus_text::encode(&mut text, &self.0).expect("a string takes any text");
        text
    }

    /// A series for each of `items` whose value is known.
    fn metric<T: Labelled, M: Metric + TypedMetric>(
        &mut self,
        name: &str,
        help: &str,
        items: &[T],
        value: impl Fn(&T) -> Option<M>,
    ) {
        let known = (items.iter()).filter_map(|item| Some((item.labels(), value(item)?)));
        self.0.register(name, help, Series(known.collect()));
    }

    /// One counter for each field of a section of `odmrpd show status`.
    fn totals(&mut self, section: &str, totals: &impl Serialize) {
        let fields = serde_json::to_value(totals).unwrap_or_default();
        for (field, value) in fields.as_object().into_iter().flatten() {
            let help = format!("The running total {section}.{field} of odmrpd show status");
            self.metric(&format!("{section}_{field}"), &help, &[()], |()| {
                value.as_u64().map(ConstCounter::new)
            });
        }
    }

    fn node(&mut self, status: &Status) {
        let running = std::slice::from_ref(status);
        self.metric("info", "What is running", running, |_| Some(flag(true)));
        let uptime = ConstGauge::new(status.uptime_s);
        (self.0).register("uptime_seconds", "Time since the start", uptime);
        for (name, help, count) in [
            (
                "neighbors",
                "Neighbours, in both families",
                status.neighbors,
            ),
            ("groups", "Groups known here", status.groups),
            ("flows", "Flows known here", status.flows),
        ] {
            self.0.register(name, help, ConstGauge::new(count));
        }
        let readings = &status.readings;
        for (name, help, reading) in [
            ("battery_ratio", "Charge left", &readings.battery),
            (
                "speed_meters_per_second",
                "The node's speed",
                &readings.speed_mps,
            ),
            (
                "channel_busy_ratio",
                "Time that the channel is busy",
                &readings.channel_busy,
            ),
        ] {
            self.metric(name, help, &[()], |()| {
                Some(ConstGauge::new(reading.as_ref()?.value))
            });
        }
    }

    fn links(&mut self, interfaces: &[Interface], neighbors: &[Neighbor]) {
        let help = "Whether it is up and has an address";
        self.metric("interface_up", help, interfaces, |interface| {
            Some(flag(interface.state == State::Up))
        });
        self.metric("neighbor_signal_dbm", "Received signal", neighbors, |n| {
            n.signal_dbm.map(i64::from).map(ConstGauge::new)
        });
        let help = "Its packets that are missed here";
        self.metric("neighbor_loss_ratio", help, neighbors, |neighbor| {
            neighbor.loss.map(ConstGauge::new)
        });
        let help = "This node's packets that it misses";
        self.metric("neighbor_loss_to_ratio", help, neighbors, |neighbor| {
            neighbor.loss_to.map(ConstGauge::new)
        });
        let help = "Whether too few packets were counted to trust the losses";
        self.metric("neighbor_loss_unsure", help, neighbors, |neighbor| {
            Some(flag(neighbor.unsure))
        });
        let help = "Whether it hears this node";
        self.metric("neighbor_symmetric", help, neighbors, |neighbor| {
            neighbor.symmetric.map(flag)
        });
    }

    fn repairs<T: Labelled>(&mut self, noun: &str, items: &[T], counts: fn(&T) -> RepairCounts) {
        let mut counter = |name, help, count: fn(RepairCounts) -> u64| {
            self.metric(&format!("{noun}_{name}"), help, items, |item| {
                Some(ConstCounter::new(count(counts(item))))
            });
        };
        counter(
            "lost",
            "Packets that were missing here, and asked for",
            |one| one.lost,
        );
        counter("repaired", "Lost packets that came in time", |one| {
            one.repaired
        });
        counter("given_up", "Lost packets that did not", |one| one.given_up);
        counter("resent", "Packets that this node sent again", |one| {
            one.resent
        });
    }

    fn flows(&mut self, flows: &[Flow]) {
        let mut counter = |name, help, count: fn(&Flow) -> u64| {
            self.metric(name, help, flows, |f| Some(ConstCounter::new(count(f))));
        };
        counter("flow_packets", "Packets, less duplicates", |f| f.packets);
        counter("flow_bytes", "The IP lengths of those packets", |f| f.bytes);
        counter("flow_forwarded", "Packets sent to the mesh", |f| {
            f.forwarded
        });
    }

    fn groups(&mut self, groups: &[Group]) {
        let mut counter = |name, help, count: fn(&Counts) -> u64| {
            self.metric(name, help, groups, |(_, all)| {
                Some(ConstCounter::new(count(all)))
            });
        };
        counter("group_packets", "Packets, less duplicates", |c| c.received);
        counter("group_bytes", "The IP lengths of those packets", |c| {
            c.bytes
        });
        counter("group_forwarded", "Packets sent to the mesh", |c| {
            c.forwarded
        });
        counter("group_lost", "Packets that were asked for", |c| c.lost);
        counter("group_repaired", "Lost packets that came in time", |c| {
            c.repaired
        });
        counter("group_missing", "Packets that never came", |c| c.missing);
        let drops = groups
            .iter()
            .flat_map(|group| Cause::OF_DROPS.map(|cause| (group, cause)));
        let help = "Packets that this node dropped";
        self.metric(
            "group_dropped",
            help,
            &Vec::from_iter(drops),
            |((_, all), cause)| {
                Some(ConstCounter::new(
                    all.dropped.get(cause).copied().unwrap_or(0),
                ))
            },
        );
    }
}

fn flag(holds: bool) -> ConstGauge {
    ConstGauge::new(holds.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Labelled for &str {
        fn labels(&self) -> Labels {
            vec![("interface", self.to_string())]
        }
    }

    #[test]
    fn a_name_cannot_break_out_of_its_label_and_an_unknown_value_has_no_series() {
        let mut page = Page::new();
        page.metric("sent", "Packets", &["a\"} 1\n\\", "unknown"], |&name| {
            (name != "unknown").then(|| ConstCounter::new(7_u64))
        });
        let expected = r#"# HELP odmrpd_sent_total Packets.
# TYPE odmrpd_sent_total counter
odmrpd_sent_total{interface="a\"} 1\n\\"} 7
"#;
        assert_eq!(page.text(), expected);
    }
}
