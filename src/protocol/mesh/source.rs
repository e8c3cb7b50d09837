//! The node where a flow enters the mesh: sends its queries, and lets its first packets go.

use std::time::Duration;

use rand::RngExt;

use super::mechanisms::feedback::Automaton;
use super::{Context, Timer};
use crate::protocol::node::Node;
use crate::protocol::{Flow, Refresh, Refusal};
use crate::wire::{JoinQuery, Sequence, Session};

/// Queries that go unanswered before the first packets are let go all the same.
const FIRST_QUERIES: u32 = 3;

pub struct Source {
    pub interval: Duration,
    /// Queries sent.
    pub rounds: u32,
    /// The first packets have been let go.
    pub released: bool,
    /// The next query is an early one.
    pub triggered: bool,
    pub refused: Option<Refusal>,
    /// The current round's, as it was sent.
    pub query: Option<JoinQuery>,
    pub automaton: Automaton,
}

/// It starts at random, so that a restarted source's queries are not taken for old ones.
pub fn first_session(node: &mut Node, flow: Flow) -> Session {
    let originator = node.identity().unwrap_or(flow.source);
    Session {
        originator,
        source: flow.source,
        group: flow.group,
        sequence: Sequence(node.rng.random()),
    }
}

impl Context<'_> {
    pub(super) fn become_source(&mut self, session: Session) {
        let settings = &self.node.settings;
        self.route.expires = self.node.now
            + settings
                .source_timeout
                .max(settings.first_packet_wait * (FIRST_QUERIES + 1));
        if self.route.source.is_some() {
            return;
        }
        self.route.session = session;
        self.route.source = Some(Source {
            interval: settings.refresh_interval,
            rounds: 0,
            released: false,
            triggered: false,
            refused: None,
            query: None,
            automaton: Automaton::new(&settings.feedback),
        });
        let at = self
            .node
            .send_time(Duration::ZERO, self.node.settings.query_jitter);
        self.set(Timer::Refresh, at);
        self.set(
            Timer::FirstPackets,
            at + self.node.settings.first_packet_wait,
        );
    }

    pub(super) fn originate(&mut self) {
        self.back_off();
        let Some(source) = &mut self.route.source else {
            return;
        };
        let (interval, round) = (source.interval, source.rounds);
        source.rounds = round.wrapping_add(1);
        let old = self.route.session;
        let session = Session {
            originator: self.node.identity().unwrap_or(old.originator),
            sequence: old.sequence.next(),
            ..old
        };
        let membership_time = self.node.settings.membership_time(interval);

        let mut query = JoinQuery::new(session, self.node.settings.hop_limit);
        query.membership_time = Some(membership_time);
        query.triggered = std::mem::take(&mut source.triggered);
        // A filter may be why the first query found nobody.
        query.unfiltered = !source.released && round > 0;
        self.open_query(&mut query, round);
        self.start_round(&query, membership_time);
        if self.admits_own_flow(&query) {
            self.annotate(&mut query);
            self.node.stats.queries_originated += 1;
            self.route.told.clone_from(&query.branch);
            self.node.broadcast(query.clone());
            self.route
                .source
                .iter_mut()
                .for_each(|source| source.query = Some(query.clone()));
        }
        self.await_feedback();
        self.retime_source();
    }

    /// Times the next query anew, after the interval or the settings have changed.
    pub(super) fn retime_source(&mut self) {
        let Some(source) = self
            .route
            .source
            .as_mut()
            .filter(|source| source.rounds > 0 && !source.triggered)
        else {
            return;
        };
        if self.node.settings.refresh == Refresh::Periodic {
            source.interval = self.node.settings.refresh_interval;
        }
        // The forwarders were told how long to last, and the next query has to come within that.
        let due = self.route.heard_at + source.interval.min(self.route.membership_time);
        let at = self
            .node
            .send_time(due - self.node.now, self.node.settings.query_jitter);
        self.set(Timer::Refresh, at);
    }

    /// Queries again as soon as the minimum refresh interval allows.
    pub(super) fn trigger_query(&mut self) {
        let Some(source) = &mut self.route.source else {
            return;
        };
        source.triggered = true;
        let at = self
            .node
            .now
            .max(self.route.heard_at + self.node.settings.min_refresh_interval);
        self.set_by(Timer::Refresh, at);
    }

    pub(super) fn release_first_packets(&mut self) {
        let Some(source) = &mut self.route.source else {
            return;
        };
        if self.route.downstream.is_empty() && source.rounds < FIRST_QUERIES {
            self.originate();
            self.set(
                Timer::FirstPackets,
                self.node.now + self.node.settings.first_packet_wait,
            );
        } else {
            source.released = true;
        }
    }
}
