//! Reads ns-2 movement files, as `setdest` and BonnMotion write them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use super::{Leg, MAX_COORDINATE, MAX_SPEED, Point};
use crate::config::FileError;
use crate::sim::{NEVER, Nanos, NodeId, from_seconds};

pub struct Trace {
    /// Each node's legs, with no gap from time 0.
    pub(super) paths: Vec<Vec<Leg>>,
    /// When some node is put in a new place at once, in order.
    pub(super) jumps: Vec<Nanos>,
}

#[derive(Clone, Copy)]
enum Command {
    Set { axis: usize, value: f64 },
    Head { target: Point, speed: f64 },
}

#[derive(Default)]
struct Script {
    first_line: usize,
    origin: [Option<f64>; 2],
    timed: Vec<(Nanos, Command)>,
}

impl Trace {
    pub fn still(positions: &[Point]) -> Self {
        Self {
            paths: positions.iter().map(|&place| path(place, &[])).collect(),
            jumps: Vec::new(),
        }
    }

    pub fn parse(file: &Path, text: &str) -> Result<Self, FileError> {
        let mut trace = Self::still(&[]);
        for (expected, (node, mut script)) in scripts(file, text)?.into_iter().enumerate() {
            let fault = |message| FileError::new(file, Some(script.first_line), message);
            if node != expected {
                let message = format!("node {node} is here but node {expected} is not");
                return Err(fault(message + "; number the nodes from 0 with no gap"));
            }
            let [Some(x), Some(y)] = script.origin else {
                return Err(fault(format!(
                    "node {node} needs both `set X_` and `set Y_`"
                )));
            };
            script.timed.sort_by_key(|&(time, _)| time);
            let jumps = (script.timed.iter()).filter(|(_, c)| matches!(c, Command::Set { .. }));
            trace.jumps.extend(jumps.map(|&(time, _)| time));
            trace.paths.push(path([x, y], &script.timed));
        }
        if trace.paths.is_empty() {
            return Err(FileError::new(file, Some(1), "the trace has no nodes"));
        }
        trace.jumps.sort_unstable();
        Ok(trace)
    }

    pub(super) fn top_speed(&self) -> f64 {
        let legs = self.paths.iter().flatten();
        legs.map(Leg::speed).fold(0.0, f64::max)
    }
}

fn scripts(file: &Path, text: &str) -> Result<BTreeMap<NodeId, Script>, FileError> {
    let mut scripts = BTreeMap::<NodeId, Script>::new();
    for (line, text) in (1..).zip(text.lines()) {
        let parsed = parse_line(text).map_err(|why| FileError::new(file, Some(line), why))?;
        let Some((time, node, command)) = parsed else {
            continue;
        };
        let script = scripts.entry(node).or_insert_with(|| Script {
            first_line: line,
            ..Script::default()
        });
        match (time, command) {
            (0, Command::Set { axis, value }) => script.origin[axis] = Some(value),
            timed => script.timed.push(timed),
        }
    }
    Ok(scripts)
}

/// `None` for a line that moves no node in the plane.
fn parse_line(line: &str) -> Result<Option<(Nanos, NodeId, Command)>, String> {
    let code = line.split('#').next().unwrap_or_default();
    let words = code.split(|c: char| c.is_whitespace() || "\";".contains(c));
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    let (time, words) = match words[..] {
        ["$ns_", "at", time, ref rest @ ..] if !rest.is_empty() => {
            (from_seconds(number(time, "time", 0.0..=1e9)?), rest)
        }
        _ => (0, &words[..]),
    };
    let coordinate = |word| number(word, "coordinate", -MAX_COORDINATE..=MAX_COORDINATE);
    let (node, command) = match *words {
        [] | ["$god_", ..] | ["set", "god_", ..] | [_, "set", "Z_", _] => return Ok(None),
        [node, "set", name @ ("X_" | "Y_"), value] => {
            let (axis, value) = (usize::from(name == "Y_"), coordinate(value)?);
            (node, Command::Set { axis, value })
        }
        [node, "setdest", x, y, speed] => {
            let target = [coordinate(x)?, coordinate(y)?];
            let speed = number(speed, "speed", 0.0..=MAX_SPEED)?;
            (node, Command::Head { target, speed })
        }
        _ => {
            return Err(
                "expected `$node_(N) set X_ METRES` or `$ns_ at SECONDS \"$node_(N) setdest X Y SPEED\"`".into(),
            );
        }
    };
    let id = (node.strip_prefix("$node_("))
        .and_then(|rest| rest.strip_suffix(')')?.parse().ok())
        .ok_or_else(|| format!("`{node}` is not a node; write it like `$node_(0)`"))?;
    Ok(Some((time, id, command)))
}

fn number(word: &str, what: &str, bounds: RangeInclusive<f64>) -> Result<f64, String> {
    let (least, most) = (bounds.start(), bounds.end());
    (word.parse().ok())
        .filter(|value| bounds.contains(value))
        .ok_or_else(|| format!("`{word}` is not a {what} from {least} to {most}"))
}

/// A command cuts short the leg in progress. A node that arrives rests until the next one.
fn path(origin: Point, commands: &[(Nanos, Command)]) -> Vec<Leg> {
    let mut legs = Vec::new();
    let mut leg = Leg::rest(origin, 0, NEVER);
    for &(time, command) in commands {
        if leg.until < time {
            legs.push(leg);
            leg = Leg::rest(leg.at(leg.until), leg.until, NEVER);
        }
        legs.push(Leg { until: time, ..leg });
        let mut here = leg.at(time);
        leg = match command {
            Command::Head { target, speed } => Leg::toward(here, target, speed, time),
            Command::Set { axis, value } => {
                here[axis] = value;
                Leg::rest(here, time, NEVER)
            }
        };
    }
    legs.push(leg);
    legs
}

#[cfg(test)]
mod tests {
    use super::super::{Layout, Motion};
    use super::*;
    use crate::sim::SECOND;

    #[test]
    fn a_node_arrives_rests_is_diverted_and_jumps() {
        let text = "# nodes: 1, max x: 500.00\n\
            $node_(0) set X_ 0.0\n$node_(0) set Y_ 0.0\n$node_(0) set Z_ 0.0\n\
            $god_ set-dist 0 1 16777215\n\
            $ns_ at 20.0 \"$node_(0) setdest 100.0 500.0 5.0\"\n\
            $ns_ at 1.0 \"$node_(0) setdest 100.0 0.0 10.0\"\n\
            $ns_ at 2.5 \"$god_ set-dist 0 1 2\"\n\
            # $ns_ at 11.0 \"$node_(0) setdest 100.0 0.0 0.0\"\n\
            $ns_ at 30.0 \"$node_(0) setdest 0.0 50.0 1.0\"\n\
            $ns_ at 40.0 \"$node_(0) set X_ 7.0\"\n";
        let layout = Layout::Scripted(Trace::parse(Path::new("t"), text).unwrap());
        let mut motion = Motion::new(&layout, 0);
        for (second, place) in [
            (0, [0.0, 0.0]),
            (6, [50.0, 0.0]),
            (15, [100.0, 0.0]),
            (30, [100.0, 50.0]),
            (35, [95.0, 50.0]),
            (99, [7.0, 50.0]),
        ] {
            assert_eq!(motion.position(0, second * SECOND), place, "at {second} s");
        }
        assert_eq!(motion.travelled(0, 99 * SECOND), 160.0);
    }
}
