//! Readings, each with where it came from and when.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::config::{GivenReadings, NeighborAddress, Position};
use crate::protocol::{BitRate, Dbm, HostReadings, LinkReading};

/// Where two sources give one reading, the earlier here wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    File,
    Config,
    Nl80211,
    PowerSupply,
    Gpsd,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Config => "config",
            Self::Nl80211 => "nl80211",
            Self::PowerSupply => "power_supply",
            Self::Gpsd => "gpsd",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Reading<T> {
    pub value: T,
    pub source: Source,
    /// A value from the config has no time.
    pub at: Option<Instant>,
}

impl<T> Reading<T> {
    pub(super) fn now(value: T, source: Source) -> Self {
        Self {
            value,
            source,
            at: Some(Instant::now()),
        }
    }

    pub fn age(&self) -> Option<Duration> {
        self.at.map(|at| at.elapsed())
    }
}

/// How a source names a neighbour.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum NeighborKey {
    Given(NeighborAddress),
    /// As one interface hears it.
    Station(String, [u8; 6]),
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct NeighborReadings {
    pub signal: Option<Reading<Dbm>>,
    pub bit_rate: Option<Reading<BitRate>>,
}

impl NeighborReadings {
    fn merge(self, other: Self) -> Self {
        Self {
            signal: best(self.signal, other.signal),
            bit_rate: best(self.bit_rate, other.bit_rate),
        }
    }

    /// For the router.
    pub fn link(&self) -> LinkReading {
        LinkReading {
            signal: value(self.signal),
            bit_rate: value(self.bit_rate),
        }
    }
}

/// All that is known at one moment. `None` is unknown; the units are those of [`HostReadings`].
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Snapshot {
    pub battery: Option<Reading<f64>>,
    pub speed: Option<Reading<f64>>,
    pub position: Option<Reading<Position>>,
    pub bit_rate: Option<Reading<BitRate>>,
    pub channel_busy: Option<Reading<f64>>,
    pub(super) neighbors: BTreeMap<NeighborKey, NeighborReadings>,
}

impl Snapshot {
    /// What the config or a file gives outright.
    pub(super) fn given(values: &GivenReadings, source: Source, at: Option<Instant>) -> Self {
        let number = |value| Reading { value, source, at };
        let share = |percent: f64| number(percent / 100.0);
        let rate = |value| Reading { value, source, at };
        let neighbors = values.neighbor.iter().map(|(&address, given)| {
            let readings = NeighborReadings {
                signal: given.signal_dbm.map(|value| Reading { value, source, at }),
                bit_rate: given.bit_rate.map(rate),
            };
            (NeighborKey::Given(address), readings)
        });
        Self {
            battery: values.battery_percent.map(share),
            speed: values.speed.map(number),
            position: values.position.map(|value| Reading { value, source, at }),
            bit_rate: values.bit_rate.map(rate),
            channel_busy: values.channel_busy_percent.map(share),
            neighbors: neighbors.collect(),
        }
    }

    /// For the router.
    pub fn host(&self) -> HostReadings {
        HostReadings {
            battery: value(self.battery),
            speed: value(self.speed),
            bit_rate: value(self.bit_rate),
            channel_busy: value(self.channel_busy),
        }
    }

    /// What is known of the neighbour that `interface` hears. A radio knows it only by its MAC address.
    pub fn neighbor(
        &self,
        interface: &str,
        address: IpAddr,
        mac: Option<[u8; 6]>,
    ) -> NeighborReadings {
        let keys = [
            Some(NeighborKey::Given(NeighborAddress::Ip(address))),
            mac.map(|mac| NeighborKey::Given(NeighborAddress::Mac(mac))),
            mac.map(|mac| NeighborKey::Station(interface.into(), mac)),
        ];
        let found = keys
            .iter()
            .flatten()
            .filter_map(|key| self.neighbors.get(key).copied());
        found.fold(NeighborReadings::default(), NeighborReadings::merge)
    }

    pub(super) fn merge(mut self, other: &Self) -> Self {
        for (key, &theirs) in &other.neighbors {
            let ours = self.neighbors.entry(key.clone()).or_default();
            *ours = ours.merge(theirs);
        }
        Self {
            battery: best(self.battery, other.battery),
            speed: best(self.speed, other.speed),
            position: best(self.position, other.position),
            bit_rate: best(self.bit_rate, other.bit_rate),
            channel_busy: best(self.channel_busy, other.channel_busy),
            neighbors: self.neighbors,
        }
    }
}

fn best<T>(a: Option<Reading<T>>, b: Option<Reading<T>>) -> Option<Reading<T>> {
    a.into_iter().chain(b).min_by_key(|reading| reading.source)
}

fn value<T>(reading: Option<Reading<T>>) -> Option<T> {
    reading.map(|reading| reading.value)
}
