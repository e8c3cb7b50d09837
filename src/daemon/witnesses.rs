//! Checks that the packets which come for this node's applications get past its firewall, a few groups at a time.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::Daemon;
use super::why::host as words;
use crate::dataplane::Arrival;
use crate::host::firewall::Witness;
use crate::protocol::Time;

/// Each has a socket open.
const MAX_WATCHES: usize = 16;
/// A group is left alone for this long after its packets were seen to get through.
const REST: Duration = Duration::from_secs(10);
/// A watch ends once its group has been silent this long.
const SILENCE: Duration = Duration::from_secs(65);
/// Packets are being lost once new ones have come at so many looks, and none has got through.
const TELLING_LOOKS: u32 = 3;

struct Watch {
    witness: Witness,
    protocol: u8,
    last_packet: Time,
    looks: u32,
}

#[derive(Default)]
pub struct Witnesses {
    watches: BTreeMap<IpAddr, Watch>,
    /// When each group that has flows was last watched.
    watched_at: BTreeMap<IpAddr, Time>,
}

impl Daemon {
    /// Call it once a second.
    pub(super) fn audit_deliveries(&mut self, now: Time) {
        let mut latest: BTreeMap<IpAddr, Arrival> = BTreeMap::new();
        for arrival in self
            .path
            .arrivals()
            .filter(|one| self.memberships.is_wanted_here(one.flow))
        {
            if latest
                .get(&arrival.flow.group)
                .is_none_or(|old| old.at < arrival.at)
            {
                latest.insert(arrival.flow.group, arrival);
            }
        }
        for (group, mut watch) in std::mem::take(&mut self.witnesses.watches) {
            let is_new =
                |one: &&Arrival| one.at > watch.last_packet && one.protocol == watch.protocol;
            if watch.witness.has_seen() {
                self.troubles.clear(&words::data_subject(group));
                self.witnesses.watched_at.insert(group, now);
                continue;
            }
            if let Some(arrival) = latest.get(&group).filter(is_new) {
                (watch.last_packet, watch.looks) = (arrival.at, watch.looks + 1);
                let joined = self
                    .interfaces
                    .keys()
                    .find(|&&id| arrival.interfaces.contains(id));
                if let Some(&id) = joined.filter(|_| watch.looks % TELLING_LOOKS == 0) {
                    let trouble = words::data_blocked(self.ip_name_of(id), group);
                    self.troubles.note(now, trouble);
                }
            }
            if now - watch.last_packet < SILENCE {
                self.witnesses.watches.insert(group, watch);
            }
        }
        self.witnesses.begin_watches(now, &latest);
    }
}

impl Witnesses {
    /// The groups that have waited longest go first.
    fn begin_watches(&mut self, now: Time, latest: &BTreeMap<IpAddr, Arrival>) {
        self.watched_at
            .retain(|group, _| latest.contains_key(group));
        let mut due = Vec::from_iter(latest.iter().filter_map(|(group, arrival)| {
            let at = self.watched_at.get(group).copied();
            let is_due = at.is_none_or(|at| now - at >= REST) && !self.watches.contains_key(group);
            is_due.then_some((at, *group, arrival.protocol))
        }));
        due.sort();
        for (_, group, protocol) in due.into_iter().take(MAX_WATCHES - self.watches.len()) {
            self.watched_at.insert(group, now);
            if let Ok(witness) = Witness::open(group, protocol) {
                let (last_packet, looks) = (crate::host::now(), 0);
                self.watches.insert(
                    group,
                    Watch {
                        witness,
                        protocol,
                        last_packet,
                        looks,
                    },
                );
            }
        }
    }
}
