//! The mechanisms that variants are made of, one a file, and the points at which they are consulted.
//!
//! A source's mechanisms decide which fields its queries carry. Every relay keeps those fields right,
//! whether or not it uses them itself, so that variants mix.

mod admission;
mod backoff;
mod backup;
mod branches;
mod cheapest;
mod conditions;
pub mod feedback;
mod forwarder_count;
mod fuzzy;
mod handover;
pub mod helpers;
mod local_repair;
mod lost_query;
pub mod prediction;
mod stability;
pub mod topology_change;
mod turns;
mod unicast;

use std::time::Duration;

use super::route::Candidate;
use super::{Context, Timer};
use crate::protocol::{Link, QueryFilter, Refresh, Repair, Time, Upstream};
use crate::wire::JoinQuery;

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// Lower is better.
pub type Metric = (u32, u8);

/// What the filters make of one copy of a query.
pub struct Verdict {
    pub relay: bool,
    /// Its sender is a poor upstream.
    pub shunned: bool,
}

impl Context<'_> {
    fn repairs_by(&self, repair: Repair) -> bool {
        self.node.settings.repair.contains(&repair)
    }

    /// At the source: adds the fields that its mechanisms need. `round` counts from 0.
    pub(super) fn open_query(&self, query: &mut JoinQuery, round: u32) {
        let settings = &self.node.settings;
        query.wants_counts = settings.refresh == Refresh::Feedback;
        query.bandwidth = self.bandwidth_needed();
        if settings.query_filters.contains(&QueryFilter::Fuzzy) {
            query.fuzzy = Some(self.fuzzy_policy(round));
        }
        match settings.upstream {
            Upstream::First => {}
            Upstream::Cheapest => query.cost = Some(0),
            Upstream::FewestForwarders => query.new_forwarders = Some(0),
            Upstream::Stable => query.stability = Some(u16::MAX),
        }
    }

    /// Adds this node to the fields that `query` carries.
    pub(super) fn annotate(&self, query: &mut JoinQuery) {
        self.describe_last_hop(query);
        self.count_previous_forwarder(query);
        self.count_new_forwarder(query);
        self.multiply_stability(query);
        self.name_price(query);
        query.branch = self.branch();
        let starts_path = self.route.source.is_some()
            && (query.stability.is_some()
                || query.cost.is_some()
                || self.repairs_by(Repair::Local));
        if starts_path || !query.path.is_empty() {
            if query.path.len() == JoinQuery::MAX_PATH {
                query.path.remove(0);
            }
            query.path.extend(self.node.identity());
        }
    }

    pub(super) fn judge(&mut self, from: Link, query: &JoinQuery) -> Verdict {
        let filters = &self.node.settings.query_filters;
        let (mpr, fuzzy) = (
            filters.contains(&QueryFilter::Mpr),
            filters.contains(&QueryFilter::Fuzzy),
        );
        let is_weak = fuzzy && self.is_from_weak_node(query);
        let is_filtered =
            is_weak || fuzzy && self.is_lost(query) || mpr && !self.node.neighbors.chose_us(from);
        Verdict {
            relay: query.unfiltered || !is_filtered,
            shunned: is_weak || prediction::is_critical(self.node, from),
        }
    }

    pub(super) fn metric(&self, candidate: &Candidate) -> Metric {
        match self.node.settings.upstream {
            Upstream::First => (0, 0),
            Upstream::Cheapest => ((self.price(candidate) * 1000.0) as u32, 0),
            Upstream::FewestForwarders => forwarder_count::metric(&candidate.query),
            Upstream::Stable => stability::metric(&candidate.query),
        }
    }

    /// Whether a copy that came after ours left is sure not to be from our own branch. Such a copy
    /// would have a worse metric, or more hops.
    pub(super) fn may_replace(&self, current: &Candidate, late: &Candidate) -> bool {
        if self.prices_routes() {
            // Prices start anew at each member, so only the order in time rules out a loop.
            return false;
        }
        (self.metric(late), late.query.hop_count) <= (self.metric(current), current.query.hop_count)
    }

    pub(super) fn relays_again(&self, improved: bool) -> bool {
        let settings = &self.node.settings;
        match self.route.round.relays {
            0 => true,
            relays => {
                improved
                    && settings.upstream == Upstream::Stable
                    && relays < settings.ncr.max_relays
            }
        }
    }

    /// Time for a better copy to come, if the upstream is shunned.
    fn shunning_wait(&self) -> Duration {
        let is_shunned = self
            .route
            .chosen()
            .is_some_and(|candidate| candidate.shunned);
        if is_shunned {
            4 * self.node.settings.query_jitter
        } else {
            Duration::ZERO
        }
    }

    /// How long the query waits here, before its jitter.
    pub(super) fn relay_wait(&self) -> Duration {
        self.shunning_wait() + self.new_forwarder_wait() + self.price_wait()
    }

    /// How long a member collects copies, before the reply delay.
    pub(super) fn reply_wait(&self) -> Duration {
        let settings = &self.node.settings;
        self.shunning_wait()
            + match settings.upstream {
                Upstream::First => Duration::ZERO,
                Upstream::Cheapest => self.price_wait() + settings.query_jitter,
                Upstream::FewestForwarders => 4 * settings.query_jitter,
                Upstream::Stable => settings.ncr.collect_time,
            }
    }

    /// Runs while the node carries or wants the flow. It also renews the choice of unicast or broadcast.
    pub(super) fn schedule_review(&mut self) {
        if self.keeps_branches() && self.is_active() && !self.is_set(Timer::Review) {
            // On a grid, so that all flows share one waking and their messages one packet.
            self.set(
                Timer::Review,
                Time((self.node.now.0 + 1).next_multiple_of(REVIEW_INTERVAL.as_nanos() as u64)),
            );
        }
    }

    pub(super) fn review(&mut self) {
        if self.is_active() {
            self.review_upstream();
            self.review_helpers();
            self.review_turns();
        }
    }

    /// The upstream of an active node is gone.
    pub(super) fn repair(&mut self) {
        if self.is_lean || self.repairs_by(Repair::Backup) && self.take_backup() {
            return;
        }
        if self.node.settings.watches_silence() {
            self.start_local_repair();
        } else if !self.fail_over() && !self.node.settings.repair.is_empty() {
            self.report_break();
        }
    }

    /// The signal of `link` is about to fail.
    pub(super) fn on_fading(&mut self, link: Link) {
        if self.route.upstream == Some(link) && self.is_active() {
            self.report_fading(link);
        }
    }
}
