//! Hears Join Queries and passes them on.

use std::time::Duration;

use super::route::Candidate;
use super::{Context, Timer};
use crate::protocol::Link;
use crate::wire::JoinQuery;

const MAX_CANDIDATES: usize = 12;
const LEAN_CANDIDATES: usize = 2;
/// The last hops of its path that a lean route keeps.
const LEAN_PATH: usize = 4;
/// Added to the membership time, for the next round's reply to get back. It lets the forwarding
/// timeout equal the refresh interval.
pub const ROUND_TRIP: Duration = Duration::from_millis(250);

impl Context<'_> {
    pub(super) fn start_round(&mut self, query: &JoinQuery, membership_time: Duration) {
        let now = self.node.now;
        let lasting = self.lasting_candidate().filter(|_| !query.triggered);
        self.route.start_round(query.session, now, membership_time);
        self.route.round.candidates.extend(lasting);
        for timer in [
            Timer::Relay,
            Timer::Ack,
            Timer::Offer,
            Timer::Repair,
            Timer::Reply,
        ] {
            self.cancel(timer);
        }

        if query.triggered {
            // With rare queries, the forwarders of a broken route would otherwise linger for minutes.
            let until = now + 2 * self.node.settings.min_refresh_interval;
            self.route
                .downstream
                .values_mut()
                .for_each(|downstream| downstream.expires = downstream.expires.min(until));
        }
        self.renew_branches();
    }

    pub(super) fn on_new_query(&mut self, from: Link, query: JoinQuery) {
        let settings = &self.node.settings;
        let membership_time = query
            .membership_time
            .unwrap_or(settings.membership_time(settings.refresh_interval));
        self.start_round(&query, membership_time);
        self.route.expires = self.node.now + membership_time + ROUND_TRIP;
        self.on_copy(from, query);
    }

    /// Any copy of the current round's query, the first included.
    pub(super) fn on_copy(&mut self, from: Link, query: JoinQuery) {
        if !self.admits(from, &query) {
            self.node.stats.queries_filtered += 1;
            return;
        }
        if query.hop_limit == 1 {
            self.overhear_offer();
        }
        let verdict = self.judge(from, &query);
        let round = &mut self.route.round;
        if query.hop_limit > 1 && !round.may_relay {
            round.may_relay = verdict.relay;
            self.node.stats.queries_filtered += u64::from(!verdict.relay);
        }
        let late = round.relays > 0;
        let branch = query.branch.clone();
        self.remember(Candidate {
            link: from,
            query,
            carried: false,
            fresh: true,
            shunned: verdict.shunned,
            late,
            acknowledged: false,
        });

        branch
            .iter()
            .for_each(|branch| self.hear_branch(from, branch));
        let before = self.route.upstream;
        self.choose_upstream();
        let improved = self.route.upstream != before;
        if self.route.round.may_relay && self.relays_again(improved) {
            self.schedule_relay(improved);
        }
        let answers = self.is_member() || self.keeps_branches() && self.is_active();
        if answers && !self.route.round.committed && (improved || !self.is_set(Timer::Reply)) {
            self.schedule_reply(self.reply_wait());
        }
    }

    fn remember(&mut self, mut new: Candidate) {
        if self.is_lean {
            let path = &new.query.path;
            new.query.path = path[path.len().saturating_sub(LEAN_PATH)..].to_vec();
        }
        if let Some(old) = self.route.candidate_mut(new.link) {
            *old = Candidate {
                acknowledged: old.acknowledged,
                ..new
            };
            return;
        }
        self.route.round.candidates.push(new);
        let candidates = &self.route.round.candidates;
        let most = if self.is_lean {
            LEAN_CANDIDATES
        } else {
            MAX_CANDIDATES
        };
        if candidates.len() > most {
            let spare =
                (0..candidates.len()).filter(|&i| Some(candidates[i].link) != self.route.upstream);
            if let Some(worst) = spare.max_by_key(|&i| self.rank(&candidates[i])) {
                self.route.round.candidates.remove(worst);
            }
        }
        if self.is_lean {
            self.route.round.candidates.shrink_to_fit();
        }
    }

    /// A better upstream may bring the time forward.
    fn schedule_relay(&mut self, improved: bool) {
        if improved || !self.is_set(Timer::Relay) {
            let at = self
                .node
                .send_time(self.relay_wait(), self.node.settings.query_jitter);
            self.set_by(Timer::Relay, at);
        }
    }

    pub(super) fn relay_query(&mut self) {
        if let Some(query) = self.own_copy().filter(|query| query.hop_limit > 0) {
            self.route.round.relays += 1;
            self.node.stats.queries_relayed += 1;
            self.route.told.clone_from(&query.branch);
            self.node.broadcast(query);
        }
    }

    /// The upstream's copy of the query, as this node would pass it on.
    pub(super) fn own_copy(&self) -> Option<JoinQuery> {
        let upstream = self.route.chosen()?;
        let mut query = upstream.query.clone();
        if upstream.carried {
            let fresh = &self
                .route
                .round
                .candidates
                .iter()
                .find(|candidate| !candidate.carried)?
                .query;
            query = JoinQuery {
                hop_count: query.hop_count,
                path: query.path,
                cost: query.cost,
                ..fresh.clone()
            };
        }
        // The upstream's copy may have been an offer, which does not end the flood.
        query.hop_limit = self
            .route
            .round
            .candidates
            .iter()
            .filter(|c| !c.carried)
            .map(|c| c.query.hop_limit)
            .fold(0, u8::max);
        query.hop_count = query.hop_count.saturating_add(1);
        query.hop_limit = query.hop_limit.saturating_sub(1);
        self.annotate(&mut query);
        Some(query)
    }
}
