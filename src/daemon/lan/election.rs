//! Chooses which of the mesh nodes on one LAN is its gateway. It has no sockets and no clock.
//!
//! The IGMP querier will not do: it may be a switch, and takes minutes to replace.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use crate::protocol::Time;

const INTERVAL: Duration = Duration::from_secs(1);
/// A rival that is silent for this long is gone.
const TIMEOUT: Duration = Duration::from_millis(3500);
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

/// The greatest wins. A node that returns does not unseat the one that took over.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    has_mesh: bool,
    serving: bool,
    address: Reverse<IpAddr>,
}

pub struct Election {
    own: Rank,
    /// The best other node, and when it will be taken for gone.
    rival: Option<(Rank, Time)>,
    listening_until: Option<Time>,
    last_beacon: Option<Time>,
    next_beacon: Time,
}

impl Election {
    pub fn new(now: Time, address: IpAddr) -> Self {
        Self {
            own: Rank {
                has_mesh: false,
                serving: false,
                address: Reverse(address),
            },
            rival: None,
            listening_until: Some(now + LISTEN),
            last_beacon: None,
            next_beacon: now,
        }
    }

    /// `has_mesh` is whether a mesh interface of this node is up.
    pub fn configure(&mut self, now: Time, address: IpAddr, has_mesh: bool) {
        if (Reverse(address), has_mesh) != (self.own.address, self.own.has_mesh) {
            (self.own.address, self.own.has_mesh) = (Reverse(address), has_mesh);
            self.hurry(now);
        }
    }

    pub fn is_serving(&self) -> bool {
        self.own.serving
    }

    /// If this node is serving, the time by which it must stop unless it sends another beacon.
    pub fn serving_until(&self) -> Option<Time> {
        let last_beacon = self.last_beacon.filter(|_| self.own.serving)?;
        Some(last_beacon + (TIMEOUT - SPACING))
    }

    pub fn next_deadline(&self) -> Time {
        let others = self.rival.map(|(_, gone)| gone).into_iter();
        (others.chain(self.listening_until)).fold(self.next_beacon, Time::min)
    }

    /// Takes any datagram to port 269, and ignores those that are not beacons.
    pub fn handle_datagram(&mut self, now: Time, sender: IpAddr, bytes: &[u8]) {
        let Some(&[flags]) = bytes.strip_prefix(&BEACON) else {
            return;
        };
        let rank = Rank {
            has_mesh: flags & HAS_MESH != 0,
            serving: flags & SERVING != 0,
            address: Reverse(sender),
        };
        self.rival.take_if(|(old, _)| old.address == rank.address);
        if flags & LEAVING == 0 && self.rival.is_none_or(|(best, _)| rank > best) {
            self.rival = Some((rank, now + TIMEOUT));
        }
        if flags & NEW != 0 || rank.serving && self.own.serving {
            self.hurry(now);
        }
        self.decide(now);
    }

    /// The beacon to send, if one is due.
    pub fn handle_timer(&mut self, now: Time) -> Option<Vec<u8>> {
        self.rival.take_if(|&mut (_, gone)| gone <= now);
        if self.last_beacon.is_none() {
            self.listening_until = Some(now + LISTEN);
        }
        self.listening_until.take_if(|&mut until| until <= now);
        self.decide(now);
        if now < self.next_beacon {
            return None;
        }
        (self.last_beacon, self.next_beacon) = (Some(now), now + INTERVAL);
        let flags = [
            (self.own.serving, SERVING),
            (self.own.has_mesh, HAS_MESH),
            (self.listening_until.is_some(), NEW),
        ];
        Some(beacon(flags.iter().filter(|f| f.0).map(|f| f.1).sum()))
    }

    /// The last beacon, on which another node takes over at once.
    pub fn farewell() -> Vec<u8> {
        beacon(LEAVING)
    }

    fn decide(&mut self, now: Time) {
        let wins = self.rival.is_none_or(|(rival, _)| self.own > rival);
        let serving = wins && self.listening_until.is_none();
        if serving != self.own.serving {
            self.own.serving = serving;
            self.hurry(now);
        }
    }

    fn hurry(&mut self, now: Time) {
        let earliest = self.last_beacon.map_or(now, |last| last + SPACING);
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
        now: Time,
    }

    impl Cable {
        fn plug(&mut self, number: u8, has_mesh: bool) {
            let (now, address) = (self.now, [10, 0, 0, number].into());
            let node = self.nodes.entry(number);
            (node.or_insert_with(|| Election::new(now, address))).configure(now, address, has_mesh);
        }

        fn broadcast(&mut self, from: u8, bytes: &[u8]) {
            for (_, node) in self.nodes.iter_mut().filter(|&(&n, _)| n != from) {
                node.handle_datagram(self.now, [10, 0, 0, from].into(), bytes);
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
        assert_eq!(cable.run(3000), [0; 0]);
        assert_eq!(cable.run(700), [2]);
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
    fn two_cables_that_are_joined_keep_one_gateway() {
        let (mut cable, mut other) = (three_nodes(), Cable::default());
        other.plug(4, true);
        assert_eq!(other.run(1700), [4]);
        cable.nodes.append(&mut other.nodes);
        assert_eq!(cable.run(1000), [1]);
    }
}
