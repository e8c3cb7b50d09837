//! Passes the host's readings on to the router.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use tokio::sync::watch;

use super::Daemon;
use crate::config::{DaemonKeys, Role};
use crate::host::readings::{self, NeighborReadings, Snapshot};
use crate::protocol::{Event, HostReadings, Link, Time};

const LINK_INTERVAL: Duration = Duration::from_millis(500);

pub struct Sensing {
    pub latest: watch::Receiver<Snapshot>,
    told: HostReadings,
    /// The neighbours heard since the last report, at most twice `limits.neighbors`.
    heard: BTreeSet<Link>,
    last_report: Time,
}

impl Sensing {
    pub fn start(keys: &DaemonKeys) -> io::Result<Self> {
        let mesh = keys.interfaces.iter().filter(|i| i.role == Role::Mesh);
        let names = mesh.map(|interface| interface.name.clone()).collect();
        Ok(Self {
            latest: readings::spawn(keys.readings.clone(), names)?,
            told: HostReadings::default(),
            heard: BTreeSet::new(),
            last_report: Time::default(),
        })
    }

    pub fn last_report(&self) -> Time {
        self.last_report
    }

    pub fn next_report(&self) -> Option<Time> {
        (!self.heard.is_empty()).then(|| self.last_report + LINK_INTERVAL)
    }
}

impl Daemon {
    pub(super) fn note_heard(&mut self, link: Link) {
        if self.sensing.heard.len() < 2 * self.config.router.limits.neighbors {
            self.sensing.heard.insert(link);
        }
    }

    pub(super) fn readings_of(&self, link: Link) -> NeighborReadings {
        let (interface, mac) = (self.name_of(link.interface), self.path.mac_of(link));
        (self.sensing.latest.borrow()).neighbor(interface, link.address, mac)
    }

    /// Needs no wake-up of its own: it runs on every turn of the loop, which is at least each tick.
    pub(super) fn run_sensing(&mut self, now: Time) {
        let host = self.sensing.latest.borrow().host();
        if std::mem::replace(&mut self.sensing.told, host) != host {
            self.tell_router(Event::Readings(host));
        }
        if self.sensing.next_report().is_none_or(|due| now < due) {
            return;
        }
        self.sensing.last_report = now;
        for link in std::mem::take(&mut self.sensing.heard) {
            let reading = self.readings_of(link).link();
            self.tell_router(Event::LinkReading(link, reading));
        }
    }
}
