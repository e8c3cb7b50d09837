//! Tells the packet program which broadcasts it is to carry.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use aya::Pod;
use aya::maps::{HashMap, MapData, MapError};

use super::DataPath;
use crate::protocol::BROADCAST;

impl DataPath {
    /// Whether the program takes a packet for `address` to be a broadcast.
    pub fn is_broadcast_address(&self, address: IpAddr) -> bool {
        address == BROADCAST || self.subnets().any(|own| own == address)
    }

    fn subnets(&self) -> impl Iterator<Item = Ipv4Addr> {
        (self.ports.values()).flat_map(|port| port.device.broadcast_addresses())
    }

    pub(super) fn write_broadcasts(&mut self) {
        let named = self.plan.settings().broadcast_ports();
        let ports = named.into_iter().map(u16::to_be_bytes).collect();
        let subnets = self.subnets().map(|address| address.octets()).collect();
        let result = write_set(&mut self.program.broadcast_ports, ports)
            .and(write_set(&mut self.program.subnets, subnets));
        self.check(result);
    }
}

fn write_set<K: Pod + Ord>(
    set: &mut HashMap<MapData, K, u8>,
    wanted: BTreeSet<K>,
) -> Result<(), MapError> {
    let present: BTreeSet<K> = set.keys().collect::<Result<_, _>>()?;
    (present.difference(&wanted)).try_for_each(|key| set.remove(key))?;
    (wanted.difference(&present)).try_for_each(|key| set.insert(key, 1, 0))
}
