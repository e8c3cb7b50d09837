//! Moves to another upstream while the link to the old one still works, once its price has risen.

use super::cheapest::{link_price, price, wire_price};
use super::schedule_review;
use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::mechanisms::local_repair::request_offers;
use crate::protocol::engines::odmrp::strategy::{Commit, Observer, Repair, Step};
use crate::protocol::{Link, Time, Upstream};

pub const HANDOVER: Mechanism<dyn Repair> = Mechanism::when(
    |settings| settings.upstream == Upstream::Cheapest && settings.repairs_locally(),
    |_| Box::<Handover>::default(),
);

/// What a sound link costs at most, in broadcast frames a packet.
const FAIR_PRICE: f64 = 0.7;
/// A node looks for offers when its link's price has grown by this factor and then by this many
/// broadcast frames. Less than that is within what whole-dBm readings do to a price.
const RISE_FACTOR: f64 = 1.3;
const RISE_FRAMES: f64 = 0.5;

#[derive(Default)]
struct Handover {
    /// What the link to the upstream cost when it was last compared with the others.
    last_price: f64,
    review_at: Option<Time>,
    /// When the offers that were asked for are compared.
    offers_due: Option<Time>,
}

impl Handover {
    fn review(&mut self, cx: &mut Context<'_>) {
        let round = &cx.route().round;
        let is_settled = round.committed && round.unacknowledged.is_none();
        if is_settled
            && let Some(upstream) = cx.route().chosen()
            && let now = link_price(cx, upstream.link, 1)
            && now > RISE_FACTOR * self.last_price + RISE_FRAMES
        {
            let to_beat = wire_price(price(cx, upstream));
            self.last_price = now;
            self.offers_due = request_offers(cx, Some(to_beat));
        }
    }
}

fn consider_offers(cx: &mut Context<'_>) {
    let Some(current) = cx.route().chosen().filter(|_| !cx.is_unproven()) else {
        return;
    };
    let best = (cx.best_alternative()).and_then(|link| cx.route().candidate(link));
    let better = best
        .filter(|offer| offer.fresh && price(cx, offer) < price(cx, current))
        .map(|offer| offer.link);
    let is_stuck = cx.node.is_failing(better.unwrap_or(current.link));
    if let Some(link) = better {
        cx.move_to(link);
    }
    // The way out may be through our own branch, which only a new query can turn round.
    if is_stuck {
        cx.report_break();
    }
}

impl Observer for Handover {
    fn on_round(&mut self, _cx: &mut Context<'_>) {
        self.offers_due = None;
    }

    /// A link that was chosen long ago, and has begun to fail since, is noted at a fair price, so
    /// that the next review sees a rise.
    fn on_commit(&mut self, cx: &mut Context<'_>, commit: Commit) {
        let was_idle = commit.is_first
            && cx.node.now - cx.route().heard_at > cx.node.settings.first_packet_wait;
        let is_old = was_idle || cx.route().chosen().is_some_and(|upstream| !upstream.fresh);
        self.last_price = link_price(cx, commit.upstream, 1);
        if is_old && cx.node.is_failing(commit.upstream) {
            self.last_price = self.last_price.min(FAIR_PRICE);
        }
    }

    /// Local repair takes over from here.
    fn on_candidate_lost(&mut self, cx: &Context<'_>, link: Link) {
        self.offers_due
            .take_if(|_| cx.route().upstream == Some(link));
    }

    fn next_deadline(&self) -> Option<Time> {
        self.offers_due.into_iter().chain(self.review_at).min()
    }

    fn on_timer(&mut self, cx: &mut Context<'_>) -> Option<Step> {
        if self.next_deadline() == self.offers_due {
            self.offers_due = None;
            if cx.is_active() {
                consider_offers(cx);
            }
        } else {
            self.review_at = None;
            if cx.is_active() {
                self.review(cx);
            }
        }
        None
    }

    fn settle(&mut self, cx: &mut Context<'_>) {
        schedule_review(&mut self.review_at, cx);
    }
}

impl Repair for Handover {}
