//! How a mechanism describes itself, and how the settings choose among those that are registered.

use super::strategy::{Admission, Delivery, Duty, QueryFilter, Refresh, Repair, UpstreamChoice};
use crate::protocol::node::Node;
use crate::protocol::node::engine::LinkChange;
use crate::protocol::{Link, Settings};

/// A mechanism that implements the trait `T`.
pub struct Mechanism<T: ?Sized> {
    pub is_on: fn(&Settings) -> bool,
    pub new: fn(&Settings) -> Box<T>,
    /// What every node does for the mechanism, so that nodes with and without it share a mesh.
    pub duty: fn(&Settings) -> Option<Box<dyn Duty>>,
    /// For a repair: whether this change in a link is worth a visit to every route.
    pub watches: fn(&Node, Link, LinkChange) -> bool,
}

impl<T: ?Sized> Mechanism<T> {
    pub const fn when(is_on: fn(&Settings) -> bool, new: fn(&Settings) -> Box<T>) -> Self {
        Self {
            is_on,
            new,
            duty: |_| None,
            watches: |_, _, _| false,
        }
    }
}

/// The mechanisms of each kind.
pub struct Register {
    pub filters: &'static [Mechanism<dyn QueryFilter>],
    pub choices: &'static [Mechanism<dyn UpstreamChoice>],
    pub refreshes: &'static [Mechanism<dyn Refresh>],
    pub repairs: &'static [Mechanism<dyn Repair>],
    pub admissions: &'static [Mechanism<dyn Admission>],
    pub deliveries: &'static [Mechanism<dyn Delivery>],
}

pub(super) fn all_on<'a, T: ?Sized>(
    kind: &'a [Mechanism<T>],
    settings: &'a Settings,
) -> impl Iterator<Item = &'a Mechanism<T>> {
    kind.iter().filter(|one| (one.is_on)(settings))
}

pub(super) fn make_all<T: ?Sized>(kind: &[Mechanism<T>], settings: &Settings) -> Vec<Box<T>> {
    let on = all_on(kind, settings);
    on.map(|one| (one.new)(settings)).collect()
}

/// For the kinds of which a node runs exactly one.
pub(super) fn make_one<T: ?Sized>(kind: &[Mechanism<T>], settings: &Settings) -> Box<T> {
    (all_on(kind, settings).next().unwrap_or(&kind[0]).new)(settings)
}

/// A mechanism's `is_on` and `duty`, which are the same for every kind.
type Summary = (
    fn(&Settings) -> bool,
    fn(&Settings) -> Option<Box<dyn Duty>>,
);

impl Register {
    fn summaries(&self) -> impl Iterator<Item = Summary> {
        fn of<T: ?Sized>(kind: &[Mechanism<T>]) -> impl Iterator<Item = Summary> {
            kind.iter().map(|one| (one.is_on, one.duty))
        }
        (of(self.filters).chain(of(self.choices)))
            .chain(of(self.refreshes).chain(of(self.repairs)))
            .chain(of(self.admissions).chain(of(self.deliveries)))
    }

    pub(super) fn duties(&self, settings: &Settings) -> Vec<Box<dyn Duty>> {
        let duties = self.summaries().filter_map(|(_, duty)| duty(settings));
        duties.collect()
    }

    /// Which of the mechanisms are on.
    pub(super) fn selection(&self, settings: &Settings) -> Vec<bool> {
        self.summaries().map(|(is_on, _)| is_on(settings)).collect()
    }
}
