//! Asks for what a node lacks: whom, and how often.

use std::time::Duration;

use super::Repair;
use super::budget::Congestion;
use super::gaps::Gap;
use super::ledger::Ledger;
use crate::protocol::data_path::LONGEST_REPAIR;
use crate::protocol::link::Estimate;
use crate::protocol::node::Node;
use crate::protocol::node::airtime::{broadcast_airtime, slowness};
use crate::protocol::node::engine::Engine;
use crate::protocol::{Flow, Link};
use crate::wire::Nack;

/// The IP length of a usual Nack.
const NACK_LENGTH: u64 = 90;
/// What a link that seems not to work at all is taken to deliver.
const LEAST_DELIVERY: f64 = 0.15;
/// Over a link that delivers this share, a Nack is broadcast. The nodes below then hear it, and wait.
const GOOD_LINK: f64 = 0.85;
/// They wait this long, and twice at most, in which the packet should come down by itself.
const UPSTREAM_ASKS: Duration = Duration::from_millis(80);
/// A neighbour that was heard to send other packets of the flow has the missing one with this chance.
const SENDER_HAS_IT: f64 = 0.7;
/// A neighbour is not asked if that would cost this many times what the best one does.
const MUCH_DEARER: f64 = 2.0;
/// The time for an answer to come. It grows by the second with each Nack, so many times at most.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const PAUSE_GROWTH: f64 = 1.5;
const MAX_GROWTHS: u8 = 9;
/// On a full channel, pauses are longer by this many times their length.
const CONGESTED_PAUSE: f64 = 3.0;
/// The least time between the Nacks of a flow whose gaps are all asked for in vain, as when an earlier
/// release numbers its fragments. It shrinks with this power of that share.
const FUTILE_REST: Duration = Duration::from_millis(500);
const FUTILITY_POWER: i32 = 3;

/// Whether frames for this neighbour are better sent to it alone, so that the radio retries them.
pub fn takes_unicasts(node: &Node, link: Estimate<'_>) -> bool {
    node.settings.unicast_frames && link.unicast_loss().is_none()
}

/// The tries that a frame takes to reach the neighbour.
pub fn tries(link: Estimate<'_>) -> f64 {
    1.0 / link.outward_so_far().max(LEAST_DELIVERY)
}

/// The neighbours that may have a gap's packets, the cheapest first.
fn candidates(node: &Node, ledger: &Ledger, upstream: Option<Link>, gap: &Gap) -> Vec<Link> {
    let likely = upstream
        .into_iter()
        .chain(gap.witness)
        .map(|link| (link, 1.0));
    let senders = ledger
        .traffic
        .recent_hops()
        .map(|link| (link, SENDER_HAS_IT));
    let client = gap.want.and_then(|want| Some(want.client?.0));
    let mut costs: Vec<(f64, Link)> = Vec::new();
    for (link, chance) in likely
        .chain(senders)
        .filter(|(link, _)| Some(*link) != client)
    {
        if let Some(estimate) = node.estimate(link)
            && estimate.neighbor.counts_frames()
            && estimate.neighbor.is_symmetric()
            && costs.iter().all(|(_, other)| *other != link)
        {
            let answer = 1.0
                / estimate
                    .inward(ledger.traffic.frame_size())
                    .max(LEAST_DELIVERY);
            costs.push(((answer + tries(estimate) / 2.0) / chance, link));
        }
    }
    costs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let most = costs.first().map_or(0.0, |(best, _)| best * MUCH_DEARER);
    let cheap = costs.into_iter().filter(|(cost, _)| *cost <= most);
    cheap.map(|(_, link)| link).collect()
}

/// The time until the next Nack, after so many.
fn pause(node: &Node, congestion: Congestion, asks: u8, is_at_end: bool) -> Duration {
    let growth = PAUSE_GROWTH.powi(asks.min(MAX_GROWTHS).into());
    let answer =
        FIRST_PAUSE.mul_f64(slowness(node) * growth * (1.0 + CONGESTED_PAUSE * congestion.0));
    answer + node.sample_interval * is_at_end.into()
}

impl Ledger {
    fn give_up_overdue(&mut self, node: &mut Node) {
        let now = node.now;
        let overdue = self.gaps.iter_mut().filter_map(|gap| {
            let old = *gap;
            gap.want.take_if(|want| want.until <= now).map(|_| old)
        });
        let overdue = Vec::from_iter(overdue);
        self.close(node, &overdue, false);
        (self.gaps).remove(|gap| gap.want.is_none() && now - gap.noticed_at > LONGEST_REPAIR);
    }

    /// The Nack for the gaps that are due, with the neighbour that it is for. They count as asked for.
    fn take_nack(
        &mut self,
        node: &Node,
        flow: Flow,
        upstream: Option<Link>,
    ) -> Option<(Link, Nack)> {
        let (now, congestion) = (node.now, self.congestion(node));
        let soon = now + node.settings.data_jitter / 2;
        let is_due = |gap: &&mut Gap| gap.want.is_some_and(|want| want.ask_at <= soon);
        let first = *self.gaps.iter_mut().find(is_due)?;
        let (candidates, want) = (candidates(node, self, upstream, &first), first.want?);
        let asked = (candidates.get(usize::from(want.asks) % candidates.len().max(1))).copied();
        let (mut spans, mut since, mut until) = (Vec::new(), want.since, want.until);
        for gap in self.gaps.iter_mut().filter(is_due).take(Nack::MAX_SPANS) {
            let want = gap.want.as_mut()?;
            want.ask_at = now + pause(node, congestion, want.asks, gap.is_at_end);
            (want.asks, want.hop) = (want.asks.saturating_add(1), want.hop.or(asked));
            (since, until) = (since.min(want.since), until.max(want.until));
            spans.push(gap.span);
        }
        let nack = Nack {
            group: flow.group,
            source: flow.source,
            asked: asked?.address,
            spans,
            max_age: now - since,
            patience: until - now,
        };
        Some((asked?, nack))
    }
}

impl Repair {
    /// Gives up the gaps whose time is over, and asks for those that are due.
    pub(super) fn ask(&mut self, node: &mut Node, engine: &dyn Engine, flow: Flow) {
        let Some(ledger) = self.ledgers.get_mut(&flow) else {
            return;
        };
        ledger.give_up_overdue(node);
        let upstream = engine.upstream(flow).map(|(link, _)| link);
        let rest = FUTILE_REST.mul_f64(ledger.futility.powi(FUTILITY_POWER));
        if let Some((link, nack)) = ledger.take_nack(node, flow, upstream)
            && let Some(estimate) = node.estimate(link)
            && node.now - ledger.asked_at >= rest
        {
            let congestion = ledger.congestion(node);
            if self.budget.may_ask(node.now) && !congestion.stops_repair() {
                let is_unicast = takes_unicasts(node, estimate)
                    && !congestion.is_felt()
                    && estimate.outward_so_far() < GOOD_LINK;
                let airtime = broadcast_airtime(node, NACK_LENGTH) * tries(estimate);
                self.budget.charge(node, congestion, airtime);
                for gap in ledger.gaps.iter_mut() {
                    if let Some(want) = &mut gap.want {
                        want.was_sent |= nack.spans.contains(&gap.span);
                    }
                }
                self.nacks.push((link, is_unicast, nack));
                ledger.asked_at = node.now;
                node.load.count_request(node.now);
                node.stats.nacks_sent += 1;
            } else {
                node.stats.nacks_over_budget += 1;
            }
        }
        self.review(node, flow);
    }

    /// A neighbour has asked another. If this node's packets come by it, there is no use in asking it yet.
    pub(super) fn overhear(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        flow: Flow,
        from: Link,
        nack: &Nack,
    ) {
        let upstream = engine.upstream(flow).map(|(link, _)| link);
        let gaps = self
            .ledgers
            .get_mut(&flow)
            .into_iter()
            .flat_map(|ledger| ledger.gaps.iter_mut());
        for gap in gaps.filter(|gap| upstream.or(gap.witness) == Some(from)) {
            if let Some(want) = &mut gap.want
                && nack.spans.iter().any(|span| span.overlaps(gap.span))
            {
                want.ask_at = want
                    .ask_at
                    .max((node.now + UPSTREAM_ASKS).min(gap.noticed_at + 2 * UPSTREAM_ASKS));
            }
        }
        self.review(node, flow);
    }
}
