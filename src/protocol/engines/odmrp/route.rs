//! What plain ODMRP knows of one flow.

use std::collections::BTreeMap;
use std::time::Duration;

use super::errors::ErrorLimits;
use super::source::Source;
use crate::protocol::node::traffic::Traffic;
use crate::protocol::{Bucket, Flow, Forwarding, InterfaceSet, Link, RouteView, Settings, Time};
use crate::wire::{JoinQuery, Sequence, Session};

/// A query this few rounds behind is a late copy. One further behind is from a restarted source.
const LATE_ROUNDS: i16 = 16;
/// Added to the membership time, for the next round's reply to get back. It lets the forwarding
/// timeout equal the refresh interval.
const ROUND_TRIP: Duration = Duration::from_millis(250);
/// A source whose packets have stopped for this long gives way to another node that claims the flow.
/// It is more than the time between two readings of the counters.
const MOVED_AFTER: Duration = Duration::from_millis(400);

pub struct Route {
    pub flow: Flow,
    /// The current round: one query and the replies to it.
    pub session: Session,
    /// The rounds before it, which differ from it by any amount if the source has restarted.
    past: [Option<Sequence>; 4],
    /// Limits the rate of new rounds.
    pub(super) rounds: Bucket,
    /// When the current round began here.
    pub heard_at: Time,
    /// How long the round's forwarders last.
    pub membership_time: Duration,
    pub(super) expires: Time,
    /// Present where the flow enters the mesh.
    pub source: Option<Source>,
    pub round: Round,
    /// The next hop toward the source.
    pub upstream: Option<Link>,
    /// The neighbour that this node last asked for the flow, in this round or before.
    pub asked: Option<Link>,
    /// The neighbours that asked this node for the flow, and when each times out.
    pub downstream: BTreeMap<Link, Time>,
    pub traffic: Traffic,
    /// How the route would have the data path treat the flow.
    pub(super) rule: Option<Forwarding>,
    /// The interfaces for which this route sets its group's forwarding flag.
    pub(super) flagged: InterfaceSet,
    pub(super) error_limits: ErrorLimits,
    /// What `Timer::Expire` and `Timer::Mechanism` are set to.
    pub(super) next_expiry: Time,
    pub(super) mechanism_deadline: Option<Time>,
}

/// What is forgotten when the next query comes.
#[derive(Default)]
pub struct Round {
    /// The copies of the query, one for each neighbour, in order of arrival.
    pub candidates: Vec<Candidate>,
    /// The filters have let a copy through.
    pub(super) may_relay: bool,
    /// How many times this node has passed the query on.
    pub(super) relays: u8,
    /// This node has told its neighbours that it relays.
    pub(super) announced: bool,
    /// The reply that the upstream has yet to acknowledge.
    pub unacknowledged: Option<Attempt>,
    /// The next reply has something for the downstream neighbours.
    pub(super) has_news: bool,
    /// The last round's upstream, if it is to be taken again whatever it costs.
    pub(super) held_to: Option<Link>,
    /// The upstream is settled: a reply has named it.
    pub committed: bool,
}

impl Round {
    /// Whether the neighbours have been told of this node's upstream, or no query is to tell them.
    pub(super) fn has_chosen(&self) -> bool {
        self.relays > 0 || self.held_to.is_some() || !self.may_relay
    }
}

/// Which transmission of a reply this is, from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attempt(pub u8);

impl Attempt {
    pub const FIRST: Self = Self(1);
    /// The upstream must answer this one and all later ones.
    pub const FIRST_RETRY: Self = Self(2);
}

/// A neighbour's copy of the query, which makes it a possible upstream.
pub struct Candidate {
    pub link: Link,
    pub query: JoinQuery,
    /// It is from an earlier round.
    pub(super) carried: bool,
    /// It has come since this node last asked its neighbours for routes.
    pub fresh: bool,
    /// It is taken only if there is no other.
    pub shunned: bool,
    /// It came after our own copy left, and so may have passed through this node.
    pub(super) late: bool,
    /// It was heard to relay for us in this round.
    pub(super) acknowledged: bool,
}

/// What the engine round the mesh needs to know of a route.
pub struct TreeState {
    pub session: Session,
    pub rule: Option<Forwarding>,
    pub heard_at: Time,
    pub membership_time: Duration,
    /// At the source: whether the time for the first replies has passed.
    pub is_released: Option<bool>,
    pub upstream: Option<Link>,
    /// No better copy of the query will change `upstream` before this node's own copy leaves.
    pub has_chosen: bool,
    pub asked: Option<Link>,
    /// The upstream has shown in this round that it relays for this node.
    pub is_acknowledged: bool,
    /// This node needs the flow, and its upstream is gone or has left a retry unanswered.
    pub is_broken: bool,
}

impl Route {
    pub(super) fn new(flow: Flow, session: Session) -> Self {
        Self {
            flow,
            session,
            past: [None; 4],
            rounds: Bucket::default(),
            heard_at: Time::default(),
            membership_time: Duration::ZERO,
            expires: Time::default(),
            source: None,
            round: Round::default(),
            upstream: None,
            asked: None,
            downstream: BTreeMap::new(),
            traffic: Traffic::default(),
            rule: None,
            flagged: InterfaceSet::NONE,
            error_limits: ErrorLimits::default(),
            next_expiry: Time::default(),
            mechanism_deadline: None,
        }
    }

    pub fn is_source(&self) -> bool {
        self.source.is_some()
    }

    /// At the source: whether another node's query shows that the flow now enters the mesh there.
    pub(super) fn has_moved(&self, now: Time) -> bool {
        self.source.as_ref().is_some_and(|source| source.released)
            && now - self.traffic.last_packet > MOVED_AFTER
    }

    pub(super) fn uses(&self, link: Link) -> bool {
        [self.upstream, self.asked].contains(&Some(link))
            || self.downstream.contains_key(&link)
            || self.candidate(link).is_some()
    }

    pub(super) fn is_past(&self, sequence: Sequence) -> bool {
        (-LATE_ROUNDS..=0).contains(&sequence.since(self.session.sequence))
            || self.past.contains(&Some(sequence))
    }

    /// Whether this node has seen no round but the current one.
    pub fn is_young(&self) -> bool {
        self.past[1].is_none()
    }

    /// Whether packets of the flow have lately come here.
    pub fn is_running(&self, now: Time) -> bool {
        self.traffic.packets > 0 && now - self.traffic.last_packet < self.membership_time
    }

    /// When a route or a downstream neighbour that is renewed `now` times out.
    pub fn renewed_until(&self, now: Time) -> Time {
        now + self.membership_time + ROUND_TRIP
    }

    pub(super) fn start_round(&mut self, session: Session, now: Time, membership_time: Duration) {
        self.past.rotate_right(1);
        self.past[0] = Some(self.session.sequence);
        self.session = session;
        self.heard_at = now;
        self.membership_time = membership_time;
        self.round = Round::default();
        self.upstream = None;
        self.traffic.start_round();
    }

    pub fn candidate(&self, link: Link) -> Option<&Candidate> {
        let mut candidates = self.round.candidates.iter();
        candidates.find(|candidate| candidate.link == link)
    }

    pub(super) fn candidate_mut(&mut self, link: Link) -> Option<&mut Candidate> {
        let mut candidates = self.round.candidates.iter_mut();
        candidates.find(|candidate| candidate.link == link)
    }

    pub(super) fn take_candidate(&mut self, link: Link) -> Option<Candidate> {
        let candidates = &mut self.round.candidates;
        let index = candidates.iter().position(|other| other.link == link)?;
        Some(candidates.remove(index))
    }

    /// The upstream's copy of the query.
    pub fn chosen(&self) -> Option<&Candidate> {
        self.candidate(self.upstream?)
    }

    /// Those that lead to a downstream neighbour.
    pub(super) fn interfaces(&self) -> InterfaceSet {
        self.downstream.keys().map(|link| link.interface).collect()
    }

    pub fn tree_state(&self) -> TreeState {
        let is_retrying = self.round.unacknowledged > Some(Attempt::FIRST_RETRY);
        TreeState {
            session: self.session,
            upstream: self.upstream,
            has_chosen: self.round.has_chosen(),
            is_acknowledged: self.chosen().is_some_and(|one| one.acknowledged),
            rule: self.rule.clone(),
            heard_at: self.heard_at,
            membership_time: self.membership_time,
            is_released: self.source.as_ref().map(|source| source.released),
            asked: self.asked,
            is_broken: self.asked.is_some() && (is_retrying || self.upstream.is_none()),
        }
    }

    pub(super) fn view(&self, settings: &Settings) -> RouteView {
        let query = self.chosen().map(|upstream| &upstream.query);
        let path = query.map(|query| query.path.clone());
        RouteView {
            flow: self.flow,
            originator: self.session.originator,
            upstream: self.upstream,
            hops: query.map_or(0, |query| query.hop_count.saturating_add(1)),
            downstream: self.downstream.keys().copied().collect(),
            paths: path.into_iter().filter(|path| !path.is_empty()).collect(),
            refresh_interval: match &self.source {
                Some(source) => source.interval,
                None => self
                    .membership_time
                    .div_f64(settings.intervals_to_time_out()),
            },
            refused: None,
        }
    }
}
