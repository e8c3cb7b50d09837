//! Hears Join Queries and passes them on.

use std::net::IpAddr;
use std::time::Duration;

use super::context::{Context, Timer};
use super::events::Odmrp;
use super::route::Candidate;
use super::strategy::Verdict;
use crate::protocol::{Link, Need};
use crate::wire::JoinQuery;

/// Copies kept of one query. More than the best few are seldom of use.
const MAX_CANDIDATES: usize = 12;
/// An unproven route keeps only so many copies, and so many of the last hops of their paths.
const UNPROVEN_CANDIDATES: usize = 2;
const UNPROVEN_PATH: usize = 4;
/// Query jitters that a node with a shunned upstream leaves for a better copy to come.
const SHUNNING_WAIT: u32 = 4;
/// Minimum refresh intervals for which forwarders outlast an early query. One lost query or
/// reply is mended within that.
const TRIGGERED_GRACE: u32 = 2;

impl Odmrp<'_> {
    pub(super) fn start_round(&mut self, query: &JoinQuery, membership_time: Duration) {
        let cx = &mut self.cx;
        self.strategies.delivery.on_new_query(query);
        let keeps_upstream = !query.triggered && self.strategies.delivery.keeps_upstream(cx);
        let holds = !query.triggered
            && self.strategies.delivery.holds_to_upstream()
            && cx.route.round.has_chosen();
        let held_to = cx.route.upstream.filter(|_| holds);
        let kept = held_to.or(cx.route.asked.filter(|_| keeps_upstream));
        let kept = kept.and_then(|link| cx.route.take_candidate(link));
        (cx.route).start_round(query.session, cx.node.now, membership_time);
        cx.route.round.held_to = held_to;
        cx.route.round.candidates.extend(kept.map(|old| Candidate {
            carried: true,
            late: false,
            ..old
        }));
        for timer in [Timer::Relay, Timer::Ack, Timer::Reply] {
            cx.cancel(timer);
        }
        if query.triggered {
            // With rare queries, the forwarders of a broken route would otherwise linger for minutes.
            let until = cx.node.now + TRIGGERED_GRACE * cx.node.settings.min_refresh_interval;
            for expires in cx.route.downstream.values_mut() {
                *expires = until.min(*expires);
            }
        }
        self.tell_all(|one, cx| one.on_round(cx));
    }

    pub(super) fn on_new_query(&mut self, from: Link, query: JoinQuery) {
        let settings = &self.cx.node.settings;
        let membership_time = query
            .membership_time
            .unwrap_or(settings.membership_time(settings.refresh_interval));
        self.start_round(&query, membership_time);
        self.cx.route.expires = self.cx.route.renewed_until(self.cx.node.now);
        self.on_copy(from, query);
    }

    /// Any copy of the current round's query, the first included.
    pub(super) fn on_copy(&mut self, from: Link, query: JoinQuery) {
        if !(self.strategies.admission).admits_query(&mut self.cx, from, &query) {
            self.cx.node.stats.queries_filtered += 1;
            return;
        }
        for duty in &mut self.strategies.duties {
            duty.on_query(&query);
        }
        let shunned = self.filter(from, &query);
        let is_acknowledgement = (self.strategies.delivery).hear_query(&mut self.cx, from, &query);
        self.cx.remember(Candidate {
            link: from,
            query,
            carried: false,
            fresh: true,
            shunned,
            late: self.cx.route.round.relays > 0,
            acknowledged: false,
        });
        if is_acknowledgement {
            self.acknowledged_by(from);
        }

        let before = self.cx.route.upstream;
        self.choose_upstream();
        let cx = &mut self.cx;
        let improved = cx.route.upstream != before;
        cx.schedule_relay(improved);
        let answers =
            cx.is_member() || self.strategies.delivery.keeps_downstream() && cx.is_active();
        if answers && !cx.route.round.committed && (improved || !cx.is_set(Timer::Reply)) {
            cx.schedule_reply(cx.shunning_wait() + cx.choice.reply_wait(cx));
        }
    }

    /// Notes whether this copy lets the query be passed on. Gives whether its sender is shunned.
    fn filter(&mut self, from: Link, query: &JoinQuery) -> bool {
        let node = &mut *self.cx.node;
        let verdicts = self.filters.iter().map(|one| one.judge(node, from, query));
        let verdict = verdicts.max().unwrap_or(Verdict::Relay);
        let round = &mut self.cx.route.round;
        if query.hop_limit > 1 && !round.may_relay {
            round.may_relay = query.unfiltered || verdict == Verdict::Relay;
            node.stats.queries_filtered += u64::from(!round.may_relay);
        }
        verdict == Verdict::Shun
            || (self.strategies.repairs.iter()).any(|one| one.shuns(node, from))
    }

    pub(super) fn relay_query(&mut self) {
        if let Some(query) = self.own_copy().filter(|query| query.hop_limit > 0) {
            self.cx.route.round.relays += 1;
            self.cx.node.stats.queries_relayed += 1;
            self.strategies.delivery.on_query_sent(&query);
            self.cx.node.broadcast(query);
        }
    }

    /// Sends this node's copy of the query with a hop limit of 1, so that it goes no further.
    pub(super) fn offer_route(&mut self) {
        let source = self.cx.route.source.as_ref();
        let sent = source.and_then(|source| source.query.clone());
        if let Some(mut query) = sent.or_else(|| self.own_copy()) {
            query.hop_limit = 1;
            (self.strategies.delivery).annotate_query(&self.cx, &mut query);
            self.cx.node.broadcast(query);
        }
    }

    /// The upstream's copy of the query, as this node would pass it on.
    fn own_copy(&self) -> Option<JoinQuery> {
        let route = &*self.cx.route;
        let upstream = route.chosen()?;
        let this_round = || route.round.candidates.iter().filter(|one| !one.carried);
        let mut query = if upstream.carried {
            this_round().next()?.query.by_way_of(&upstream.query)
        } else {
            upstream.query.clone()
        };
        // The upstream's copy may have been an offer, which does not end the flood.
        let hop_limit = this_round().map(|one| one.query.hop_limit).max();
        query.pass_on(hop_limit.unwrap_or(0));
        self.annotate(&mut query);
        Some(query)
    }

    /// Adds this node to the fields that `query` carries.
    pub(super) fn annotate(&self, query: &mut JoinQuery) {
        let cx = &self.cx;
        for duty in &self.strategies.duties {
            duty.annotate_query(cx, query);
        }
        self.strategies.delivery.annotate_query(cx, query);
        if !query.path.is_empty() || cx.route.is_source() && cx.node.settings.needs(Need::Paths) {
            query.path = cx.path_through_us(&query.path);
        }
    }
}

impl Context<'_> {
    /// `path` and then this node, less the oldest hop if a message has no room for it.
    pub fn path_through_us(&self, path: &[IpAddr]) -> Vec<IpAddr> {
        let recent = &path[path.len().saturating_sub(JoinQuery::MAX_PATH - 1)..];
        recent.iter().copied().chain(self.node.identity()).collect()
    }

    fn remember(&mut self, mut new: Candidate) {
        if self.is_unproven {
            let path = &new.query.path;
            new.query.path = path[path.len().saturating_sub(UNPROVEN_PATH)..].to_vec();
        }
        if let Some(old) = self.route.candidate_mut(new.link) {
            new.acknowledged = old.acknowledged;
            // An offer that follows the query must not end its flood.
            if !old.carried {
                new.query.hop_limit = new.query.hop_limit.max(old.query.hop_limit);
            }
            *old = new;
            return;
        }
        self.route.round.candidates.push(new);
        let candidates = &self.route.round.candidates;
        let most = if self.is_unproven {
            UNPROVEN_CANDIDATES
        } else {
            MAX_CANDIDATES
        };
        if candidates.len() > most {
            let spare = (candidates.iter()).filter(|one| Some(one.link) != self.route.upstream);
            if let Some(worst) = spare.max_by_key(|one| self.rank(one)) {
                self.route.take_candidate(worst.link);
            }
        }
        if self.is_unproven {
            self.route.round.candidates.shrink_to_fit();
        }
    }

    /// A better upstream may bring the time forward, or have the query passed on once more.
    fn schedule_relay(&mut self, improved: bool) {
        let round = &self.route.round;
        let is_due = match round.relays {
            0 => improved || !self.is_set(Timer::Relay),
            relays => improved && relays < self.choice.max_relays(),
        };
        if round.may_relay && is_due {
            let wait = self.shunning_wait() + self.choice.relay_wait(self);
            let at = self.node.send_time(wait, self.node.settings.query_jitter);
            self.set_by(Timer::Relay, at);
        }
    }

    fn shunning_wait(&self) -> Duration {
        match self.route.chosen() {
            Some(upstream) if upstream.shunned => SHUNNING_WAIT * self.node.settings.query_jitter,
            _ => Duration::ZERO,
        }
    }
}
