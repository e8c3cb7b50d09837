//! Join Replies: sent upstream, acknowledged by being overheard, and retried.

use std::time::Duration;

use super::context::{Context, Timer};
use super::events::Odmrp;
use super::route::Attempt;
use super::strategy::{Commit, Join};
use crate::protocol::{Forwarding, InterfaceId, Link, Time};
use crate::wire::JoinReply;

/// Downstream neighbours listed for one route. Any more are served by the same broadcast.
const MAX_DOWNSTREAM: usize = 64;
/// The same for an unproven route: just too many for unicast frames, which would leave the rest out.
const UNPROVEN_DOWNSTREAM: usize = Forwarding::MAX_UNICAST + 1;

impl Odmrp<'_> {
    pub(super) fn send_reply(&mut self) {
        let route = &*self.cx.route;
        if !self.cx.is_active() {
            return;
        }
        let upstream_knows = self.strategies.delivery.is_served()
            && route.upstream == route.asked
            && route.chosen().is_some_and(|one| !one.query.wants_counts);
        self.commit();
        let round = &mut self.cx.route.round;
        if !std::mem::take(&mut round.has_news) && upstream_knows && round.unacknowledged.is_none()
        {
            return;
        }
        self.await_ack();

        let cx = &mut self.cx;
        let mut reply = JoinReply::new(cx.route.session);
        reply.ack_required = cx.route.round.unacknowledged >= Some(Attempt::FIRST_RETRY);
        self.strategies.delivery.complete_reply(cx, &mut reply);
        for duty in &self.strategies.duties {
            duty.annotate_reply(cx, &mut reply);
        }
        // Whoever overhears the F flag takes it that broadcasts will come.
        let broadcasts = self.strategies.delivery.unicast_targets(cx).is_empty();
        cx.transmit_reply(&reply, broadcasts);
    }

    /// Settles on the upstream for this round.
    fn commit(&mut self) {
        let route = &mut *self.cx.route;
        let Some(upstream) = route.upstream else {
            return;
        };
        let commit = Commit {
            upstream,
            has_moved: route.asked.replace(upstream) != Some(upstream),
            is_first: !std::mem::replace(&mut route.round.committed, true),
        };
        if commit.has_moved || commit.is_first {
            self.tell_all(|one, cx| one.on_commit(cx, commit));
        }
    }

    fn await_ack(&mut self) {
        let cx = &mut self.cx;
        if cx.route.chosen().is_some_and(|one| !one.acknowledged) {
            cx.route.round.unacknowledged.get_or_insert(Attempt::FIRST);
        }
        if cx.route.round.unacknowledged.is_some() && !cx.is_set(Timer::Ack) {
            // Two children that collided once must not retry in step.
            let at = cx.node.now
                + self.strategies.delivery.ack_timeout(cx)
                + cx.node.jitter(cx.node.settings.query_jitter);
            cx.set(Timer::Ack, at);
        }
    }

    pub(super) fn on_ack_timeout(&mut self) {
        let Some(Attempt(sent)) = self.cx.route.round.unacknowledged else {
            return;
        };
        if sent < self.cx.node.settings.reply_transmissions {
            self.cx.route.round.unacknowledged = Some(Attempt(sent + 1));
            self.cx.node.stats.replies_retried += 1;
            self.send_reply();
        } else if self.strategies.delivery.hears_upstream(&self.cx) {
            self.cx.route.round.unacknowledged = None;
        } else if let Some(upstream) = self.cx.route.upstream {
            self.cx.node.blacklist(upstream);
            self.lose_candidate(upstream);
        }
    }

    /// Asks the upstream to show that it is still there.
    pub(super) fn probe_upstream(&mut self) {
        if self.cx.route.round.unacknowledged.is_none() {
            self.repeat_request();
        }
    }

    pub(super) fn repeat_request(&mut self) {
        let route = &mut *self.cx.route;
        if route.upstream.is_some() {
            route.round.unacknowledged = route.round.unacknowledged.max(Some(Attempt::FIRST_RETRY));
            self.send_reply();
        }
    }

    pub(super) fn on_reply(&mut self, from: Link, reply: &JoinReply) {
        let mut duties = self.strategies.duties.iter_mut();
        if duties.any(|duty| duty.takes_reply(&mut self.cx, from, reply)) {
            return;
        }
        if self.cx.is_for_us(from, reply) && !reply.leaving {
            self.add_downstream(from, reply);
        } else {
            (self.strategies.delivery).overhear_reply(&mut self.cx, from, reply);
            self.follow_path(from, reply);
        }
        if (self.strategies.delivery).hear_reply(&mut self.cx, from, reply) {
            self.acknowledged_by(from);
        }
    }

    pub(super) fn acknowledged_by(&mut self, link: Link) {
        if let Some(candidate) = self.cx.route.candidate_mut(link) {
            candidate.acknowledged = true;
        }
        if self.cx.route.upstream == Some(link) {
            self.cx.stop_awaiting_ack();
            for repair in &mut self.strategies.repairs {
                repair.on_acknowledged();
            }
        }
    }

    /// A neighbour has named this node as its next hop, which makes this node a forwarder.
    fn add_downstream(&mut self, from: Link, reply: &JoinReply) {
        let cx = &mut self.cx;
        let is_new = !cx.route.downstream.contains_key(&from);
        let is_new_interface = !cx.route.interfaces().contains(from.interface);
        let most = if cx.is_unproven {
            UNPROVEN_DOWNSTREAM
        } else {
            MAX_DOWNSTREAM
        };
        if is_new && !is_new_interface && cx.route.downstream.len() >= most {
            return cx.announce();
        }
        if !self.strategies.admission.admits_downstream(cx) {
            return;
        }
        if !self.strategies.delivery.holds_to_upstream() {
            cx.reconsider_upstream();
        }
        let expires = cx.route.renewed_until(cx.node.now);
        cx.route.downstream.insert(from, expires);
        if !cx.route.is_source() {
            cx.route.expires = cx.route.expires.max(expires);
        }

        let join = Join {
            from,
            reply,
            is_unannounced: is_new_interface || !cx.route.round.announced,
        };
        let mut must_answer = reply.ack_required;
        self.tell_all(|one, cx| must_answer |= one.on_join(cx, &join));
        let route = &mut *self.cx.route;
        if route.upstream == Some(from) && reply.session == route.session && !reply.extra {
            // Each has taken the other for its upstream.
            route.round.committed = true;
            self.lose_candidate(from);
        }
        if must_answer {
            self.cx.announce();
        }
    }

    pub(super) fn lose_downstream(&mut self, link: Link) {
        if self.cx.route.downstream.remove(&link).is_some() {
            for repair in &mut self.strategies.repairs {
                repair.on_downstream_lost(&self.cx);
            }
        }
    }
}

impl Context<'_> {
    /// Whether `reply` names this node as its next hop.
    pub fn is_for_us(&self, from: Link, reply: &JoinReply) -> bool {
        (reply.next_hop).is_some_and(|address| self.node.is_me(from.interface, address))
    }

    /// Whether `reply` says that its sender broadcasts the flow in this round.
    pub fn is_forwarding_flag(&self, reply: &JoinReply) -> bool {
        reply.forwarding && reply.session == self.route.session
    }

    /// Replies are gathered for the second half of the reply delay, after `wait`.
    pub(super) fn schedule_reply(&mut self, wait: Duration) {
        let half = self.node.settings.reply_delay / 2;
        let at = self.node.send_time(wait + half, half);
        self.set_by(Timer::Reply, at);
    }

    /// Sends a reply for the downstream neighbours to hear, even if the upstream needs none.
    pub fn announce(&mut self) {
        self.route.round.has_news = true;
        self.schedule_reply(Duration::ZERO);
    }

    /// `link` has shown that it no longer relays for this node, so it is asked again.
    pub fn ask_again(&mut self, link: Link) {
        if let Some(candidate) = self.route.candidate_mut(link) {
            candidate.acknowledged = false;
        }
        self.schedule_reply(Duration::ZERO);
    }

    /// Changes when a downstream neighbour times out.
    pub fn serve_until(&mut self, link: Link, until: impl FnOnce(Time) -> Time) {
        if let Some(expires) = self.route.downstream.get_mut(&link) {
            *expires = until(*expires);
        }
    }

    /// A new member answers at once, along the route that it already holds.
    pub(super) fn on_membership(&mut self) {
        if self.is_member() && !self.route.round.committed {
            self.set(Timer::Reply, self.node.now);
        }
    }

    pub(super) fn stop_awaiting_ack(&mut self) {
        self.route.round.unacknowledged = None;
        self.cancel(Timer::Ack);
    }

    /// Sends `reply` on the upstream's interface, and on each that has a downstream neighbour.
    fn transmit_reply(&mut self, reply: &JoinReply, broadcasts: bool) {
        self.route.round.announced = !self.route.downstream.is_empty();
        let relays_on = self.route.interfaces();
        let ids: Vec<InterfaceId> = self.node.interfaces.keys().copied().collect();
        for id in ids {
            let upstream = self.route.upstream.filter(|link| link.interface == id);
            if upstream.is_some() || relays_on.contains(id) {
                let reply = JoinReply {
                    next_hop: upstream.map(|link| link.address),
                    forwarding: broadcasts && relays_on.contains(id),
                    ..reply.clone()
                };
                self.node.stats.replies_sent += 1;
                self.node.send(id, reply);
            }
        }
    }
}
