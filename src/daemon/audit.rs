//! Checks that what the daemon has set up still wins, against the routes, rules and filters of other programs.

use std::io;
use std::net::IpAddr;

use super::Daemon;
use super::interfaces::FAMILIES;
use super::report::Finding;
use super::troubles::Trouble;
use super::why::host as words;
use crate::dataplane::Hooks;
use crate::host::diversion::{self, Diversion};
use crate::host::{Device, Netlink};
use crate::protocol::{Family, InterfaceId, Time};

/// Of the groups that have listeners here, so many are checked.
const MAX_GROUPS: usize = 16;
/// Control packets are being lost once one side has counted this many more, and the other none.
const TELLING: u64 = 3;

/// The control packets that an endpoint has had, as the packet program counts them and as its socket does.
#[derive(Default)]
pub struct Doorway {
    pub received: u64,
    /// Both totals, when they were last seen to move together.
    agreed: Option<(u64, u64)>,
    /// The socket may only have been behind at one look.
    was_uneven: bool,
}

enum Passage {
    Open,
    /// Something between the program and the socket drops them.
    Blocked,
    /// They pass the program by.
    Bypassed,
}

impl Doorway {
    fn judge(&mut self, seen: u64) -> Option<Passage> {
        let totals = (seen, self.received);
        let (old_seen, old_received) = *self.agreed.get_or_insert(totals);
        let passage = match (seen.saturating_sub(old_seen), self.received - old_received) {
            (1.., 1..) => {
                (self.agreed, self.was_uneven) = (Some(totals), false);
                return Some(Passage::Open);
            }
            (TELLING.., 0) => Passage::Blocked,
            (0, TELLING..) => Passage::Bypassed,
            _ => return None,
        };
        if !std::mem::replace(&mut self.was_uneven, true) {
            return None;
        }
        (self.agreed, self.was_uneven) = (Some(totals), false);
        Some(passage)
    }
}

fn filters_ahead(netlink: &Netlink, device: &Device) -> Vec<String> {
    let ifindex = device.index;
    Hooks { netlink, ifindex }
        .filters_ahead()
        .unwrap_or_default()
}

impl Daemon {
    fn has_family_of(&self, group: IpAddr) -> bool {
        self.endpoints()
            .any(|(_, family, _)| family == Family::of(group))
    }

    fn diversion(&self, group: IpAddr) -> io::Result<Option<Diversion>> {
        let devices = self
            .interfaces
            .values()
            .filter_map(|one| one.device.as_ref());
        let own = Vec::from_iter(devices.map(Device::ip_index));
        match self.has_family_of(group) && group.is_multicast() {
            true => diversion::find(&self.netlink, group, &own),
            false => Ok(None),
        }
    }

    /// An operator's route to a group is meant, so only rules count as troubles.
    fn diverting_rules(&self) -> io::Result<Vec<Trouble>> {
        let wanted = self.memberships.wanted.keys().copied().take(MAX_GROUPS);
        let (mut troubles, mut named) = (Vec::new(), Vec::new());
        for group in self
            .routed_samples()
            .into_iter()
            .chain(wanted)
            .filter(IpAddr::is_ipv4)
        {
            if let Some(diversion) = self.diversion(group)?
                && let Diversion::Rule { rule, .. } = &diversion
                && !named.contains(&rule.priority)
            {
                named.push(rule.priority);
                troubles.push(words::diverted(group, &diversion));
            }
        }
        Ok(troubles)
    }

    /// Puts the routes and rules back, and sees whether they win.
    pub(super) fn audit_routes(&mut self, now: Time) {
        FAMILIES
            .into_iter()
            .for_each(|family| self.place_routes(family));
        let what = "the kernel's routes";
        match self.diverting_rules() {
            Ok(found) => {
                self.troubles.replace(now, "rule", found);
                self.troubles.clear(&words::unread_subject(what));
            }
            Err(error) => self.troubles.note(now, words::unread(what, error)),
        }
    }

    fn stray_join(&self, group: IpAddr) -> Option<Trouble> {
        let name = |ifindex| Device::name_of(&self.netlink, ifindex).ok()?;
        Some(words::joined_elsewhere(
            group,
            &name(
                self.joined_elsewhere(group)
                    .filter(|_| self.has_family_of(group))?,
            )?,
        ))
    }

    pub(super) fn audit_joins(&mut self, now: Time) {
        let groups = self
            .memberships
            .joined()
            .filter(|&group| self.routes_to_mesh(group));
        let found = groups
            .filter_map(|group| self.stray_join(group))
            .take(MAX_GROUPS);
        let mut found = Vec::from_iter(found);
        found.dedup_by(|a, b| a.subject == b.subject);
        self.troubles.replace(now, "joined-elsewhere", found);
    }

    /// Call it once a second.
    pub(super) fn audit_doorways(&mut self, now: Time) {
        let open = self
            .endpoints()
            .filter(|(.., endpoint)| !endpoint.is_direct);
        for (id, family) in Vec::from_iter(open.map(|(id, family, _)| (id, family))) {
            self.audit_doorway(now, id, family);
        }
    }

    fn audit_doorway(&mut self, now: Time, id: InterfaceId, family: Family) -> Option<()> {
        let seen = self.path.control_packets(id, family)?;
        let passage = self.endpoint_mut(id, family)?.doorway.judge(seen)?;
        let device = self.interfaces.get(&id)?.device.as_ref()?;
        let name = &device.name;
        match passage {
            Passage::Open => {
                for code in ["firewall", "filter"] {
                    self.troubles
                        .clear(&words::control_subject(code, name, family));
                }
            }
            Passage::Blocked => {
                let mut trouble = words::control_blocked(name, family);
                if device.rp_filter != 0 && family == Family::V4 {
                    trouble.cure += "; with rp_filter on, neighbours also need a common subnet";
                }
                self.troubles.note(now, trouble);
            }
            Passage::Bypassed => {
                let filters = filters_ahead(&self.netlink, device);
                self.troubles
                    .note(now, words::bypassed(name, family, &filters));
            }
        }
        Some(())
    }

    /// All that the host has against one group. Where none of its packets are seen, that takes in what only may
    /// be in their way.
    pub(super) fn host_findings(&self, group: IpAddr, sees_packets: bool) -> Vec<Finding> {
        let diversion = self.diversion(group).unwrap_or_default();
        let diversion =
            diversion.filter(|one| !sees_packets || matches!(one, Diversion::Rule { .. }));
        let mut fresh = Vec::from_iter(diversion.map(|one| words::diverted(group, &one)));
        fresh.extend(self.stray_join(group));
        let devices = self
            .interfaces
            .values()
            .filter_map(|one| one.device.as_ref());
        for device in devices.filter(|_| !sees_packets) {
            let filters = filters_ahead(&self.netlink, device);
            fresh.extend(
                (!filters.is_empty())
                    .then(|| words::bypassed(&device.name, Family::of(group), &filters)),
            );
        }
        let is_other = |old: &&Trouble| fresh.iter().all(|new| new.subject != old.subject);
        let standing = self.troubles.about(group).filter(is_other);
        fresh.iter().chain(standing).map(Trouble::finding).collect()
    }
}
