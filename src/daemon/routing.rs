//! Carries events to the router, and carries out its actions.

use std::net::IpAddr;

use super::Daemon;
use crate::dataplane::News;
use crate::host::{self, Mac, datagram};
use crate::protocol::{Action, Event, Family, InterfaceId, Link, Notice};

/// Datagrams read from one socket before everything else has its turn.
const BATCH: usize = 64;

impl Daemon {
    pub(super) fn tell_router(&mut self, event: Event<'_>) {
        self.router.handle(host::now(), event);
        self.obey_router();
    }

    pub(super) fn obey_router(&mut self) {
        while let Some(action) = self.router.poll_action() {
            match action {
                Action::Send {
                    interface,
                    family,
                    bytes,
                } => self.send_control(interface, family, &bytes),
                Action::SendTo(link, bytes) => self.send_control_to(link, &bytes),
                Action::Resend(wish) => {
                    let sent = self.path.resend(host::now(), &wish);
                    self.router.handle(host::now(), wish.done(sent));
                }
                Action::Forward(flow, forwarding) => self.path.forward(flow, forwarding),
                Action::Limit(flow, rate) => self.path.limit(flow, rate),
                Action::ForwardGroup(group, forwarding) => {
                    self.path.forward_group(group, forwarding)
                }
                Action::ForwardOthers(family, forwarding) => {
                    self.path.forward_others(family, forwarding)
                }
                Action::Backbone(family, backbone) => self.path.set_backbone(family, backbone),
                Action::CountFrames(link) => {
                    if let Some(frames) = self.path.frames(link) {
                        self.router.handle(host::now(), Event::Frames(link, frames));
                    }
                }
                Action::Diagnostic(from, message) => {
                    self.diagnostics.handle_message(host::now(), from, message)
                }
                Action::RivalSource(flow) => self.note_rival_source(flow),
                Action::Notice(notice) => self.log_notice(&notice),
            }
        }
    }

    pub(super) fn send_control(&mut self, id: InterfaceId, family: Family, bytes: &[u8]) {
        let sent = (self.endpoint(id, family)).map(|endpoint| endpoint.send(&self.path, id, bytes));
        if let Some(Err(error)) = sent {
            self.note_unsent(id, &error);
        }
    }

    /// Its IP packet is still for all neighbours, so no address has to be resolved.
    fn send_control_to(&mut self, link: Link, bytes: &[u8]) {
        let (id, family) = (link.interface, Family::of(link.address));
        let Some((endpoint, mac)) = self.endpoint(id, family).zip(self.path.mac_of(link)) else {
            return self.send_control(id, family, bytes);
        };
        let (_, packet) = datagram::wrap(endpoint.address, bytes);
        if let Err(error) = self.path.send_to(id, mac, &packet) {
            self.note_unsent(id, &error);
        }
    }

    /// Returns whether more may be waiting.
    pub(super) fn receive_datagrams(&mut self, buffer: &mut [u8]) -> bool {
        let ports: Vec<_> = self
            .endpoints()
            .map(|(id, family, _)| (id, family))
            .collect();
        let mut more = false;
        for (id, family) in ports {
            more |= (0..BATCH).all(|_| {
                let endpoint = self.endpoint(id, family);
                let is_direct = endpoint.is_some_and(|endpoint| endpoint.is_direct);
                let datagram = endpoint.and_then(|endpoint| endpoint.port.receive(buffer));
                if let Some((sender, length)) = datagram.filter(|_| !is_direct) {
                    if let Some(endpoint) = self.endpoint_mut(id, family) {
                        endpoint.doorway.received += u64::from(sender != endpoint.address);
                    }
                    self.handle_datagram(id, sender, &buffer[..length]);
                }
                datagram.is_some()
            });
        }
        more
    }

    /// A control packet that the packet program has passed on.
    fn handle_frame(&mut self, id: InterfaceId, mac: Mac, packet: &[u8]) {
        let Some((sender, bytes)) = datagram::unwrap(packet) else {
            return;
        };
        match self.endpoint(id, Family::of(sender)) {
            Some(endpoint) if endpoint.lan.is_some() => self.handle_beacon(id, sender, mac, bytes),
            Some(_) => self.handle_datagram(id, sender, bytes),
            None => {}
        }
    }

    fn handle_datagram(&mut self, interface: InterfaceId, address: IpAddr, bytes: &[u8]) {
        // Broadcasts loop back, and two radios of one node may hear each other.
        if self.endpoints().any(|(_, _, own)| own.address == address) {
            return;
        }
        let (now, from) = (host::now(), Link { interface, address });
        let before = self.router.statistics().packets_accepted;
        self.router.handle(now, Event::Datagram { from, bytes });
        if self.router.statistics().packets_accepted > before {
            self.path.heard(now, from, bytes);
            self.note_heard(from);
        }
        self.obey_router();
    }

    /// Returns whether more may be waiting.
    pub(super) fn read_news(&mut self) -> bool {
        let (now, mut news) = (host::now(), Vec::new());
        let more = self.path.read_news(now, &mut news);
        // A join that came just before a flow's first packet has not been reported yet.
        let may_have_joined = |item: &News| match item {
            News::NewFlow(flow) => !self.memberships.is_wanted_here(*flow),
            item => matches!(item, News::LocalReport),
        };
        if news.iter().any(may_have_joined) {
            self.read_memberships();
        }
        let mut started = None;
        for item in news {
            match item {
                News::FlowStarted(flow) if started.replace(flow) != Some(flow) => {
                    self.tell_router(Event::FlowStarted(flow));
                }
                News::Surprise(flow, surprise) => self.tell_router(Event::Surprise(flow, surprise)),
                News::LanMessage(id, mac, packet) => self.handle_lan_message(id, mac, &packet),
                News::Control(id, mac, packet) => self.handle_frame(id, mac, &packet),
                News::Newcomer(id, mac) => self.greet(id, mac),
                News::Claim(address, mac) if !self.path.is_own_mac(mac) => {
                    self.diagnostics.note_claim(now, address)
                }
                News::NewFlow(flow) => {
                    self.path.adopt(now, flow);
                    self.sample_soon(now);
                }
                News::Stir => self.sample_soon(now),
                _ => {}
            }
        }
        more
    }

    fn log_notice(&self, notice: &Notice) {
        match notice {
            Notice::OneWayLink(link)
            | Notice::OtherProtocol(link)
            | Notice::Unauthenticated(link) => {
                let interface = self.name_of(link.interface);
                tracing::warn!(interface, neighbor = %link.address, "{notice}");
            }
            Notice::Refused(flow, _) => {
                tracing::warn!(source = %flow.source, group = %flow.group, "{notice}");
            }
            _ => tracing::warn!("{notice}"),
        }
    }
}
