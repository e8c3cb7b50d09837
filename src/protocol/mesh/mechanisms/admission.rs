//! Admits a flow only along nodes that have the bandwidth for it (QoS-ODMRP).

use crate::protocol::mesh::Context;
use crate::protocol::node::kilobits;
use crate::protocol::{Admission, BitRate, Link, Notice, Refusal};
use crate::wire::JoinQuery;

impl Context<'_> {
    fn checks_bandwidth(&self) -> bool {
        self.node.settings.admission == Admission::Bandwidth
    }

    /// At the source: what its query is to ask for, in kb/s.
    pub(super) fn bandwidth_needed(&self) -> Option<u32> {
        let settings = &self.node.settings;
        self.checks_bandwidth().then(|| {
            kilobits(
                settings
                    .policy(self.route.flow.group)
                    .bandwidth
                    .unwrap_or(settings.qos.bandwidth),
            )
        })
    }

    /// What the current round asks for.
    fn need(&self) -> BitRate {
        let asked = if self.route.source.is_some() {
            self.bandwidth_needed()
        } else {
            self.route
                .chosen()
                .and_then(|upstream| upstream.query.bandwidth)
        };
        BitRate::kbps(asked.unwrap_or(0).into())
    }

    /// A node shares the channel with its neighbours, so it needs room for each `senders` of the flow
    /// that it hears. A flow that already runs here is counted in what is in use.
    fn has_room(&self, kilobits: Option<u32>, senders: u8) -> bool {
        let Some(need) = kilobits
            .filter(|_| self.checks_bandwidth())
            .map(|need| BitRate::kbps(need.into()))
        else {
            return true;
        };
        if self.route.reserved >= need || self.is_member() && self.route.asked.is_some() {
            return true;
        }
        let usable = self.node.channel_capacity().as_f64() * self.node.settings.qos.usable_share;
        let (own, need) = (self.node.bandwidth_in_use.as_f64(), need.as_f64());
        let heard = self.node.neighbors.bandwidth_in_use().as_f64();
        // What a relay sends it also hears, before any Hello says so. That parts flows that start together.
        let may_relay = self.route.source.is_some() || 2.0 * (own + need) <= usable;
        may_relay && own + heard + need * f64::from(senders) <= usable
    }

    /// A node without room passes on neither query nor reply, and tells the source why.
    pub fn admits(&mut self, from: Link, query: &JoinQuery) -> bool {
        // The upstream sends, and so would this node.
        let has_room = self.has_room(query.bandwidth, 2);
        if !has_room {
            self.send_error(Some(from), self.node.settings.hop_limit, true);
        }
        has_room
    }

    pub fn admits_own_flow(&mut self, query: &JoinQuery) -> bool {
        let has_room = self.has_room(query.bandwidth, 1);
        if !has_room {
            self.note_refusal();
        }
        has_room
    }

    /// Another flow may have taken the room since the query passed.
    pub fn may_reserve(&self) -> bool {
        self.has_room(Some(kilobits(self.need())).filter(|&need| need > 0), 1)
    }

    pub fn note_refusal(&mut self) {
        let refusal = Refusal::Bandwidth {
            needed: self.need(),
        };
        if let Some(source) = self
            .route
            .source
            .as_mut()
            .filter(|_| self.route.downstream.is_empty())
        {
            source.refused = Some(refusal);
        }
    }

    /// A source sends only once a reply has come back.
    pub fn is_admitted(&self) -> bool {
        !self.checks_bandwidth() || !self.route.downstream.is_empty()
    }

    pub fn update_reservation(&mut self) {
        let reserved = if self.route.downstream.is_empty() {
            BitRate(0)
        } else {
            self.need().max(self.route.reserved)
        };
        let old = std::mem::replace(&mut self.route.reserved, reserved);
        self.node.bandwidth_in_use = BitRate(self.node.bandwidth_in_use.0 - old.0 + reserved.0);
        let is_admitted = self.is_admitted();
        let Some(source) = &mut self.route.source else {
            return;
        };
        source.refused.take_if(|_| is_admitted);
        if let Some(refusal) = source.refused.filter(|_| source.released) {
            self.node.notice(Notice::Refused(self.route.flow, refusal));
        }
    }
}
