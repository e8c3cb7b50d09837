//! Chooses the neighbour to ask for a flow, and another when that one fails.

use super::context::{Context, Timer};
use super::events::Odmrp;
use super::route::Candidate;
use super::strategy::Metric;
use crate::protocol::Link;
use crate::wire::JoinReply;

impl Odmrp<'_> {
    /// Takes the best copy heard so far, until a reply has named one.
    pub(super) fn choose_upstream(&mut self) {
        let route = &*self.cx.route;
        if !route.round.committed {
            self.cx.take_best_copy();
        } else if route.upstream.is_none()
            && !(self.strategies.repairs.iter()).any(|one| one.is_searching())
        {
            // The upstream was lost, and there was no other until this copy came.
            self.cx.fail_over();
        }
    }

    pub(super) fn lose_candidate(&mut self, link: Link) {
        self.tell_all(|one, cx| one.on_candidate_lost(cx, link));
        let cx = &mut self.cx;
        cx.route.take_candidate(link);
        if cx.route.upstream.take_if(|old| *old == link).is_none() {
            return;
        }
        cx.stop_awaiting_ack();
        if cx.is_active() {
            cx.route.round.committed = true;
            self.replace_upstream();
        } else {
            cx.route.upstream = cx.best_alternative();
        }
    }

    fn replace_upstream(&mut self) {
        let (cx, repairs) = (&mut self.cx, &mut self.strategies.repairs);
        if cx.is_unproven || repairs.iter_mut().any(|one| one.replace_upstream(cx)) {
            return;
        }
        // Plain ODMRP waits for the next query.
        if !cx.fail_over() && !repairs.is_empty() {
            cx.report_break();
        }
    }

    /// A reply may carry its sender's path, which changes when a node above it moves.
    pub(super) fn follow_path(&mut self, from: Link, reply: &JoinReply) {
        let cx = &mut self.cx;
        let has_changed = |old: &&mut Candidate| old.query.path != reply.path;
        let candidate = cx.route.candidate_mut(from).filter(has_changed);
        let Some(candidate) = candidate.filter(|_| !reply.path.is_empty()) else {
            return;
        };
        candidate.query.path.clone_from(&reply.path);
        candidate.query.hop_count = reply.path.len() as u8 - 1;
        if cx.route.upstream != Some(from) {
            return;
        }
        if cx.route.chosen().is_some_and(|one| !cx.is_usable(one)) {
            self.lose_candidate(from);
        } else if !cx.route.downstream.is_empty() {
            cx.announce();
        }
    }
}

impl Context<'_> {
    /// Lower is better.
    pub fn rank(&self, candidate: &Candidate) -> (bool, Metric) {
        (candidate.shunned, self.choice.metric(self, candidate))
    }

    /// Whether the neighbour hears this node, and is not known to get the flow through it.
    pub fn is_usable(&self, candidate: &Candidate) -> bool {
        let node = &*self.node;
        let is_through_us = (node.identity()).is_some_and(|us| candidate.query.path.contains(&us));
        !is_through_us && !node.neighbors.is_blacklisted(candidate.link, node.now)
    }

    /// Of equals, the first stays.
    fn take_best_copy(&mut self) {
        let current = self.route.chosen();
        let is_loop_free = |one: &Candidate| {
            !one.late
                || current.is_none_or(|current| {
                    current.link == one.link || self.choice.may_replace(self, current, one)
                })
        };
        let candidates = self.route.round.candidates.iter();
        self.route.upstream = candidates
            .filter(|one| is_loop_free(one) && self.is_usable(one))
            .min_by_key(|one| (Some(one.link) != self.route.round.held_to, self.rank(one)))
            .map(|one| one.link);
    }

    /// An idle node chose its upstream when the query came, and the links may have changed since.
    pub fn reconsider_upstream(&mut self) {
        if !self.is_active() && self.choice.follows_links() && !self.route.round.committed {
            self.take_best_copy();
        }
    }

    /// Makes `link` the upstream without asking it for the flow. False if one is already settled.
    pub fn prefer(&mut self, link: Link) -> bool {
        let is_open = !self.route.round.committed;
        if is_open {
            self.route.upstream = Some(link);
        }
        is_open
    }

    /// From now on `link` is the upstream only if there is no other.
    pub fn shun(&mut self, link: Link) {
        if let Some(candidate) = self.route.candidate_mut(link) {
            candidate.shunned = true;
        }
    }

    /// From now on the copies heard so far rank behind any that come.
    pub fn mark_candidates_stale(&mut self) {
        for candidate in &mut self.route.round.candidates {
            candidate.fresh = false;
        }
    }

    /// Moves to the best other copy of this round's query. False if there is none.
    pub fn fail_over(&mut self) -> bool {
        let alternative = self.best_alternative();
        alternative.inspect(|link| self.move_to(*link)).is_some()
    }

    pub fn best_alternative(&self) -> Option<Link> {
        let candidates = self.route.round.candidates.iter();
        candidates
            .filter(|one| self.is_usable(one) && !self.route.downstream.contains_key(&one.link))
            .min_by_key(|one| {
                let may_be_below_us = one.late && one.query.path.is_empty();
                (!one.fresh, may_be_below_us, self.rank(one))
            })
            .map(|one| one.link)
    }

    /// Asks `link` for the flow, now.
    pub fn move_to(&mut self, link: Link) {
        self.route.upstream = Some(link);
        self.stop_awaiting_ack();
        if let Some(candidate) = self.route.candidate_mut(link) {
            candidate.acknowledged = false;
        }
        if self.is_active() {
            self.set(Timer::Reply, self.node.now);
        }
    }

    /// Forgets that this node has asked for the flow. Gives the neighbour that it had asked.
    pub fn stop_asking(&mut self) -> Option<Link> {
        let asked = self.route.asked.take()?;
        self.stop_awaiting_ack();
        self.route.round.committed = false;
        for candidate in &mut self.route.round.candidates {
            candidate.acknowledged = false;
        }
        Some(asked)
    }
}
