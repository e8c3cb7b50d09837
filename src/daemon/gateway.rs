//! Connects each LAN's querier and election to its sockets and to the data path.

use std::net::IpAddr;

use super::Daemon;
use super::interfaces::FAMILIES;
use super::lan::{Lan, Suspicion, message};
use super::why::{self, SecondGateway};
use crate::host::{self, Mac};
use crate::protocol::{Family, InterfaceId, Time};

impl Daemon {
    pub(super) fn lans(&self) -> impl Iterator<Item = (InterfaceId, Family, &Lan)> {
        (self.endpoints())
            .filter_map(|(id, family, endpoint)| Some((id, family, endpoint.lan.as_ref()?)))
    }

    fn lan_mut(&mut self, id: InterfaceId, family: Family) -> Option<&mut Lan> {
        self.endpoint_mut(id, family)?.lan.as_mut()
    }

    pub(super) fn configure_lans(&mut self) {
        let (now, keys) = (host::now(), self.config.daemon.lan);
        // Only where another node could take over does it matter whether this one has neighbours.
        let has_rival = self.lans().any(|(_, _, lan)| lan.election.has_rival());
        self.diagnostics.pinger.set_wanted(now, has_rival);
        let is_alone = (self.diagnostics.pinger).is_alone(|| self.router.has_neighbors());
        for family in FAMILIES {
            let has_radio = (self.endpoints()).any(|(_, f, e)| f == family && e.lan.is_none());
            for interface in self.interfaces.values_mut() {
                let mac = interface.device.as_ref().and_then(|device| device.mac());
                if let Some(endpoint) = &mut interface.endpoints[family as usize]
                    && let Some(lan) = &mut endpoint.lan
                {
                    lan.configure(
                        now,
                        endpoint.address,
                        mac.unwrap_or_default(),
                        keys,
                        has_radio && !is_alone,
                    );
                }
            }
        }
    }

    pub(super) fn next_lan_deadline(&self) -> Option<Time> {
        self.lans().map(|(_, _, lan)| lan.next_deadline()).min()
    }

    pub(super) fn handle_beacon(
        &mut self,
        id: InterfaceId,
        sender: IpAddr,
        mac: Mac,
        bytes: &[u8],
    ) {
        let (now, family) = (host::now(), Family::of(sender));
        if self.path.is_own_mac(mac) {
            return;
        }
        let is_own = (self.endpoint(id, family)).is_some_and(|own| own.address == sender);
        let Some(Lan { election, .. }) = self.lan_mut(id, family) else {
            return;
        };
        let is_beacon = election.handle_datagram(now, sender, mac, bytes);
        if let Some(gateway) = election.other_gateway() {
            self.path.note_gateway(id, family, gateway.mac);
        }
        if is_beacon && is_own {
            self.diagnostics.note_claim(now, sender);
        }
    }

    /// Asks a host for its groups. One that has come from another LAN may not tell by itself.
    pub(super) fn greet(&mut self, id: InterfaceId, mac: Mac) {
        for family in FAMILIES {
            let query = self
                .lan_mut(id, family)
                .and_then(|lan| lan.greet(host::now()));
            if let Some(Err(error)) = query.map(|query| self.path.send_to(id, mac, &query)) {
                self.note_unsent(id, &error);
            }
        }
    }

    /// The other gateways that serve a LAN of this node beside it, or that keep it from serving one.
    pub(super) fn second_gateways(&self, now: Time) -> Vec<SecondGateway> {
        let deaf = self.lans().filter_map(|(id, family, lan)| {
            let other = lan.election.other_gateway().filter(|other| other.is_deaf)?;
            Some(SecondGateway::Deaf {
                family,
                lan: self.name_of(id).into(),
                address: other.address,
            })
        });
        let unheard =
            (self.path.doubled_flows(now)).map(|(flow, mac)| SecondGateway::Unheard { flow, mac });
        deaf.chain(unheard).collect()
    }

    pub(super) fn handle_lan_message(&mut self, id: InterfaceId, mac: Mac, packet: &[u8]) {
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
        let family = Family::of(sender);
        let Some(lan) = self.lan_mut(id, family) else {
            return;
        };
        if matches!(message, message::Message::Report(_)) {
            lan.reporters.hear(now, sender, mac);
        }
        let refused = lan.handle_message(now, sender, &message);
        self.counters.lan_refused += refused;
        if refused > 0 {
            let trouble = why::host::lan_full(self.name_of(id), family);
            self.troubles.note(now, trouble);
        }
    }

    /// Looks for a host on a LAN that has the address of a sender elsewhere. Call it once a second.
    pub(super) fn look_for_twins(&mut self, now: Time) {
        let lans = Vec::from_iter(self.lans().map(|(id, family, _)| (id, family)));
        for (flow, outputs, last_packet) in Vec::from_iter(self.path.flows_to_lans()) {
            for &(id, family) in lans.iter().filter(|(id, _)| outputs.contains(*id)) {
                let lan = self.lan_mut(id, family);
                match lan.and_then(|lan| lan.reporters.judge(now, flow.source, last_packet)) {
                    Some(Suspicion::Ask(mac)) => self.greet(id, mac),
                    Some(Suspicion::Clash) if !self.path.is_doubled(now, flow) => {
                        self.diagnostics.note_clash(now, flow.source)
                    }
                    _ => {}
                }
            }
        }
    }

    /// Sends what is due, and acts on what has changed.
    pub(super) fn run_lans(&mut self, now: Time) {
        self.configure_lans();
        for (id, family) in Vec::from_iter(self.lans().map(|(id, family, _)| (id, family))) {
            let Some(lan) = self.lan_mut(id, family) else {
                continue;
            };
            let (beacon, packets) = (lan.election.handle_timer(now), lan.due_packets(now));
            let (serving, changed) = (lan.election.serving_until(), lan.querier.take_changed());
            let other = lan
                .election
                .other_gateway()
                .map(|other| tracing::field::display(other.address));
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
                    other,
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
