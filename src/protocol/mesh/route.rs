//! What a node knows of one flow.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::mechanisms::helpers::Helper;

use super::source::Source;
use super::traffic::Traffic;
use crate::protocol::rate_limit::Bucket;
use crate::protocol::{BitRate, Flow, InterfaceSet, Link, RouteView, Time};
use crate::wire::{Branch, JoinQuery, Sequence, Service, Session};

/// A query this few rounds behind is a late copy. One further behind is from a restarted source.
const LATE_ROUNDS: i16 = 16;
/// New rounds a second that one flow may start, whatever its queries say.
const MAX_ROUND_RATE: u32 = 12;

pub struct Route {
    pub flow: Flow,
    /// The current round.
    pub session: Session,
    /// The rounds before it, which differ from it by any amount if the source has restarted.
    past: [Option<Sequence>; 4],
    rounds: Bucket,
    /// When the current round began here.
    pub heard_at: Time,
    /// How long the round's forwarders last.
    pub membership_time: Duration,
    pub expires: Time,
    /// Present where the flow enters the mesh.
    pub source: Option<Source>,
    pub round: Round,
    pub upstream: Option<Link>,
    /// The neighbour that this node last asked for the flow, in this round or before.
    pub asked: Option<Link>,
    /// What the link to it cost when it was last compared with the others.
    pub agreed_price: f64,
    /// Requests for a route that have gone unanswered in a row.
    pub requests: u8,
    /// How that neighbour serves this node, if it has named it.
    pub service: Option<Service>,
    pub helpers: Vec<Helper>,

    /// This node's branch as it last told it.
    pub told: Option<Branch>,
    pub downstream: BTreeMap<Link, Downstream>,
    pub traffic: Traffic,
    /// The interfaces for which this route sets its group's forwarding flag.
    pub flagged: InterfaceSet,
    pub reserved: BitRate,
    /// Packets are kept until then, for a downstream neighbour that is lost.
    pub hold_until: Time,
    /// When the next directed, flooded and refusing Route Error may be sent.
    pub next_error: [Time; 3],
    /// What `Timer::Expire` is set to.
    pub next_expiry: Time,
}

/// What is forgotten when the next query comes.
#[derive(Default)]
pub struct Round {
    /// The copies of the query, one for each neighbour, in order of arrival.
    pub candidates: Vec<Candidate>,
    /// A filter has let a copy through.
    pub may_relay: bool,
    /// How many times this node has passed the query on.
    pub relays: u8,
    /// This node has told its neighbours that it relays.
    pub announced: bool,
    /// Unacknowledged replies to the upstream. Zero if none is pending.
    pub transmissions: u8,
    /// The next reply has something for the downstream neighbours.
    pub has_news: bool,
    /// The upstream is settled: a reply has named it.
    pub committed: bool,
    /// Offers of a route have been asked for.
    pub collecting: bool,
    /// Offers of other nodes heard while ours has been waiting.
    pub rival_offers: u8,
    pub receivers: BTreeMap<IpAddr, u32>,
    /// The last hops of the backup paths, best first.
    pub backups: Vec<Link>,
}

pub struct Candidate {
    pub link: Link,
    pub query: JoinQuery,
    /// It is from an earlier round.
    pub carried: bool,
    /// It has come since this node last asked for offers.
    pub fresh: bool,
    /// It is taken only if there is no other.
    pub shunned: bool,
    /// It came after our own copy left, and so may have passed through this node.
    pub late: bool,
    /// It was heard to relay for us in this round.
    pub acknowledged: bool,
}

pub struct Downstream {
    pub expires: Time,
    /// Its replies have a `Branch`.
    pub explicit: bool,
    /// This node is its helper, not its upstream.
    pub extra: bool,
    /// It has moved or left, and is served only until it expires.
    pub released: bool,
    pub asked_at: Time,
    /// Rounds since it last told of its branch.
    pub quiet_rounds: u8,
    /// How long its branch takes to pass a packet on.
    pub time: Duration,
}

impl Route {
    pub fn new(flow: Flow, session: Session) -> Self {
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
            service: None,
            helpers: Vec::new(),

            told: None,
            agreed_price: 0.0,
            requests: 0,
            downstream: BTreeMap::new(),
            traffic: Traffic::default(),
            flagged: InterfaceSet::NONE,
            reserved: BitRate(0),
            hold_until: Time::default(),
            next_error: Default::default(),
            next_expiry: Time::default(),
        }
    }

    pub fn uses(&self, link: Link) -> bool {
        [self.upstream, self.asked].contains(&Some(link))
            || self.downstream.contains_key(&link)
            || self.helpers.iter().any(|helper| helper.link == link)
            || self.round.candidates.iter().any(|c| c.link == link)
    }

    pub fn is_past(&self, sequence: Sequence) -> bool {
        (-LATE_ROUNDS..=0).contains(&sequence.since(self.session.sequence))
            || self.past.contains(&Some(sequence))
    }

    pub fn may_start_round(&mut self, now: Time) -> bool {
        self.rounds
            .take(now, MAX_ROUND_RATE, Duration::from_millis(500))
    }

    /// Whether this node has seen no round but the current one.
    pub fn is_young(&self) -> bool {
        self.past[1].is_none()
    }

    /// Whether packets of the flow have lately come here.
    pub fn is_running(&self, now: Time) -> bool {
        self.traffic.packets > 0 && now - self.traffic.last_packet < self.membership_time
    }

    pub fn start_round(&mut self, session: Session, now: Time, membership_time: Duration) {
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
        self.round
            .candidates
            .iter()
            .find(|candidate| candidate.link == link)
    }

    pub fn candidate_mut(&mut self, link: Link) -> Option<&mut Candidate> {
        self.round
            .candidates
            .iter_mut()
            .find(|candidate| candidate.link == link)
    }

    /// The upstream's copy of the query.
    pub fn chosen(&self) -> Option<&Candidate> {
        self.candidate(self.upstream?)
    }

    pub fn interfaces(&self) -> InterfaceSet {
        self.downstream.keys().map(|link| link.interface).collect()
    }

    pub fn view(&self) -> RouteView {
        let backups = self
            .round
            .backups
            .iter()
            .filter(|link| Some(**link) != self.upstream)
            .filter_map(|link| self.candidate(*link));
        let paths = self
            .chosen()
            .into_iter()
            .chain(backups)
            .map(|candidate| candidate.query.path.clone());
        RouteView {
            flow: self.flow,
            originator: self.session.originator,
            upstream: self.upstream,
            hops: self
                .chosen()
                .map_or(0, |candidate| candidate.query.hop_count.saturating_add(1)),
            downstream: self.downstream.keys().copied().collect(),
            paths: paths.filter(|path| !path.is_empty()).collect(),
            refresh_interval: self
                .source
                .as_ref()
                .map_or(self.membership_time / 3, |source| source.interval),
            refused: self.source.as_ref().and_then(|source| source.refused),
        }
    }
}
