//! Where each node is: fixed places, random waypoint, or a trace. Time only moves forward.

mod grid;
mod trace;

use std::f64::consts::TAU;

use rand::RngExt;

pub use grid::Grid;
pub use trace::Trace;

use super::random::{Purpose, Random, stream};
use super::scenario::{MobilityKeys, Span};
use super::{NEVER, Nanos, NodeId, from_seconds, seconds};
use crate::config::{Document, FileError, read_text};

/// Metres.
pub const MAX_COORDINATE: f64 = 1e8;
/// Metres a second.
pub const MAX_SPEED: f64 = 1e4;

pub type Point = [f64; 2];

pub fn distance_squared(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}

/// A stretch of straight motion, or of rest.
#[derive(Debug, Clone, Copy)]
struct Leg {
    from: Nanos,
    until: Nanos,
    origin: Point,
    velocity: [f64; 2],
}

impl Leg {
    fn rest(origin: Point, from: Nanos, until: Nanos) -> Self {
        Self {
            from,
            until,
            origin,
            velocity: [0.0; 2],
        }
    }

    fn toward(origin: Point, target: Point, speed: f64, from: Nanos) -> Self {
        let distance = distance_squared(origin, target).sqrt();
        if speed == 0.0 || distance == 0.0 {
            return Self::rest(origin, from, NEVER);
        }
        Self {
            from,
            until: from + from_seconds(distance / speed),
            origin,
            velocity: [0, 1].map(|axis| (target[axis] - origin[axis]) / distance * speed),
        }
    }

    fn at(&self, now: Nanos) -> Point {
        let elapsed = seconds(now - self.from);
        [
            self.origin[0] + self.velocity[0] * elapsed,
            self.origin[1] + self.velocity[1] * elapsed,
        ]
    }

    fn speed(&self) -> f64 {
        distance_squared(self.velocity, [0.0; 2]).sqrt()
    }
}

/// A scenario's nodes, before a seed places them.
pub enum Layout {
    Scripted(Trace),
    Random(usize, Waypoints),
}

#[derive(Clone, Copy)]
pub struct Waypoints {
    area: [f64; 2],
    speed: Span<f64>,
    /// Seconds.
    pause: Span<f64>,
}

impl Layout {
    pub fn of(keys: &MobilityKeys, document: &Document) -> Result<Self, FileError> {
        if let Some(path) = &keys.trace {
            let path = document.beside(path);
            let text = read_text(&path).map_err(|e| match e.line {
                None => document.error_at("mobility.trace", e.to_string()),
                Some(_) => e,
            })?;
            return Trace::parse(&path, &text).map(Self::Scripted);
        }
        if let Some(positions) = &keys.positions {
            return Ok(Self::Scripted(Trace::still(positions)));
        }
        let zero = Span { min: 0.0, max: 0.0 };
        let waypoints = Waypoints {
            area: keys.area.unwrap_or_default(),
            speed: keys.speed.unwrap_or(zero),
            pause: keys.pause.map_or(zero, |p| p.map(|end| end.as_secs_f64())),
        };
        Ok(Self::Random(keys.nodes.unwrap_or_default(), waypoints))
    }

    /// For nodes whose places matter only to a drawing.
    pub fn ring(nodes: usize, radius: f64) -> Self {
        let place = |node| {
            let (east, north) = (TAU * node as f64 / nodes as f64).sin_cos();
            [radius * east, radius * north]
        };
        Self::Scripted(Trace::still(&Vec::from_iter((0..nodes).map(place))))
    }

    pub fn nodes(&self) -> usize {
        match self {
            Self::Scripted(trace) => trace.paths.len(),
            Self::Random(nodes, _) => *nodes,
        }
    }
}

impl Waypoints {
    fn point(&self, random: &mut Random) -> Point {
        self.area.map(|side| side * random.random::<f64>())
    }

    /// A node travels, pauses, and travels again.
    fn after(&self, last: &Leg, random: &mut Random) -> Leg {
        let (here, now) = (last.at(last.until), last.until);
        if last.speed() > 0.0 {
            return Leg::rest(here, now, now + from_seconds(self.pause.draw(random)));
        }
        Leg::toward(here, self.point(random), self.speed.draw(random), now)
    }
}

enum Plan<'a> {
    Scripted(std::slice::Iter<'a, Leg>),
    Random(Waypoints, Box<Random>),
}

/// Every node's motion in one run.
pub struct Motion<'a> {
    legs: Vec<Leg>,
    /// Metres travelled before the current leg.
    travelled: Vec<f64>,
    plans: Vec<Plan<'a>>,
    top_speed: f64,
    jumps: &'a [Nanos],
}

impl<'a> Motion<'a> {
    pub fn new(layout: &'a Layout, seed: u64) -> Self {
        let begin = |node: NodeId| match layout {
            Layout::Scripted(trace) => ([0.0; 2], Plan::Scripted(trace.paths[node].iter())),
            Layout::Random(_, waypoints) => {
                let mut random = Box::new(stream(seed, Purpose::Motion, node));
                let origin = waypoints.point(&mut random);
                (origin, Plan::Random(*waypoints, random))
            }
        };
        let (legs, plans) = (0..layout.nodes())
            .map(begin)
            .map(|(origin, plan)| (Leg::rest(origin, 0, 0), plan))
            .unzip();
        let (top_speed, jumps) = match layout {
            Layout::Scripted(trace) => (trace.top_speed(), &trace.jumps[..]),
            Layout::Random(_, waypoints) => (waypoints.speed.max, &[][..]),
        };
        Self {
            legs,
            travelled: vec![0.0; layout.nodes()],
            plans,
            top_speed,
            jumps,
        }
    }

    #[inline]
    pub fn position(&mut self, node: NodeId, now: Nanos) -> Point {
        self.leg(node, now).at(now)
    }

    pub fn speed(&mut self, node: NodeId, now: Nanos) -> f64 {
        self.leg(node, now).speed()
    }

    /// Metres since the start.
    pub fn travelled(&mut self, node: NodeId, now: Nanos) -> f64 {
        let leg = *self.leg(node, now);
        self.travelled[node] + leg.speed() * seconds(now - leg.from)
    }

    /// The time before which no node is more than `metres` from where it is now.
    fn stays_within(&self, metres: f64, now: Nanos) -> Nanos {
        let next_jump = self.jumps.get(self.jumps.partition_point(|&t| t <= now));
        (now + from_seconds(metres / self.top_speed)).min(*next_jump.unwrap_or(&NEVER))
    }

    #[inline]
    fn leg(&mut self, node: NodeId, now: Nanos) -> &Leg {
        while self.legs[node].until <= now {
            self.begin_next_leg(node);
        }
        &self.legs[node]
    }

    #[cold]
    fn begin_next_leg(&mut self, node: NodeId) {
        let last = self.legs[node];
        self.travelled[node] += last.speed() * seconds(last.until - last.from);
        let stop = Leg::rest(last.at(last.until), last.until, NEVER);
        self.legs[node] = match &mut self.plans[node] {
            Plan::Scripted(legs) => legs.next().copied().unwrap_or(stop),
            Plan::Random(waypoints, random) => waypoints.after(&last, random),
        };
    }
}
