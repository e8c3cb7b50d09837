//! The node where a flow enters the mesh: sends its queries, and lets its first packets go.

use std::time::Duration;

use rand::RngExt;

use super::context::{Context, Timer};
use super::events::Odmrp;
use super::register::make_one;
use crate::protocol::Flow;
use crate::protocol::node::Node;
use crate::wire::{JoinQuery, Sequence, Session};

/// Queries that go unanswered before the first packets are let go all the same.
const FIRST_QUERIES: u32 = 3;

pub struct Source {
    /// The time from the last query to the next.
    pub interval: Duration,
    /// Queries sent.
    rounds: u32,
    /// The first packets have been let go.
    pub released: bool,
    /// The next query is an early one.
    triggered: bool,
    /// The current round's, as it was sent.
    pub(super) query: Option<JoinQuery>,
}

/// It starts at random, so that a restarted source's queries are not taken for old ones.
pub fn first_session(node: &mut Node, flow: Flow) -> Session {
    Session {
        originator: node.identity().unwrap_or(flow.source),
        source: flow.source,
        group: flow.group,
        sequence: Sequence(node.rng.random()),
    }
}

impl Odmrp<'_> {
    pub(super) fn become_source(&mut self, session: Session) {
        let cx = &mut self.cx;
        let settings = &cx.node.settings;
        let longest_hold = settings.first_packet_wait * (FIRST_QUERIES + 1);
        cx.route.expires = cx.node.now + settings.source_timeout.max(longest_hold);
        if cx.route.is_source() {
            return;
        }
        cx.route.session = session;
        cx.route.source = Some(Source {
            interval: settings.refresh_interval,
            rounds: 0,
            released: false,
            triggered: false,
            query: None,
        });
        self.strategies.refresh = Some(make_one(self.register.refreshes, settings));
        let at = (cx.node).send_time(Duration::ZERO, cx.node.settings.query_jitter);
        cx.set(Timer::Refresh, at);
        cx.set(Timer::FirstPackets, at + cx.node.settings.first_packet_wait);
    }

    pub(super) fn originate(&mut self) {
        let Some((mut query, membership_time)) = self.next_query() else {
            return;
        };
        self.start_round(&query, membership_time);
        if self.strategies.admission.admits_source(&self.cx) {
            self.annotate(&mut query);
            self.strategies.delivery.on_query_sent(&query);
            self.cx.node.stats.queries_originated += 1;
            self.cx.node.broadcast(query.clone());
            if let Some(source) = &mut self.cx.route.source {
                source.query = Some(query);
            }
        }
        self.cx.schedule_refresh();
    }

    /// The query that begins the next round, and how long that round's forwarders last.
    fn next_query(&mut self) -> Option<(JoinQuery, Duration)> {
        let (cx, refresh) = (&mut self.cx, self.strategies.refresh.as_mut()?);
        let interval = refresh.next_interval(cx, cx.route.source.as_ref()?.interval);
        let source = cx.route.source.as_mut()?;
        let round = source.rounds;
        (source.interval, source.rounds) = (interval, round.wrapping_add(1));

        let old = cx.route.session;
        let session = Session {
            originator: cx.node.identity().unwrap_or(old.originator),
            sequence: old.sequence.next(),
            ..old
        };
        let membership_time = cx.node.settings.membership_time(interval);
        let mut query = JoinQuery::new(session, cx.node.settings.hop_limit);
        query.membership_time = Some(membership_time);
        query.triggered = std::mem::take(&mut source.triggered);
        // A filter may be why the first query found nobody.
        query.unfiltered = !source.released && round > 0;

        refresh.open_query(&mut query);
        self.strategies.delivery.open_query(&mut query);
        self.strategies.admission.open_query(cx, &mut query);
        for filter in self.filters {
            filter.open_query(cx, &mut query, round);
        }
        cx.choice.open_query(&mut query);
        Some((query, membership_time))
    }

    pub(super) fn retime_after_reload(&mut self) {
        if let (Some(refresh), Some(source)) = (&self.strategies.refresh, &self.cx.route.source) {
            let interval = refresh.interval_after_reload(&self.cx, source.interval);
            self.cx.set_interval(interval);
        }
    }

    pub(super) fn release_first_packets(&mut self) {
        let route = &mut *self.cx.route;
        let Some(source) = &mut route.source else {
            return;
        };
        if route.downstream.is_empty() && source.rounds < FIRST_QUERIES {
            self.originate();
            let at = self.cx.node.now + self.cx.node.settings.first_packet_wait;
            self.cx.set(Timer::FirstPackets, at);
        } else {
            source.released = true;
        }
    }
}

impl Context<'_> {
    /// At the source: changes the time from the last query to the next.
    pub fn set_interval(&mut self, interval: Duration) {
        if let Some(source) = &mut self.route.source {
            source.interval = interval;
            self.schedule_refresh();
        }
    }

    fn schedule_refresh(&mut self) {
        let source = self.route.source.as_ref();
        // The first query and an early one have their times already.
        let Some(source) = source.filter(|source| source.rounds > 0 && !source.triggered) else {
            return;
        };
        // The forwarders were told how long to last, and the next query has to come within that.
        let due = self.route.heard_at + source.interval.min(self.route.membership_time);
        let at = (self.node).send_time(due - self.node.now, self.node.settings.query_jitter);
        self.set(Timer::Refresh, at);
    }

    /// At the source: queries again at once.
    pub fn query_now(&mut self) {
        self.set_by(Timer::Refresh, self.node.now);
    }

    /// Queries again as soon as the minimum refresh interval allows.
    pub(super) fn trigger_query(&mut self) {
        if let Some(source) = &mut self.route.source {
            source.triggered = true;
            let earliest = self.route.heard_at + self.node.settings.min_refresh_interval;
            self.set_by(Timer::Refresh, earliest.max(self.node.now));
        }
    }
}
