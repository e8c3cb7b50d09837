//! Serves `/metrics` over HTTP, in Prometheus's text format 0.0.4.

mod page;

use std::io;
use std::task::Context;

use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

pub use page::render;

use super::Error;
use super::control::{Call, Connections, Request, call};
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
        (self.connections).accept(
            context,
            accept,
            |stream| serve(stream, caller.clone()),
            |reason| response("503 Service Unavailable", &reason),
        );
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
    stream.write_all(response(status, &body).as_bytes()).await
}

fn response(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE}\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
}
