//! Join Replies: sent upstream, acknowledged by being overheard, and retried.

use std::time::Duration;

use super::query::ROUND_TRIP;
use super::route::Downstream;
use super::{Context, Timer};
use crate::protocol::{Forwarding, InterfaceId, Link, Time};
use crate::wire::JoinReply;

const MAX_DOWNSTREAM: usize = 64;
/// Too many for unicast frames.
const LEAN_DOWNSTREAM: usize = Forwarding::MAX_UNICAST + 1;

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
        let is_served = self.is_served();
        self.commit();
        if !std::mem::take(&mut self.route.round.has_news)
            && is_served
            && self.route.round.transmissions == 0
        {
            return;
        }
        self.await_ack();
        let mut reply = JoinReply::new(self.route.session);
        reply.ack_required = self.route.round.transmissions > 1;
        (reply.branch, reply.path) = (self.branch(), self.own_path());
        self.add_counts(&mut reply);
        self.route.told.clone_from(&reply.branch);
        self.route.round.announced = !self.route.downstream.is_empty();

        let relays_on = self.route.interfaces();
        // Whoever overhears the F flag takes it that broadcasts will come.
        let broadcasts = self.unicast_targets().is_empty();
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
                self.node.stats.replies_sent += 1;
                self.node.send(
                    id,
                    JoinReply {
                        next_hop,
                        forwarding: broadcasts && relays_on.contains(id),
                        ..reply.clone()
                    },
                );
            }
        }
    }

    /// Settles on the upstream for this round.
    fn commit(&mut self) {
        let Some(upstream) = self.route.upstream else {
            return;
        };
        let has_moved = self.route.asked.replace(upstream) != Some(upstream);
        if has_moved {
            self.watch_silence();
            self.route.service = None;
            self.route.helpers.retain(|helper| helper.link != upstream);
        }
        if has_moved || !self.route.round.committed {
            self.agree_price(upstream);
        }
        if !std::mem::replace(&mut self.route.round.committed, true) {
            self.prepare_backups();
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
                + self.ack_timeout()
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
        } else if self.is_hearing_upstream() {
            self.route.round.transmissions = 0;
        } else {
            self.blacklist_upstream();
        }
    }

    /// Whether packets are coming from an upstream that has named us. Its answers are then only being lost.
    fn is_hearing_upstream(&self) -> bool {
        let traffic = &self.route.traffic;
        let since = self.ack_timeout() * self.node.settings.reply_transmissions.into();
        self.is_fading() && self.is_flowing()
            || self.route.service.is_some()
                && traffic.hops.iter().any(|hop| {
                    Some(hop.link) == self.route.upstream && self.node.now - hop.last_copy < since
                })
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
        } else {
            if is_for_us && !reply.leaving {
                self.on_downstream_reply(from, reply);
            } else {
                self.follow_branch(from, reply, is_for_us);
            }
            match &reply.branch {
                // Such a sender may turn to unicast, and would then leave out a node that it never heard.
                Some(branch) if self.keeps_branches() => self.hear_branch(from, branch),
                _ if reply.forwarding && reply.session == self.route.session => {
                    self.acknowledged_by(from)
                }
                _ => {}
            }
        }
    }

    pub(super) fn acknowledged_by(&mut self, link: Link) {
        if let Some(candidate) = self.route.candidate_mut(link) {
            candidate.acknowledged = true;
        }
        if self.route.upstream == Some(link) {
            (self.route.round.transmissions, self.route.requests) = (0, 0);
            self.cancel(Timer::Ack);
        }
    }

    fn on_downstream_reply(&mut self, from: Link, reply: &JoinReply) {
        let is_new = !self.route.downstream.contains_key(&from);
        let most = if self.is_lean {
            LEAN_DOWNSTREAM
        } else {
            MAX_DOWNSTREAM
        };
        if is_new
            && self.route.downstream.len() >= most
            && self.route.interfaces().contains(from.interface)
        {
            // Those already listed keep the broadcast going for this one too.
            return self.announce();
        }
        if !self.may_reserve() {
            return;
        }
        if !self.is_active() {
            self.reconsider_upstream();
        }
        let is_new_interface = !self.route.interfaces().contains(from.interface);
        let expires = self.node.now + self.route.membership_time + ROUND_TRIP;
        let downstream = Downstream {
            expires,
            explicit: reply.branch.is_some(),
            extra: reply.extra,
            released: false,
            asked_at: self.node.now,
            quiet_rounds: 0,
            time: Duration::ZERO,
        };
        let was_served = self
            .route
            .downstream
            .insert(from, downstream)
            .is_some_and(|old| old.explicit && !old.released);
        self.route.expires = if self.route.source.is_some() {
            self.route.expires
        } else {
            self.route.expires.max(expires)
        };
        self.route.hold_until = Time::default();
        if self.route.upstream == Some(from) && reply.session == self.route.session && !reply.extra
        {
            // Each has taken the other for its upstream.
            self.route.round.committed = true;
            self.lose_candidate(from);
        }

        let is_unanswered = if self.keeps_branches() && reply.branch.is_some() {
            !was_served || reply.extra
        } else {
            is_new_interface || !self.route.round.announced
        };
        if self.merge_counts(reply) || reply.ack_required || is_unanswered {
            self.announce();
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
