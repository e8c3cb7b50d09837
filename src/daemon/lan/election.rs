//! Chooses which of the mesh nodes on one LAN is its gateway. It has no sockets and no clock.
//!
//! The IGMP querier will not do: it may be a switch, and takes minutes to replace.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use crate::host::Mac;
use crate::protocol::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Pace {
    interval: Duration,
    /// A node that is silent for this long is gone.
    timeout: Duration,
}

/// That of a node that is alone on its LAN, and of older releases.
const LEISURELY: Pace = Pace {
    interval: Duration::from_secs(1),
    timeout: Duration::from_millis(3500),
};
const BRISK: Pace = Pace {
    interval: Duration::from_millis(500),
    timeout: Duration::from_millis(2750),
};
/// A rival that goes on serving beside this node for so long does not hear it.
const DEAF_AFTER: Duration = Duration::from_millis(800);
/// A new node listens for this long after its first beacon: for the rivals' answers to that, and
/// for their next regular beacons.
const LISTEN: Duration = Duration::from_millis(1500);
/// The least time between two beacons.
const SPACING: Duration = Duration::from_millis(100);

/// An RFC 5444 packet of one message, type 240, whose one TLV, type 224, holds the flags.
const BEACON: [u8; 10] = [0, 240, 0x03, 0, 10, 0, 4, 224, 0x10, 1];
const SERVING: u8 = 1;
const HAS_MESH: u8 = 2;
const LEAVING: u8 = 4;
const NEW: u8 = 8;
const IS_BRISK: u8 = 16;

/// The greatest wins. A node that returns does not unseat the one that took over.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    has_mesh: bool,
    serving: bool,
    /// Nodes that were shipped alike may have one IP address.
    name: Reverse<(IpAddr, Mac)>,
}

/// Another node that serves the LAN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Gateway {
    pub address: IpAddr,
    pub mac: Mac,
    /// It served on when it should have given way, so it does not get this node's beacons.
    pub is_deaf: bool,
    has_mesh: bool,
    /// When it was first heard while this node served too.
    doubled_since: Option<Time>,
    gone_at: Time,
}

pub struct Election {
    own: Rank,
    /// The best other node, and when it will be taken for gone.
    rival: Option<(Rank, Time)>,
    gateway: Option<Gateway>,
    listening_until: Option<Time>,
    last_beacon: Option<(Time, Pace)>,
    next_beacon: Time,
}

impl Election {
    pub fn new(now: Time, address: IpAddr, mac: Mac) -> Self {
        Self {
            own: Rank {
                has_mesh: false,
                serving: false,
                name: Reverse((address, mac)),
            },
            rival: None,
            gateway: None,
            listening_until: Some(now + LISTEN),
            last_beacon: None,
            next_beacon: now,
        }
    }

    /// `has_mesh` is whether a mesh interface of this node is up, and not known to reach nobody.
    pub fn configure(&mut self, now: Time, address: IpAddr, mac: Mac, has_mesh: bool) {
        let name = Reverse((address, mac));
        if (name, has_mesh) != (self.own.name, self.own.has_mesh) {
            (self.own.name, self.own.has_mesh) = (name, has_mesh);
            self.hurry(now);
        }
    }

    pub fn is_serving(&self) -> bool {
        self.own.serving
    }

    pub fn has_rival(&self) -> bool {
        self.rival.is_some()
    }

    pub fn other_gateway(&self) -> Option<Gateway> {
        self.gateway
    }

    /// If this node is serving, the time by which it must stop unless it sends another beacon.
    pub fn serving_until(&self) -> Option<Time> {
        let (last_beacon, pace) = self.last_beacon.filter(|_| self.own.serving)?;
        Some(last_beacon + (pace.timeout - SPACING))
    }

    pub fn next_deadline(&self) -> Time {
        let others = [
            self.rival.map(|(_, gone)| gone),
            self.gateway.map(|gateway| gateway.gone_at),
            self.listening_until,
        ];
        others
            .into_iter()
            .flatten()
            .fold(self.next_beacon, Time::min)
    }

    /// Takes any datagram to port 269. Returns whether it is a beacon.
    pub fn handle_datagram(&mut self, now: Time, sender: IpAddr, mac: Mac, bytes: &[u8]) -> bool {
        let Some(&[flags]) = bytes.strip_prefix(&BEACON) else {
            return false;
        };
        let rank = Rank {
            has_mesh: flags & HAS_MESH != 0,
            serving: flags & SERVING != 0,
            name: Reverse((sender, mac)),
        };
        let pace = if flags & IS_BRISK != 0 {
            BRISK
        } else {
            LEISURELY
        };
        let is_first = self.rival.is_none();
        self.rival.take_if(|(old, _)| old.name == rank.name);
        if flags & LEAVING == 0 && self.rival.is_none_or(|(best, _)| rank > best) {
            self.rival = Some((rank, now + pace.timeout));
        }
        self.follow_gateway(now, rank, now + pace.timeout);
        if is_first || flags & NEW != 0 || rank.serving && self.own.serving {
            self.hurry(now);
        }
        self.decide(now);
        true
    }

    fn follow_gateway(&mut self, now: Time, rank: Rank, gone_at: Time) {
        let Reverse((address, mac)) = rank.name;
        let old = (self.gateway).take_if(|old| (old.address, old.mac) == (address, mac));
        if rank.serving {
            let doubled_since =
                (self.own.serving).then(|| old.and_then(|old| old.doubled_since).unwrap_or(now));
            self.gateway = Some(Gateway {
                address,
                mac,
                is_deaf: old.is_some_and(|old| old.is_deaf)
                    || doubled_since.is_some_and(|since| now - since >= DEAF_AFTER),
                has_mesh: rank.has_mesh,
                doubled_since,
                gone_at,
            });
        }
    }

    /// The beacon to send, if one is due.
    pub fn handle_timer(&mut self, now: Time) -> Option<Vec<u8>> {
        self.rival.take_if(|&mut (_, gone)| gone <= now);
        self.gateway.take_if(|gateway| gateway.gone_at <= now);
        if self.last_beacon.is_none() {
            self.listening_until = Some(now + LISTEN);
        }
        self.listening_until.take_if(|&mut until| until <= now);
        self.decide(now);
        if now < self.next_beacon {
            return None;
        }
        let pace = if self.has_rival() { BRISK } else { LEISURELY };
        (self.last_beacon, self.next_beacon) = (Some((now, pace)), now + pace.interval);
        let flags = [
            (self.own.serving, SERVING),
            (self.own.has_mesh, HAS_MESH),
            (self.listening_until.is_some(), NEW),
            (pace == BRISK, IS_BRISK),
        ];
        Some(beacon(flags.iter().filter(|f| f.0).map(|f| f.1).sum()))
    }

    /// The last beacon, on which another node takes over at once.
    pub fn farewell() -> Vec<u8> {
        beacon(LEAVING)
    }

    fn decide(&mut self, now: Time) {
        let wins = self.rival.is_none_or(|(rival, _)| self.own > rival);
        let gives_way = (self.gateway).is_some_and(|other| other.is_deaf && other.has_mesh);
        let serving = wins && !gives_way && self.listening_until.is_none();
        if serving != self.own.serving {
            self.own.serving = serving;
            self.hurry(now);
        }
    }

    /// Has the next beacon sent as soon as may be.
    pub fn hurry(&mut self, now: Time) {
        let earliest = self.last_beacon.map_or(now, |(last, _)| last + SPACING);
        self.next_beacon = self.next_beacon.min(earliest.max(now));
    }
}

fn beacon(flags: u8) -> Vec<u8> {
    [&BEACON[..], &[flags]].concat()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Nodes 10.0.0.N on one cable.
    #[derive(Default)]
    struct Cable {
        nodes: BTreeMap<u8, Election>,
        deaf: Option<u8>,
        now: Time,
    }

    impl Cable {
        fn plug(&mut self, number: u8, has_mesh: bool) {
            let (now, address) = (self.now, [10, 0, 0, number].into());
            let node = self.nodes.entry(number);
            (node.or_insert_with(|| Election::new(now, address, [number; 6]))).configure(
                now,
                address,
                [number; 6],
                has_mesh,
            );
        }

        fn broadcast(&mut self, from: u8, bytes: &[u8]) {
            for (_, node) in self
                .nodes
                .iter_mut()
                .filter(|&(&n, _)| n != from && Some(n) != self.deaf)
            {
                node.handle_datagram(self.now, [10, 0, 0, from].into(), [from; 6], bytes);
            }
        }

        /// Who serves after `millis`.
        fn run(&mut self, millis: u64) -> Vec<u8> {
            let end = self.now + Duration::from_millis(millis);
            let next = |nodes: &BTreeMap<u8, Election>| {
                let deadlines = nodes.iter().map(|(&n, node)| (node.next_deadline(), n));
                deadlines.min().filter(|&(time, _)| time <= end)
            };
            while let Some((time, number)) = next(&self.nodes) {
                self.now = time;
                if let Some(beacon) = self.nodes.get_mut(&number).unwrap().handle_timer(time) {
                    self.broadcast(number, &beacon);
                }
            }
            self.now = end;
            let serving = self.nodes.iter().filter(|(_, node)| node.is_serving());
            serving.map(|(&number, _)| number).collect()
        }
    }

    fn three_nodes() -> Cable {
        let mut cable = Cable::default();
        (1..=3).for_each(|number| cable.plug(number, true));
        assert_eq!(cable.run(1700), [1]);
        cable
    }

    #[test]
    fn the_next_takes_over_from_a_dead_gateway_and_stays() {
        let mut cable = three_nodes();
        cable.nodes.remove(&1);
        assert_eq!(cable.run(2200), [0; 0]);
        assert_eq!(cable.run(600), [2]);
        cable.plug(1, true);
        assert!((0..100).all(|_| cable.run(100) == [2]));
    }

    #[test]
    fn a_gateway_that_stops_or_loses_its_radio_hands_over_at_once() {
        let mut cable = three_nodes();
        cable.plug(1, false);
        assert_eq!(cable.run(300), [2]);
        cable.nodes.remove(&2);
        cable.broadcast(2, &Election::farewell());
        assert_eq!(cable.run(0), [3]);
    }

    #[test]
    fn a_gateway_gives_way_to_one_that_cannot_hear_it_for_as_long_as_that_serves() {
        let mut cable = three_nodes();
        cable.deaf = Some(4);
        cable.plug(4, true);
        assert_eq!(cable.run(3000), [4]);
        assert!(cable.nodes[&1].other_gateway().unwrap().is_deaf);
        assert!((0..100).all(|_| cable.run(100) == [4]));
        cable.nodes.remove(&4);
        assert_eq!(cable.run(3700), [1]);
    }

    #[test]
    fn two_cables_that_are_joined_keep_one_gateway() {
        let (mut cable, mut other) = (three_nodes(), Cable::default());
        other.plug(4, true);
        assert_eq!(other.run(1700), [4]);
        cable.nodes.append(&mut other.nodes);
        assert_eq!(cable.run(1000), [1]);
    }
}
