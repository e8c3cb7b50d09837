//! Notices that a flow has fallen silent, and asks the neighbours for another way to its source.
//!
//! They answer with offers. An offer is a node's own copy of the query, sent no further than one hop.

use std::time::Duration;

use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Commit, Duty, Observer, Repair, Step};
use crate::protocol::node::engine::LinkChange;
use crate::protocol::{Link, Time};
use crate::wire::{JoinQuery, RouteRequest};

pub const LOCAL: Mechanism<dyn Repair> = Mechanism {
    duty: |_| Some(Box::<Offers>::default()),
    watches: |_, _, change| change == LinkChange::Started,
    ..Mechanism::when(
        |settings| settings.repairs_locally(),
        |_| Box::<LocalRepair>::default(),
    )
};

/// Query jitters for which offers are collected. The last of them leaves after two and a half.
const COLLECTING_JITTERS: u32 = 3;
/// After a search that finds nothing, the next waits twice this, and so on up to `MAX_DOUBLINGS`.
const RETRY_UNIT: Duration = Duration::from_millis(125);
const MAX_DOUBLINGS: u8 = 4;
/// A node drops its own offer once it has heard this many others, which leaves the asker a choice.
const ENOUGH_OFFERS: u8 = 2;

/// Asks the neighbours for routes that are cheaper than `price`, or for any. Gives the time by
/// which their offers will have come.
pub fn request_offers(cx: &mut Context<'_>, price: Option<u16>) -> Option<Time> {
    let request = RouteRequest {
        session: cx.route().session,
        requester: cx.node.identity()?,
        price,
    };
    cx.node.stats.repairs += 1;
    cx.node.broadcast(request);
    cx.mark_candidates_stale();
    Some(cx.node.now + COLLECTING_JITTERS * cx.node.settings.query_jitter)
}

#[derive(Default)]
struct LocalRepair {
    /// The flow counts as silent then, unless a packet is counted first.
    silent_at: Option<Time>,
    search: Option<(Search, Time)>,
    /// Searches in a row that have found nothing.
    failures: u8,
}

/// What a node that has no upstream does until the time that goes with this.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    Collecting,
    Pausing,
}

impl LocalRepair {
    fn watch_silence(&mut self, cx: &Context<'_>) {
        let traffic = &cx.route().traffic;
        if let (Some(silent_at), Some(gap)) = (traffic.silent_at(cx.node), traffic.gap) {
            // After a move, the new upstream gets the time for one packet to come and be counted.
            let earliest = cx.node.now + gap + cx.node.sample_interval * 3 / 2;
            self.silent_at = Some(silent_at.max(earliest));
        }
    }

    /// The source may have paused, or the break may be further up. Only the upstream's silence shows ours.
    fn on_silence(&mut self, cx: &Context<'_>) -> Option<Step> {
        if !cx.is_active() {
            return None;
        }
        let is_failing = (cx.route().upstream).is_some_and(|link| cx.node.is_failing(link));
        if is_failing && cx.route().is_running(cx.node.now) {
            self.watch_silence(cx);
        }
        Some(Step::ProbeUpstream)
    }

    fn start_search(&mut self, cx: &mut Context<'_>) {
        self.search = request_offers(cx, None).map(|until| (Search::Collecting, until));
    }

    fn continue_search(&mut self, cx: &mut Context<'_>, ended: Search) {
        // Repairs of made-up flows would flood the mesh for as long as their routes last.
        if !cx.is_active() || cx.is_unproven() || cx.route().upstream.is_some() {
            return;
        }
        if ended == Search::Pausing {
            self.start_search(cx);
        } else if !cx.fail_over() {
            cx.report_break();
            // With no other way, a link that may only have lost a few replies gets another try.
            cx.node.neighbors.pardon_symmetric();
            // The source may be out of reach for now, so the neighbours are asked again, ever more rarely.
            self.failures = (self.failures + 1).min(MAX_DOUBLINGS);
            let until = cx.node.now + RETRY_UNIT * (1 << self.failures);
            self.search = Some((Search::Pausing, until));
        }
    }
}

impl Observer for LocalRepair {
    fn on_round(&mut self, _cx: &mut Context<'_>) {
        self.search = None;
    }

    fn on_commit(&mut self, cx: &mut Context<'_>, commit: Commit) {
        if commit.has_moved {
            self.watch_silence(cx);
        }
    }

    /// An upstream that has restarted knows nothing of this node.
    fn on_link(&mut self, cx: &mut Context<'_>, link: Link, change: LinkChange) -> Option<Step> {
        if change == LinkChange::Started && cx.route().upstream == Some(link) {
            self.on_silence(cx)
        } else {
            None
        }
    }

    fn next_deadline(&self) -> Option<Time> {
        let search = self.search.map(|(_, until)| until);
        self.silent_at.into_iter().chain(search).min()
    }

    fn on_timer(&mut self, cx: &mut Context<'_>) -> Option<Step> {
        if self.next_deadline() == self.silent_at {
            self.silent_at = None;
            return self.on_silence(cx);
        }
        let (ended, _) = self.search.take()?;
        self.continue_search(cx, ended);
        None
    }
}

impl Repair for LocalRepair {
    fn on_packets(&mut self, cx: &Context<'_>) {
        self.watch_silence(cx);
    }

    fn on_acknowledged(&mut self) {
        self.failures = 0;
    }

    fn replace_upstream(&mut self, cx: &mut Context<'_>) -> bool {
        self.start_search(cx);
        true
    }

    fn is_searching(&self) -> bool {
        matches!(self.search, Some((Search::Collecting, _)))
    }
}

/// Answers the neighbours' requests.
#[derive(Default)]
struct Offers {
    offer_at: Option<Time>,
    /// Offers of other nodes that were heard while ours has been waiting.
    rivals: u8,
}

impl Offers {
    fn schedule(&mut self, cx: &mut Context<'_>, wait: Duration) {
        let at = cx.node.send_time(wait, cx.node.settings.query_jitter / 2);
        self.offer_at = Some(self.offer_at.map_or(at, |old| old.min(at)));
        self.rivals = 0;
    }
}

impl Observer for Offers {
    fn on_round(&mut self, _cx: &mut Context<'_>) {
        *self = Self::default();
    }

    /// A neighbour that has just started would otherwise wait for the next query, which may be far off.
    /// The present one gets time to spread first: in the first release, an offer would take its place.
    fn on_link(&mut self, cx: &mut Context<'_>, link: Link, change: LinkChange) -> Option<Step> {
        if change == LinkChange::Started && cx.route().upstream != Some(link) {
            let spread_at = cx.route().heard_at + cx.node.settings.first_packet_wait;
            self.schedule(cx, spread_at - cx.node.now);
        }
        None
    }

    fn next_deadline(&self) -> Option<Time> {
        self.offer_at
    }

    fn on_timer(&mut self, _cx: &mut Context<'_>) -> Option<Step> {
        self.offer_at.take().map(|_| Step::OfferRoute)
    }
}

impl Duty for Offers {
    fn on_query(&mut self, query: &JoinQuery) {
        if query.hop_limit == 1 {
            self.rivals = self.rivals.saturating_add(1);
            self.offer_at.take_if(|_| self.rivals == ENOUGH_OFFERS);
        }
    }

    fn on_request(&mut self, cx: &mut Context<'_>, from: Link, request: &RouteRequest) {
        let route = cx.route();
        let is_behind = route.session.sequence.since(request.session.sequence) < 0;
        let has_own_way = route.is_source()
            || route.chosen().is_some_and(|upstream| {
                upstream.link != from && !upstream.query.path.contains(&request.requester)
            });
        cx.reconsider_upstream();
        if !is_behind
            && has_own_way
            && let Some(wait) = cx.choice().offer_wait(cx, from, request)
        {
            self.schedule(cx, wait);
        }
    }
}
