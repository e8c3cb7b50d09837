//! Connects each LAN's querier and election to its sockets and to the data path.

use std::net::IpAddr;

use super::Daemon;
use super::interfaces::FAMILIES;
use super::lan::{Lan, MAX_GROUPS, MAX_SOURCES, message};
use crate::host;
use crate::protocol::{Family, InterfaceId, Time};

impl Daemon {
    pub(super) fn lans(&self) -> impl Iterator<Item = (InterfaceId, Family, &Lan)> {
        (self.endpoints())
            .filter_map(|(id, family, endpoint)| Some((id, family, endpoint.lan.as_ref()?)))
    }

    fn lan_mut(&mut self, id: InterfaceId, family: Family) -> Option<&mut Lan> {
        let endpoint = self.interfaces.get_mut(&id)?.endpoints[family as usize].as_mut()?;
        endpoint.lan.as_mut()
    }

    pub(super) fn configure_lans(&mut self) {
        let (now, keys) = (host::now(), self.config.daemon.lan);
        for family in FAMILIES {
            let has_mesh = (self.endpoints()).any(|(_, f, e)| f == family && e.lan.is_none());
            for interface in self.interfaces.values_mut() {
                if let Some(endpoint) = &mut interface.endpoints[family as usize]
                    && let Some(lan) = &mut endpoint.lan
                {
                    lan.configure(now, endpoint.address, keys, has_mesh);
                }
            }
        }
    }

    pub(super) fn next_lan_deadline(&self) -> Option<Time> {
        self.lans().map(|(_, _, lan)| lan.next_deadline()).min()
    }

    pub(super) fn handle_beacon(&mut self, id: InterfaceId, sender: IpAddr, bytes: &[u8]) {
        if let Some(lan) = self.lan_mut(id, Family::of(sender)) {
            lan.election.handle_datagram(host::now(), sender, bytes);
        }
    }

    pub(super) fn handle_lan_message(&mut self, id: InterfaceId, packet: &[u8]) {
        let now = host::now();
        let Some((sender, message)) = message::parse(packet) else {
            self.counters.lan_malformed += 1;
            if let Some(repeats) = self.log.admit(now, "lan-malformed") {
                let interface = self.name_of(id);
                tracing::warn!(
                    interface,
                    repeats,
                    "dropped a malformed IGMP or MLD message"
                );
            }
            return;
        };
        let lan = self.lan_mut(id, Family::of(sender));
        let refused = lan.map_or(0, |lan| lan.handle_message(now, sender, &message));
        self.counters.lan_refused += refused;
        if refused > 0
            && let Some(repeats) = self.log.admit(now, "lan-refused")
        {
            let limit = format!("{MAX_GROUPS} groups of {MAX_SOURCES} sources each");
            tracing::warn!(interface = self.name_of(id), %sender, repeats, "refused a join: a LAN has at most {limit}");
        }
    }

    /// Sends what is due, and acts on what has changed.
    pub(super) fn run_lans(&mut self, now: Time) {
        for (id, family) in Vec::from_iter(self.lans().map(|(id, family, _)| (id, family))) {
            let Some(lan) = self.lan_mut(id, family) else {
                continue;
            };
            let (beacon, packets) = (lan.election.handle_timer(now), lan.due_packets(now));
            let (serving, changed) = (lan.election.serving_until(), lan.querier.take_changed());
            self.memberships.stale |= changed;
            if self.path.serve(id, family, serving) {
                self.memberships.stale = true;
                let state = if serving.is_some() {
                    "the gateway"
                } else {
                    "a standby gateway"
                };
                tracing::info!(
                    interface = self.name_of(id),
                    ?family,
                    "this node is {state} of the LAN"
                );
            }
            if let Some(beacon) = beacon {
                self.send_control(id, family, &beacon);
            }
            for (group, packet) in packets {
                if let Err(error) = self.path.send(id, group, &packet) {
                    self.note_unsent(id, &error);
                }
            }
        }
    }
}
