//! Join Replies: sent upstream, acknowledged by being overheard, and retried.

use std::time::Duration;

use super::query::ROUND_TRIP;
use super::route::Downstream;
use super::{Context, Timer};
use crate::protocol::{InterfaceId, Link, Time};
use crate::wire::JoinReply;

const MAX_DOWNSTREAM: usize = 64;

impl Context<'_> {
    /// Replies are gathered for the second half of the reply delay, after `wait`.
    pub(super) fn schedule_reply(&mut self, wait: Duration) {
        let half = self.node.settings.reply_delay / 2;
        let at = self.node.send_time(wait + half, half);
        self.set_by(Timer::Reply, at);
    }

    /// A new member answers at once, along the route that it already holds.
    pub(super) fn on_membership(&mut self) {
        if self.is_member() && !self.route.round.committed {
            self.set(Timer::Reply, self.node.now);
        }
    }

    pub(super) fn send_reply(&mut self) {
        if !self.is_active() {
            return;
        }
        let mut reply = JoinReply::new(self.route.session);
        self.add_counts(&mut reply);
        if let Some(upstream) = self.route.upstream {
            self.route.asked = Some(upstream);
            if !std::mem::replace(&mut self.route.round.committed, true) {
                self.prepare_backups();
            }
            self.await_ack();
            reply.ack_required = self.route.round.transmissions > 1;
        }
        self.route.round.announced = !self.route.downstream.is_empty();
        let to_acknowledge = std::mem::take(&mut self.route.round.to_acknowledge);
        let relays_on = self.route.interfaces();
        for id in self
            .node
            .interfaces
            .keys()
            .copied()
            .collect::<Vec<InterfaceId>>()
        {
            let next_hop = self
                .route
                .upstream
                .filter(|link| link.interface == id)
                .map(|link| link.address);
            if next_hop.is_some() || relays_on.contains(id) {
                let acknowledged = to_acknowledge
                    .iter()
                    .filter(|link| link.interface == id)
                    .map(|link| link.address)
                    .collect();
                self.node.stats.replies_sent += 1;
                self.node.send(
                    id,
                    JoinReply {
                        next_hop,
                        forwarding: relays_on.contains(id),
                        acknowledged,
                        ..reply.clone()
                    },
                );
            }
        }
    }

    fn await_ack(&mut self) {
        if self.route.round.transmissions == 0
            && self
                .route
                .chosen()
                .is_some_and(|upstream| !upstream.acknowledged)
        {
            self.route.round.transmissions = 1;
        }
        if self.route.round.transmissions > 0 && !self.is_set(Timer::Ack) {
            // Two children that collided once must not retry in step.
            let at = self.node.now
                + self.node.settings.ack_timeout
                + self.node.jitter(self.node.settings.query_jitter);
            self.set(Timer::Ack, at);
        }
    }

    pub(super) fn on_ack_timeout(&mut self) {
        let round = &mut self.route.round;
        if round.transmissions < self.node.settings.reply_transmissions {
            round.transmissions += 1;
            self.node.stats.replies_retried += 1;
            self.send_reply();
        } else {
            self.blacklist_upstream();
        }
    }

    /// Asks the upstream to show that it is still there.
    pub(super) fn probe_upstream(&mut self) {
        if self.route.upstream.is_some() && self.route.round.transmissions == 0 {
            // It counts as a retry, which is what makes the upstream answer.
            self.route.round.transmissions = 2;
            self.send_reply();
        }
    }

    pub(super) fn on_reply(&mut self, from: Link, reply: &JoinReply) {
        let is_for_us = reply
            .next_hop
            .is_some_and(|address| self.node.is_me(from.interface, address));
        if reply.backup {
            if is_for_us {
                self.on_backup_reply(reply);
            }
        } else if is_for_us {
            self.on_downstream_reply(from, reply);
        } else if reply.session == self.route.session {
            self.overhear(from, reply);
        }
    }

    fn overhear(&mut self, from: Link, reply: &JoinReply) {
        let is_named = reply
            .acknowledged
            .iter()
            .any(|address| self.node.is_me(from.interface, *address));
        if !reply.forwarding && !is_named {
            return;
        }
        if let Some(candidate) = self.route.candidate_mut(from) {
            candidate.acknowledged = true;
        }
        if self.route.upstream == Some(from) {
            self.route.round.transmissions = 0;
            self.cancel(Timer::Ack);
        }
    }

    fn on_downstream_reply(&mut self, from: Link, reply: &JoinReply) {
        let is_new = !self.route.downstream.contains_key(&from);
        if is_new
            && self.route.downstream.len() >= MAX_DOWNSTREAM
            && self.route.interfaces().contains(from.interface)
        {
            // Those already listed keep the broadcast going for this one too.
            return self.schedule_reply(Duration::ZERO);
        }
        if !self.may_reserve() {
            return;
        }
        let is_new_interface = !self.route.interfaces().contains(from.interface);
        let expires = self.node.now + self.route.membership_time + ROUND_TRIP;
        self.route.downstream.insert(
            from,
            Downstream {
                expires,
                explicit: reply.explicit,
            },
        );
        self.route.expires = if self.route.source.is_some() {
            self.route.expires
        } else {
            self.route.expires.max(expires)
        };
        self.route.hold_until = Time::default();
        if self.route.upstream == Some(from) && reply.session == self.route.session {
            // Each has taken the other for its upstream.
            self.route.round.committed = true;
            self.lose_candidate(from);
        }
        let has_news = self.merge_counts(reply);
        if has_news || reply.ack_required || is_new_interface || !self.route.round.announced {
            self.schedule_reply(Duration::ZERO);
        }
    }

    pub(super) fn lose_downstream(&mut self, link: Link) {
        if self.route.downstream.remove(&link).is_some() {
            self.hold_for_repair();
        }
    }

    pub(super) fn expire_downstream(&mut self) {
        self.route.next_expiry = Time::default();
        self.route
            .downstream
            .retain(|_, downstream| downstream.expires > self.node.now);
    }
}
