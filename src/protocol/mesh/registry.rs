//! How a mechanism describes itself, and how the settings choose among those that are registered.

use std::fmt;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::strategy::{Admission, Delivery, Duty, QueryFilter, Refresh, Repair, UpstreamChoice};
use crate::protocol::engine::LinkChange;
use crate::protocol::node::Node;
use crate::protocol::settings::check::Checked;
use crate::protocol::{Link, Settings};

/// What a mechanism needs of the rest of the router while it is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// The text completes "... through Hellos", in the error for a config that turns them off.
    Hellos(&'static str),
    /// The host's and the radio's readings.
    Readings,
    /// The data path's counters, often enough to notice a flow's silence.
    FrequentCounters,
    MultipointRelays,
    /// Queries record the routers that they pass.
    Paths,
    /// A neighbour outlasts more lost Hellos, because losing it stops its packets at once.
    LastingNeighbors,
    /// A Hello is sent only after a cycle in which the node has broadcast nothing else.
    SpareHellos,
    /// Every node sends Hellos, so a neighbour that has sent none is listed only while it is heard.
    HellosFromAll,
}

/// A mechanism that implements the trait `T`.
pub struct Mechanism<T: ?Sized> {
    /// What a config calls it. `None` if only other settings turn it on.
    pub name: Option<&'static str>,
    pub new: fn(&Settings) -> Box<T>,
    /// Whether other settings turn it on, although they do not name it.
    pub is_implied: fn(&Settings) -> bool,
    pub needs: &'static [Need],
    /// Refuses bad values in its table, and settings that it cannot work with. It runs even if
    /// the mechanism is off.
    pub check: fn(&Settings) -> Checked,
    /// What every node does for the mechanism, so that nodes with and without it share a mesh.
    pub duty: fn(&Settings) -> Option<Box<dyn Duty>>,
    /// For a repair: whether this change in a link is worth a visit to every route.
    pub watches: fn(&Node, Link, LinkChange) -> bool,
}

impl<T: ?Sized> Mechanism<T> {
    /// One that a config chooses by `name`.
    pub const fn named(name: &'static str, new: fn(&Settings) -> Box<T>) -> Self {
        Self {
            name: Some(name),
            ..Self::implied(|_| false, new)
        }
    }

    /// One that is on whenever `is_implied` holds.
    pub const fn implied(is_implied: fn(&Settings) -> bool, new: fn(&Settings) -> Box<T>) -> Self {
        Self {
            name: None,
            new,
            is_implied,
            needs: &[],
            check: |_| Ok(()),
            duty: |_| None,
            watches: |_, _, _| false,
        }
    }
}

impl<T: Kind + ?Sized> Mechanism<T> {
    pub fn is_on(&self, settings: &Settings) -> bool {
        T::chosen(settings).contains(self) || (self.is_implied)(settings)
    }

    /// Those of this kind that are on, in the order of the register.
    pub(super) fn all_on(settings: &Settings) -> impl Iterator<Item = &'static Self> {
        T::REGISTERED.iter().filter(|one| one.is_on(settings))
    }

    pub(super) fn make_all(settings: &Settings) -> Vec<Box<T>> {
        Self::all_on(settings)
            .map(|one| (one.new)(settings))
            .collect()
    }

    /// For the kinds of which a node runs exactly one.
    pub(super) fn make_one(settings: &Settings) -> Box<T> {
        let first = Self::all_on(settings).next();
        (first.unwrap_or(&T::REGISTERED[0]).new)(settings)
    }
}

/// Implemented for each trait of `strategy` by [`register`].
pub trait Registered: 'static {
    const REGISTERED: &'static [Mechanism<Self>];
    /// The names of `REGISTERED`, as serde's errors want them.
    fn names() -> &'static [&'static str];
}

/// A trait of `strategy`, and the key that chooses its mechanisms.
pub trait Kind: Registered {
    fn chosen(settings: &Settings) -> &[Mechanism<Self>];
}

impl Kind for dyn QueryFilter {
    fn chosen(settings: &Settings) -> &[Mechanism<Self>] {
        &settings.query_filters
    }
}

impl Kind for dyn UpstreamChoice {
    fn chosen(settings: &Settings) -> &[Mechanism<Self>] {
        std::slice::from_ref(&settings.upstream)
    }
}

impl Kind for dyn Refresh {
    fn chosen(settings: &Settings) -> &[Mechanism<Self>] {
        std::slice::from_ref(&settings.refresh)
    }
}

impl Kind for dyn Repair {
    fn chosen(settings: &Settings) -> &[Mechanism<Self>] {
        &settings.repair
    }
}

impl Kind for dyn Admission {
    fn chosen(settings: &Settings) -> &[Mechanism<Self>] {
        std::slice::from_ref(&settings.admission)
    }
}

impl Kind for dyn Delivery {
    fn chosen(_: &Settings) -> &[Mechanism<Self>] {
        &[]
    }
}

/// Lists the mechanisms of each kind. It also defines `with_tables!`, which hands the names and
/// types of their config tables to the macro that declares `Settings`.
macro_rules! register {
    ($($kind:ident { $($mechanism:path $(=> $table:ident: $($type:ident)::+)?,)+ })+) => {
        $(impl registry::Registered for dyn $kind {
            const REGISTERED: &'static [Mechanism<Self>] = &[$($mechanism),+];

            fn names() -> &'static [&'static str] {
                static NAMES: std::sync::OnceLock<Vec<&str>> = std::sync::OnceLock::new();
                NAMES.get_or_init(|| Self::REGISTERED.iter().filter_map(|one| one.name).collect())
            }
        })+

        macro_rules! with_tables {
            ($declare:ident) => {
                $declare! { $($($($table: crate::protocol::mesh::$($type)::+,)?)+)+ }
            };
        }
        pub(super) use with_tables;
    };
}
pub(super) use register;

/// What a mechanism of any kind tells of itself under some settings.
struct Summary {
    is_on: bool,
    needs: &'static [Need],
    check: fn(&Settings) -> Checked,
    duty: fn(&Settings) -> Option<Box<dyn Duty>>,
}

fn summaries(settings: &Settings) -> impl Iterator<Item = Summary> {
    fn of<T: Kind + ?Sized>(settings: &Settings) -> impl Iterator<Item = Summary> {
        T::REGISTERED.iter().map(|one| Summary {
            is_on: one.is_on(settings),
            needs: one.needs,
            check: one.check,
            duty: one.duty,
        })
    }
    of::<dyn QueryFilter>(settings)
        .chain(of::<dyn UpstreamChoice>(settings))
        .chain(of::<dyn Refresh>(settings))
        .chain(of::<dyn Repair>(settings))
        .chain(of::<dyn Admission>(settings))
        .chain(of::<dyn Delivery>(settings))
}

/// All that the mechanisms which are on need.
pub fn needs(settings: &Settings) -> impl Iterator<Item = Need> {
    let on = summaries(settings).filter(|one| one.is_on);
    on.flat_map(|one| one.needs).copied()
}

pub fn check_mechanisms(settings: &Settings) -> Checked {
    summaries(settings).try_for_each(|one| (one.check)(settings))
}

pub(super) fn duties(settings: &Settings) -> Vec<Box<dyn Duty>> {
    let duties = summaries(settings).filter_map(|one| (one.duty)(settings));
    duties.collect()
}

/// Which of the registered mechanisms are on.
pub(super) fn selection(settings: &Settings) -> Vec<bool> {
    summaries(settings).map(|one| one.is_on).collect()
}

impl<T: ?Sized> Clone for Mechanism<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for Mechanism<T> {}

impl<T: ?Sized> PartialEq for Mechanism<T> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl<T: ?Sized> fmt::Debug for Mechanism<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

impl<T: ?Sized> Serialize for Mechanism<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.name.serialize(serializer)
    }
}

impl<'de, T: Registered + ?Sized> Deserialize<'de> for Mechanism<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let is_meant = |name: &str| name.eq_ignore_ascii_case(text.trim());
        let found = T::REGISTERED
            .iter()
            .find(|one| one.name.is_some_and(is_meant));
        found
            .copied()
            .ok_or_else(|| D::Error::unknown_variant(&text, T::names()))
    }
}
