//! Serves `/metrics` over HTTP, in Prometheus's text format 0.0.4.

use std::fmt::{Display, Write};
use std::io;
use std::task::Context;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

use super::Error;
use super::control::{Call, Connections, Request, call};
use super::report::{Flow, Interface, Neighbor, State, Status};
use crate::config::DaemonKeys;

const MAX_REQUEST: u64 = 8192;

pub struct MetricsSocket {
    listener: TcpListener,
    connections: Connections,
}

impl MetricsSocket {
    pub fn open(keys: &DaemonKeys) -> Result<Option<Self>, Error> {
        let Some(address) = keys.metrics.map(|metrics| metrics.socket_address()) else {
            return Ok(None);
        };
        let listen = || {
            let listener = std::net::TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            TcpListener::from_std(listener)
        };
        Ok(Some(Self {
            listener: listen().map_err(|error| Error::Metrics(address, error))?,
            connections: Connections::new(),
        }))
    }

    pub fn poll_accept(&self, context: &mut Context<'_>, caller: &mpsc::Sender<Call>) {
        let accept = |context: &mut Context<'_>| self.listener.poll_accept(context);
        (self.connections).accept(context, accept, |stream| serve(stream, caller.clone()));
    }
}

async fn serve(mut stream: TcpStream, caller: mpsc::Sender<Call>) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    // Closing with headers unread would reset the connection.
    while lines
        .next_line()
        .await?
        .is_some_and(|line| !line.is_empty())
    {}
    let (status, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/metrics"] => ("200 OK", call(&caller, Request::Metrics).await?),
        _ => ("404 Not Found", "Use GET /metrics\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await
}

pub fn render(status: &Status, neighbors: &[Neighbor], flows: &[Flow]) -> String {
    let mut page = Page::default();
    page.node(status);
    page.totals("control", &status.control);
    page.totals("data", &status.data);
    page.totals("daemon", &status.daemon);
    page.links(&status.interfaces, neighbors);
    page.flows(flows);
    page.0
}

#[derive(Default)]
struct Page(String);

/// What a series is about.
trait Labelled {
    fn labels(&self) -> String;
}

impl Labelled for () {
    fn labels(&self) -> String {
        String::new()
    }
}

impl Labelled for Status {
    fn labels(&self) -> String {
        labels(&[
            ("version", &self.version),
            ("variant", &self.variant),
            ("forwarder", &self.forwarder),
        ])
    }
}

impl Labelled for Interface {
    fn labels(&self) -> String {
        labels(&[("interface", &self.name), ("role", &self.role)])
    }
}

impl Labelled for Neighbor {
    fn labels(&self) -> String {
        labels(&[("interface", &self.interface), ("neighbor", &self.address)])
    }
}

impl Labelled for Flow {
    fn labels(&self) -> String {
        labels(&[("source", &self.source), ("group", &self.group)])
    }
}

fn labels(pairs: &[(&str, &dyn Display)]) -> String {
    let pair = |(name, value): &(&str, &dyn Display)| {
        let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"");
        format!("{name}=\"{}\"", value.replace('\n', r"\n"))
    };
    format!("{{{}}}", Vec::from_iter(pairs.iter().map(pair)).join(","))
}

impl Page {
    /// A name that ends in `_total` is a counter. An unknown value has no series.
    fn metric<T: Labelled>(
        &mut self,
        name: &str,
        help: &str,
        items: &[T],
        value: impl Fn(&T) -> Option<f64>,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let _ = writeln!(
            self.0,
            "# HELP odmrpd_{name} {help}\n# TYPE odmrpd_{name} {kind}"
        );
        for (item, value) in items.iter().filter_map(|item| Some((item, value(item)?))) {
            let _ = writeln!(self.0, "odmrpd_{name}{} {value}", item.labels());
        }
    }

    fn single(&mut self, name: &str, help: &str, value: Option<f64>) {
        self.metric(name, help, &[()], |()| value);
    }

    /// One counter for each field of a section of `odmrpd show status`.
    fn totals(&mut self, section: &str, totals: &impl Serialize) {
        let fields = serde_json::to_value(totals).unwrap_or_default();
        for (field, value) in fields.as_object().into_iter().flatten() {
            let help = format!("The running total {section}.{field} of odmrpd show status.");
            self.single(&format!("{section}_{field}_total"), &help, value.as_f64());
        }
    }

    fn node(&mut self, status: &Status) {
        let readings = &status.readings;
        let [battery, speed, busy] = [
            &readings.battery,
            &readings.speed_mps,
            &readings.channel_busy,
        ]
        .map(|reading| reading.as_ref().map(|reading| reading.value));
        self.metric(
            "info",
            "What is running.",
            std::slice::from_ref(status),
            |_| Some(1.0),
        );
        self.single(
            "uptime_seconds",
            "Time since the start.",
            Some(status.uptime_s),
        );
        self.single(
            "neighbors",
            "Neighbours, in both families.",
            Some(status.neighbors as f64),
        );
        self.single("groups", "Groups known here.", Some(status.groups as f64));
        self.single("flows", "Flows known here.", Some(status.flows as f64));
        self.single("battery_ratio", "Charge left.", battery);
        self.single("speed_meters_per_second", "The node's speed.", speed);
        self.single("channel_busy_ratio", "Time that the channel is busy.", busy);
    }

    fn links(&mut self, interfaces: &[Interface], neighbors: &[Neighbor]) {
        self.metric(
            "interface_up",
            "Whether it is up and has an address.",
            interfaces,
            |i| Some((i.state == State::Up).into()),
        );
        self.metric("neighbor_signal_dbm", "Received signal.", neighbors, |n| {
            n.signal_dbm.map(f64::from)
        });
        self.metric(
            "neighbor_loss_ratio",
            "Its packets that are missed here.",
            neighbors,
            |n| n.loss,
        );
        self.metric(
            "neighbor_symmetric",
            "Whether it hears this node.",
            neighbors,
            |n| n.symmetric.map(f64::from),
        );
    }

    fn flows(&mut self, flows: &[Flow]) {
        self.metric(
            "flow_packets_total",
            "Packets, less duplicates.",
            flows,
            |f| Some(f.packets as f64),
        );
        self.metric(
            "flow_bytes_total",
            "The IP lengths of those packets.",
            flows,
            |f| Some(f.bytes as f64),
        );
        self.metric(
            "flow_forwarded_total",
            "Packets sent to the mesh.",
            flows,
            |f| Some(f.forwarded as f64),
        );
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        let labels = super::labels(&[("interface", &"a\"} 1\n\\")]);
        assert_eq!(labels, r#"{interface="a\"} 1\n\\"}"#);
    }
}
