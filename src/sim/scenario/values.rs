//! Values that a scenario can write in more than one way.

use rand::RngExt;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use toml::Value;

use super::MAX_NODES;
use crate::sim::NodeId;
use crate::sim::random::Random;

fn convert<T: DeserializeOwned, E: Error>(value: Value) -> Result<T, E> {
    value.try_into().map_err(|e| E::custom(e.message()))
}

/// One value, or `{ min = .., max = .. }` to draw from uniformly.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Span<T> {
    pub min: T,
    pub max: T,
}

impl<T: Copy> Span<T> {
    pub fn map<U>(self, f: impl Fn(T) -> U) -> Span<U> {
        Span {
            min: f(self.min),
            max: f(self.max),
        }
    }
}

impl Span<f64> {
    pub fn draw(self, random: &mut Random) -> f64 {
        self.min + (self.max - self.min) * random.random::<f64>()
    }
}

impl<'de, T: DeserializeOwned + Copy> Deserialize<'de> for Span<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Ends<T> {
            min: T,
            max: T,
        }
        match Value::deserialize(deserializer)? {
            ends @ Value::Table(_) => convert(ends).map(|Ends { min, max }| Self { min, max }),
            Value::Array(_) => Err(Error::custom("write a range as { min = .., max = .. }")),
            one => convert(one).map(|min| Self { min, max: min }),
        }
    }
}

/// A `Span` that each node draws from once, or a list that is dealt to the nodes in turn.
#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum PerNode<T> {
    Drawn(Span<T>),
    Listed(Vec<T>),
}

impl<T: Copy> PerNode<T> {
    pub fn of(&self, node: NodeId, random: &mut Random, number: impl Fn(T) -> f64) -> f64 {
        match self {
            Self::Drawn(span) => span.map(number).draw(random),
            Self::Listed(values) => number(values[node % values.len()]),
        }
    }
}

impl<'de, T: DeserializeOwned + Copy> Deserialize<'de> for PerNode<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::Array(list) if list.is_empty() => Err(Error::custom("the list is empty")),
            list @ Value::Array(_) => convert(list).map(Self::Listed),
            span => convert(span).map(Self::Drawn),
        }
    }
}

/// `[0, 1, 2]`, `"0-2"`, `"all"`, or a count of nodes to draw.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub enum Nodes {
    All,
    Listed(Vec<NodeId>),
    Drawn(usize),
}

impl TryFrom<Value> for Nodes {
    type Error = &'static str;
    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let nodes = match value {
            Value::Integer(count) => count.try_into().ok().map(Self::Drawn),
            Value::String(word) if word.trim().eq_ignore_ascii_case("all") => Some(Self::All),
            Value::String(range) => inclusive_range(&range).map(Self::Listed),
            list => list.try_into().ok().map(Self::Listed),
        };
        nodes
            .ok_or("write nodes as a list like [0, 1, 2], a range like \"0-2\", \"all\", or a count to draw")
    }
}

fn inclusive_range(text: &str) -> Option<Vec<NodeId>> {
    let (first, last) = text.split_once('-')?;
    let (first, last) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
    (first <= last && last < MAX_NODES).then(|| (first..=last).collect())
}
