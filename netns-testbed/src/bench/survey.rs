//! How soon `odmrpd map` and `odmrpd trace` answer, from the corner of a grid whose links lose packets.

use std::io;
use std::time::Instant;

use serde::Serialize;
use serde_json::Value;

use super::Bench;
use super::scale::squarest;
use crate::{GROUP_V4, Impairment, Result, Stream, Topology};

const LOSS_PERCENT: f64 = 10.0;
/// Packets a second, from the opposite corner.
const RATE: u32 = 20;
/// The stream is stopped after the last survey, or else after so many packets.
const MOST_PACKETS: u32 = 300 * RATE;

#[derive(Serialize)]
pub struct Survey {
    pub command: &'static str,
    pub daemons: usize,
    pub answered: usize,
    /// From the start of the command to its end.
    pub seconds: f64,
}

pub fn measure(bench: &Bench) -> Result<Vec<Survey>> {
    let daemons = bench.daemons as usize;
    let (columns, rows) = squarest(daemons);
    let mesh = bench.mesh(Topology::grid(columns, rows))?;
    mesh.impair_all(Impairment::loss(LOSS_PERCENT))?;
    mesh.start_all()?;
    let own = mesh.node(0);
    let listener = own.listen(GROUP_V4)?;
    let stream = Stream::to(GROUP_V4).count(MOST_PACKETS).rate(RATE);
    let _sender = mesh.node(daemons - 1).start_sending(stream.ttl(u8::MAX))?;
    listener.wait_for(RATE as usize)?;
    let ask = |(command, words): (&'static str, String)| {
        let start = Instant::now();
        let text = own.ask(&format!("{command} {words} --json"))?;
        let seconds = start.elapsed().as_secs_f64();
        let answer: Value = serde_json::from_str(&text).map_err(io::Error::from)?;
        let nodes = answer["nodes"].as_array().into_iter().flatten();
        let on_map = nodes.filter(|node| node["properties"]["state"] == "answered");
        let answered = answer["answered"]
            .as_u64()
            .map_or(on_map.count(), |count| count as usize);
        Ok(Survey {
            command,
            daemons,
            answered,
            seconds,
        })
    };
    let round = |_| [("map", String::new()), ("trace", GROUP_V4.to_string())];
    (0..bench.repeats).flat_map(round).map(ask).collect()
}
