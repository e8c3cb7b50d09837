//! Other nodes' searches: answers their requests or passes them on, and brings the offers back
//! (draft sections 9.3 to 9.5; the paper's JOIN-ACK).

use std::cmp::Reverse;
use std::net::IpAddr;

use super::Trees;
use super::constraints::{Duty, below, data_delay, is_safe};
use super::context::{Context, Protocol, Timer};
use super::floods::{Copy, FloodId};
use super::retransmit::{Key, Subject};
use super::search::send_along;
use super::state::Route;
use crate::protocol::node::Node;
use crate::protocol::{Link, Time};
use crate::wire::Sequence;
use crate::wire::tree::{JoinOffer, JoinRequest, Position};

/// The tree that others will merge into, then the freshest, the nearest, and the shallowest branch.
#[derive(Debug, Clone, Copy)]
pub struct Merit {
    root: IpAddr,
    sequence: Sequence,
    length: Reverse<(u8, u8)>,
}

impl Merit {
    pub fn of(offer: &JoinOffer) -> Self {
        Self {
            root: offer.position.root,
            sequence: offer.position.sequence,
            length: Reverse((offer.distance, offer.position.hops)),
        }
    }

    pub fn beats(self, other: Self) -> bool {
        (self.root, self.sequence.since(other.sequence), self.length)
            > (other.root, 0, other.length)
    }
}

/// Multipoint relaying. The requester's own choice may rest on the link that it has just lost, so
/// that choice holds only for its first ring.
fn is_chosen<P: Protocol>(node: &Node, from: Link, request: &JoinRequest) -> bool {
    let hello = node
        .neighbors
        .get(from)
        .and_then(|neighbor| neighbor.hello.as_ref());
    let is_first_hop = hello.is_some_and(|hello| hello.identity == request.requester);
    request.unfiltered
        || node.neighbors.chose_us(from)
        || is_first_hop && request.hop_limit > P::branches(&node.settings).ring_start
}

enum Answer {
    Offer(Position),
    PassOn,
    Ignore,
}

impl<P: Protocol> Context<'_, P> {
    fn answer(&mut self, from: Link, request: &JoinRequest) -> Answer {
        // An ancestor's request may come before its JOIN-NOTIFY, or without one.
        let is_from_above = self.tree.is_below(request.requester);
        if request.merge.is_some() && (is_from_above || request.merge != self.tree.root()) {
            return Answer::PassOn;
        }
        if is_from_above {
            return Answer::Ignore;
        }
        let Some(position) = self.position().filter(|_| self.tree.is_attached()) else {
            return Answer::PassOn;
        };
        let is_child = self.tree.downstream.contains_key(&from);
        let is_fit = (is_child || self.has_room())
            && self.tree.upstream != Some(from)
            && self.lacks(position.needs).is_none()
            && request.budget.is_none_or(|budget| position.delay <= budget);
        if is_fit {
            Answer::Offer(position)
        } else {
            Answer::Ignore
        }
    }
}

impl<P: Protocol> Trees<P> {
    pub(super) fn on_request(&mut self, node: &mut Node, from: Link, request: JoinRequest) {
        let id = FloodId::of_request(request.tree, request.requester, request.sequence);
        let Some(copy) = self.admit(node, from, id) else {
            return;
        };
        if (self.shared.floods.get(id)).is_none_or(|flood| flood.back.is_some()) {
            return;
        }
        let mut answer = Answer::PassOn;
        self.with(node, request.tree, |context| {
            if copy == Copy::First {
                P::on_request(context, &request);
            }
            answer = context.answer(from, &request);
        });
        let is_handled = match answer {
            Answer::Offer(position) => {
                let at = node.now + node.jitter(node.settings.query_jitter);
                self.offer(node, from, at, &request, position);
                true
            }
            Answer::PassOn => self.pass_on(node, from, request),
            Answer::Ignore => false,
        };
        if let Some(flood) = self.shared.floods.get(id).filter(|_| is_handled) {
            flood.back = Some(from);
        }
    }

    fn offer(
        &mut self,
        node: &mut Node,
        to: Link,
        at: Time,
        request: &JoinRequest,
        position: Position,
    ) {
        let key = Key::new(request.tree, to, Subject::Offer(request.requester));
        self.shared.retransmitter.post(node, key, at, |hop| {
            JoinOffer {
                tree: request.tree,
                hop,
                requester: request.requester,
                request: request.sequence,
                position,
                distance: 0,
            }
            .into()
        });
    }

    /// False if this copy goes no further.
    fn pass_on(&mut self, node: &mut Node, from: Link, mut request: JoinRequest) -> bool {
        let is_ours = (request.hop).is_none_or(|hop| node.is_me(from.interface, hop.to));
        if request.hop_limit <= 1 || !is_ours {
            return false;
        }
        let tree = self.trees.get(&request.tree);
        let duty = Duty {
            is_source: false,
            is_relaying: tree.is_some_and(|tree| !tree.downstream.is_empty()),
            link: Some(from),
        };
        let delay = data_delay(node, request.needs, false);
        if !is_chosen::<P>(node, from, &request)
            || request.budget.is_some_and(|budget| budget < delay)
            || (self.shared.gauge.lacks(node, request.needs, duty)).is_some()
        {
            node.stats.queries_filtered += 1;
            return false;
        }
        request.hop_limit -= 1;
        request.budget = request.budget.map(|budget| budget - delay);
        if request.hop.is_none() {
            node.broadcast_soon(request);
        } else if let Some(link) = tree.and_then(|tree| P::toward_root(tree, node.now)) {
            send_along(&mut self.shared.retransmitter, node, link, request);
        } else {
            return false;
        }
        node.stats.queries_relayed += 1;
        true
    }

    pub(super) fn on_offer(&mut self, node: &mut Node, from: Link, offer: JoinOffer) {
        let id = FloodId::of_request(offer.tree, offer.requester, offer.request);
        let (merit, is_ours) = (Merit::of(&offer), node.identity() == Some(offer.requester));
        let Some(flood) = self.shared.floods.get(id).filter(|flood| {
            (is_ours || flood.back.is_some())
                && flood.best.is_none_or(|best| merit.beats(best))
                && is_safe(node, &offer.position)
        }) else {
            return;
        };
        flood.best = Some(merit);
        let back = flood.back;
        if !self.ensure(node, offer.tree) {
            return;
        }
        if let Some(back) = back {
            let (key, now) = (
                Key::new(offer.tree, back, Subject::Offer(offer.requester)),
                node.now,
            );
            let (position, distance) = (
                below(node, &offer.position),
                offer.distance.saturating_add(1),
            );
            (self.shared.retransmitter).post(node, key, now, |hop| {
                JoinOffer {
                    hop,
                    position,
                    distance,
                    ..offer
                }
                .into()
            });
        }
        self.with(node, offer.tree, |context| {
            context.on_offer(from, offer.position, is_ours)
        });
    }
}

impl<P: Protocol> Context<'_, P> {
    fn on_offer(&mut self, from: Link, position: Position, is_ours: bool) {
        let lifetime = P::route_lifetime(&self.node.settings);
        // Only its source prolongs the entry of a flow.
        if !P::IS_PER_SOURCE || self.tree.expires == Time::default() {
            self.keep_for(lifetime);
        }
        self.tree.route = Some(Route::new(from, position, self.node.now + lifetime));
        if is_ours {
            self.set_by(
                Timer::Choose,
                self.node.now + self.node.settings.reply_delay,
            );
        }
    }
}
