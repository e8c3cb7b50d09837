//! The address plan: each machine's interfaces follow from the topology alone.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::Topology;
use crate::topology::MAX_SEGMENTS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Segment {
    Medium(usize),
    Lan(usize),
}

/// `wlan0`, `wlan1` for radios; `lan0`, `lan1` on a gateway; `eth0` on a LAN host.
#[derive(Clone, Debug)]
pub struct Interface {
    pub name: String,
    pub mac: String,
    /// In a /16.
    pub ipv4: Ipv4Addr,
    /// In a /64.
    pub ipv6: Ipv6Addr,
    pub(crate) node: usize,
    pub(crate) segment: Segment,
}

impl Segment {
    pub fn bridge(self) -> String {
        match self {
            Segment::Medium(number) => format!("air{number}"),
            Segment::Lan(number) => format!("lan{number}"),
        }
    }

    /// The bridge's end of the veth pair that leads to `node`.
    pub fn port(self, node: usize) -> String {
        format!("{}n{node}", self.bridge())
    }
}

impl Interface {
    fn new(name: String, node: usize, segment: Segment) -> Interface {
        let subnet = match segment {
            Segment::Medium(number) => 1 + number,
            Segment::Lan(number) => 1 + MAX_SEGMENTS + number,
        } as u8;
        let host = node as u16 + 1;
        let [high, low] = host.to_be_bytes();
        Interface {
            name,
            mac: format!("02:00:00:{subnet:02x}:{high:02x}:{low:02x}"),
            ipv4: Ipv4Addr::new(10, subnet, high, low),
            ipv6: Ipv6Addr::new(0xfd00, subnet.into(), 0, 0, 0, 0, 0, host),
            node,
            segment,
        }
    }

    pub fn is_radio(&self) -> bool {
        matches!(self.segment, Segment::Medium(_))
    }

    pub(crate) fn port(&self) -> String {
        self.segment.port(self.node)
    }
}

/// The interfaces of every mesh node, radios first, and then those of every LAN host.
pub(crate) fn interfaces(topology: &Topology) -> Vec<Vec<Interface>> {
    let mut machines: Vec<Vec<Interface>> = Vec::new();
    for node in 0..topology.nodes {
        let radios = topology.media_of(node).into_iter().enumerate();
        let radios = radios.map(|(n, medium)| (format!("wlan{n}"), Segment::Medium(medium)));
        let lans = (0..topology.lans.len()).filter(|&l| topology.lans[l].gateways.contains(&node));
        let cables = lans
            .enumerate()
            .map(|(n, lan)| (format!("lan{n}"), Segment::Lan(lan)));
        let all = radios.chain(cables);
        machines.push(
            all.map(|(name, segment)| Interface::new(name, node, segment))
                .collect(),
        );
    }
    for (number, lan) in topology.lans.iter().enumerate() {
        for _ in 0..lan.hosts {
            let host = machines.len();
            machines.push(vec![Interface::new(
                "eth0".into(),
                host,
                Segment::Lan(number),
            )]);
        }
    }
    machines
}
