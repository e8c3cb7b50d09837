//! Routes the groups that the daemon may relay to the mesh, and leaves all others where they were.

use std::net::IpAddr;

use ipnet::IpNet;

use super::Daemon;
use super::report::list;
use crate::config::{Config, Role};
use crate::host::{self, Device, Netlink, group_routes, route};
use crate::protocol::{Family, GroupRange, is_routable_group};

/// The groups that never leave their link. For IPv6, those with the flags that are in use.
const LINK_LOCAL: [&str; 7] = [
    "224.0.0.0/24",
    "ff00::/15",
    "ff02::/16",
    "ff10::/15",
    "ff12::/16",
    "ff30::/15",
    "ff32::/16",
];

/// `range` without the denied groups, and the link-local ones that the config does not name, as prefixes.
fn relayed_parts(range: IpNet, config: &Config) -> Vec<IpNet> {
    let link_local = LINK_LOCAL.map(|net| net.parse::<IpNet>().expect("a prefix"));
    let tables = config.router.groups.iter();
    let tables = tables.filter(|one| one.deny.is_some() || one.range.is_link_local());
    let mut borders = tables.map(|one| one.range.0).chain(link_local);
    if borders.any(|border| border != range && range.contains(&border)) {
        let halves = range.subnets(range.prefix_len() + 1).into_iter().flatten();
        return Vec::from_iter(halves.flat_map(|half| relayed_parts(half, config)));
    }
    let policy = config.router.policy(range);
    let is_named = GroupRange(range).is_link_local() && policy.flood;
    let stays = link_local.iter().any(|net| net.contains(&range)) && !is_named;
    Vec::from_iter((!stays && !policy.deny).then_some(range))
}

impl Daemon {
    /// One group of each range that is to be routed to the mesh.
    pub(super) fn routed_samples(&self) -> Vec<IpAddr> {
        let ranges = (self.config.daemon.routed_groups.iter())
            .filter(|_| self.config.daemon.multicast_route);
        Vec::from_iter(
            ranges
                .filter_map(|range| Some(relayed_parts(range.0, &self.config).last()?.broadcast())),
        )
    }

    /// Whether an application that joins `group` now, and names no interface, is meant to join on the mesh.
    pub(super) fn routes_to_mesh(&self, group: IpAddr) -> bool {
        let keys = &self.config.daemon;
        keys.multicast_route
            && keys
                .routed_groups
                .iter()
                .any(|range| range.0.contains(&group))
            && is_routable_group(group)
            && !self.config.router.policy(group).deny
    }

    /// Points the routes at the first mesh interface that is up.
    pub(super) fn place_routes(&mut self, family: Family) {
        let in_order = self.config.daemon.interfaces.iter();
        let mut in_order =
            in_order.filter_map(|keys| self.interfaces.values().find(|i| i.keys == *keys));
        let first =
            in_order.find(|i| i.keys.role == Role::Mesh && i.endpoints[family as usize].is_some());
        let chosen = first.and_then(|interface| interface.device.clone());
        let chosen = chosen.filter(|_| self.config.daemon.multicast_route);
        let devices = self.interfaces.values().filter_map(|i| i.device.as_ref());
        let mut others = Vec::from_iter(devices.map(Device::ip_index));
        others.retain(|&ifindex| Some(ifindex) != chosen.as_ref().map(Device::ip_index));
        group_routes::remove(&self.netlink, family, &others);
        if let Some(device) = chosen {
            self.route_through(family, &device);
        }
    }

    fn route_through(&mut self, family: Family, device: &Device) {
        let (mut parts, mut moved) = (Vec::new(), Vec::new());
        for range in (self.config.daemon.routed_groups.iter())
            .filter(|range| Family::of(range.0.addr()) == family)
        {
            let own = relayed_parts(range.0, &self.config);
            if let Some(sample) = own.last().map(IpNet::broadcast) {
                let before = route::interface_toward(&self.netlink, sample);
                moved.extend(
                    before
                        .unwrap_or_default()
                        .map(|ifindex| (range.0, sample, ifindex)),
                );
            }
            parts.extend(own);
        }
        let ports = self.config.router.broadcast_ports();
        match group_routes::place(&self.netlink, family, device.ip_index(), &parts, &ports) {
            Ok(false) => {}
            Ok(true) => {
                moved.retain(|&(_, sample, before)| {
                    route::interface_toward(&self.netlink, sample)
                        .is_ok_and(|after| after != Some(before))
                });
                log_moves(
                    &self.netlink,
                    device,
                    moved.iter().map(|&(range, _, from)| (range, from)),
                );
            }
            Err(error) => {
                if let Some(repeats) = self.log.admit(host::now(), "route") {
                    let cure = "applications must name the interface";
                    tracing::warn!(interface = device.name, %error, repeats, "cannot add the multicast routes; {cure}");
                }
            }
        }
    }
}

/// Each range comes with the ifindex that it led to before.
fn log_moves(netlink: &Netlink, device: &Device, moved: impl Iterator<Item = (IpNet, u32)>) {
    let phrase = |(range, from)| {
        Some(format!(
            "{range} from {}",
            Device::name_of(netlink, from).ok()??
        ))
    };
    let moved = list(moved.filter_map(phrase), "");
    if !moved.is_empty() {
        tracing::info!(
            interface = device.name,
            "applications that name no interface now use the mesh for these groups, less the link-local and denied ones: {moved}; `routed-groups` chooses which"
        );
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;
    use std::path::Path;

    use super::*;
    use crate::config::Document;

    #[test]
    fn only_groups_that_may_be_relayed_are_routed() {
        let text = "interface = [{ name = 'wlan0' }]
            group = [{ range = '239.255.0.0/16', deny = true }, { range = '239.255.0.7', deny = false }, { range = '224.0.0.252' }]";
        let config = Config::parse(&Document::new(Path::new("f"), text.into())).unwrap();
        let ranges = config.daemon.routed_groups.iter();
        let parts = Vec::from_iter(ranges.flat_map(|range| relayed_parts(range.0, &config)));
        for (group, times) in [
            ("224.0.0.251", 0),
            ("224.0.0.252", 1),
            ("224.0.1.0", 1),
            ("239.254.255.255", 1),
            ("239.255.255.250", 0),
            ("239.255.0.7", 1),
            ("ff02::fb", 0),
            ("ff12::1", 0),
            ("ff03::1", 1),
            ("ff15::1", 1),
        ] {
            let address: IpAddr = group.parse().unwrap();
            let holding = parts.iter().filter(|part| part.contains(&address));
            assert_eq!(holding.count(), times, "{group}");
        }
    }
}
