//! Pairs the router's neighbours, which are IP addresses, with the hardware addresses on frames.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::host::Mac;
use crate::protocol::{Family, InterfaceId, Link, Time};

/// A hardware address seldom changes, so it is not looked up for every control packet.
const RECHECK: Duration = Duration::from_secs(1);
/// Longer than any variant's neighbours stay silent.
const LIFETIME: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Neighbors {
    macs: BTreeMap<Link, (Mac, Time)>,
    links: BTreeMap<(InterfaceId, Mac, Family), Link>,
}

impl Neighbors {
    pub fn mac(&self, link: Link) -> Option<Mac> {
        self.macs.get(&link).map(|&(mac, _)| mac)
    }

    /// Its hardware address, unless another neighbour on its interface has the same.
    pub fn sole_mac(&self, link: Link) -> Option<Mac> {
        let place = |link: &Link| (link.interface, Family::of(link.address));
        let mac = self.mac(link)?;
        let mut sharers = (self.macs.iter())
            .filter(|(other, (theirs, _))| *theirs == mac && place(other) == place(&link));
        sharers.nth(1).is_none().then_some(mac)
    }

    pub fn link(&self, interface: InterfaceId, mac: Mac, family: Family) -> Option<Link> {
        self.links.get(&(interface, mac, family)).copied()
    }

    /// Whether to look the neighbour up: it is new and there is room, or it is due a check.
    pub fn wants(&self, now: Time, link: Link, limit: usize) -> bool {
        match self.macs.get(&link) {
            Some(&(_, checked)) => now - checked >= RECHECK,
            None => self.macs.len() < limit,
        }
    }

    /// Returns whether the address is new.
    pub fn learn(&mut self, now: Time, link: Link, mac: Mac) -> bool {
        let old = self.macs.insert(link, (mac, now)).map(|(mac, _)| mac);
        let key = |mac| (link.interface, mac, Family::of(link.address));
        if let Some(old) = old.filter(|&old| self.links.get(&key(old)) == Some(&link)) {
            self.links.remove(&key(old));
        }
        self.links.insert(key(mac), link);
        old != Some(mac)
    }

    /// Returns whether any address was forgotten.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.macs.len();
        (self.macs).retain(|_, &mut (_, checked)| now - checked < LIFETIME);
        self.links.retain(|_, link| self.macs.contains_key(link));
        self.macs.len() < before
    }
}
