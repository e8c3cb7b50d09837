//! Chooses the neighbour to ask for a flow, and another when that one fails.

use super::mechanisms::Metric;
use super::route::Candidate;
use super::{Context, Timer};
use crate::protocol::{Link, Notice};

impl Context<'_> {
    pub(super) fn is_member(&self) -> bool {
        self.route.source.is_none() && self.node.is_member(self.route.flow)
    }

    /// Whether this node needs the flow, for itself or for a neighbour.
    pub(super) fn is_active(&self) -> bool {
        self.is_member() || !self.route.downstream.is_empty()
    }

    /// Lower is better.
    pub(super) fn rank(&self, candidate: &Candidate) -> (bool, Metric) {
        (candidate.shunned, self.metric(candidate))
    }

    pub(super) fn is_usable(&self, candidate: &Candidate) -> bool {
        let through_us = self
            .node
            .identity()
            .is_some_and(|us| candidate.query.path.contains(&us));
        !through_us
            && !self
                .node
                .neighbors
                .is_blacklisted(candidate.link, self.node.now)
    }

    /// Takes the best copy heard so far, until a reply has named one. Of equals, the first stays.
    pub(super) fn choose_upstream(&mut self) {
        if self.route.round.committed && self.route.upstream.is_some() {
            return;
        }
        if self.route.round.committed {
            // Offers are being collected, or this one comes after the search has failed.
            if !self.route.round.collecting {
                self.fail_over();
            }
            return;
        }
        let current = self.route.chosen();
        let is_safe = |candidate: &Candidate| {
            !candidate.late || current.is_none_or(|current| self.may_replace(current, candidate))
        };
        let candidates = self
            .route
            .round
            .candidates
            .iter()
            .filter(|c| Some(c.link) == self.route.upstream || is_safe(c));
        self.route.upstream = candidates
            .filter(|c| self.is_usable(c))
            .min_by_key(|c| self.rank(c))
            .map(|c| c.link);
    }

    /// An idle node chose its upstream when the query came, and the links have changed since.
    pub(super) fn reconsider_upstream(&mut self) {
        if self.prices_routes() && !self.route.round.committed {
            self.choose_upstream();
        }
    }

    /// The upstream has not acknowledged any of our replies.
    pub(super) fn blacklist_upstream(&mut self) {
        let Some(link) = self.route.upstream else {
            return;
        };
        if let Some(neighbor) = self.node.neighbors.get_mut(link) {
            neighbor.blacklisted_until = self.node.now + self.node.settings.blacklist_timeout;
            // A neighbour that has moved away is no fault to warn of.
            if neighbor.hello.is_none() || !neighbor.is_symmetric() {
                self.node.notice(Notice::OneWayLink(link));
            }
        }
        self.lose_candidate(link);
    }

    pub(super) fn lose_candidate(&mut self, link: Link) {
        self.route
            .round
            .candidates
            .retain(|candidate| candidate.link != link);
        self.route.helpers.retain(|helper| helper.link != link);
        self.route
            .service
            .take_if(|_| self.route.asked == Some(link));
        if self
            .route
            .upstream
            .take_if(|upstream| *upstream == link)
            .is_none()
        {
            return;
        }
        self.cancel(Timer::Ack);
        self.route.round.transmissions = 0;
        if self.is_active() {
            self.route.round.committed = true;
            self.repair();
        } else {
            self.route.upstream = self.best_alternative();
        }
    }

    /// Moves to the best other copy of this round's query. False if there is none.
    pub(super) fn fail_over(&mut self) -> bool {
        let alternative = self.best_alternative();
        alternative.inspect(|link| self.move_to(*link)).is_some()
    }

    pub(super) fn best_alternative(&self) -> Option<Link> {
        let candidates = self
            .route
            .round
            .candidates
            .iter()
            .filter(|c| self.is_usable(c) && !self.route.downstream.contains_key(&c.link));
        // Without a path, a late copy may be from our own branch.
        candidates
            .min_by_key(|c| (!c.fresh, c.late && c.query.path.is_empty(), self.rank(c)))
            .map(|c| c.link)
    }

    /// Asks `link` for the flow, now.
    pub(super) fn move_to(&mut self, link: Link) {
        self.route.upstream = Some(link);
        self.route.round.transmissions = 0;
        self.cancel(Timer::Ack);
        if let Some(candidate) = self.route.candidate_mut(link) {
            candidate.acknowledged = false;
        }
        if self.is_active() {
            self.set(Timer::Reply, self.node.now);
        }
    }
}
