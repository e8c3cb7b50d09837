//! A node's search for a tree, in expanding rings (draft sections 9.2 and 9.8; the paper's JOIN).

use std::net::IpAddr;
use std::time::Duration;

use rand::RngExt;

use super::context::{Context, Protocol, Timer};
use super::floods::FloodId;
use super::retransmit::{Key, Retransmitter, Subject};
use crate::protocol::Link;
use crate::protocol::node::Node;
use crate::wire::Sequence;
use crate::wire::tree::JoinRequest;

/// It doubles with each search that brings no lasting branch.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Search {
    /// Searches begun since a parent last confirmed this node.
    begun: u32,
    /// Those that nobody answered. After one, a search is a single request to the whole mesh.
    pub failed: u32,
    /// The next request goes along the route to the root, if there is one.
    is_directed: bool,
    rings: u8,
    /// Requests to the whole mesh.
    floods: u8,
}

impl<P: Protocol> Context<'_, P> {
    pub fn begin_search(&mut self) {
        if self.is_set(Timer::Search) || self.is_set(Timer::Choose) {
            return;
        }
        let Search { begun, failed, .. } = self.tree.search;
        self.tree.search = Search {
            begun: begun.saturating_add(1),
            failed,
            // After a break, the route to the root most likely led over the same link.
            is_directed: begun == 0 && self.tree.position.is_none(),
            ..Search::default()
        };
        let backoff = (FIRST_BACKOFF * ((1 << begun.min(12)) - 1)).min(self.branches().max_backoff);
        self.set_soon(Timer::Search, backoff);
    }

    pub fn end_search(&mut self) {
        self.tree.search = Search::default();
        self.cancel(Timer::Search);
    }

    /// There is a new reason to look, so a pause between searches ends.
    pub fn hasten_search(&mut self) {
        if self.tree.search.failed > 0 {
            self.end_search();
        }
    }

    /// Starts again, by way of the route to the root that has just been learnt.
    pub fn search_toward_root(&mut self) {
        self.end_search();
        self.begin_search();
        self.tree.search.is_directed = true;
    }

    pub fn continue_search(&mut self) {
        if self.tree.is_placed() || self.is_set(Timer::Choose) {
            return;
        }
        let settings = self.branches();
        let Some(mut request) = self.request() else {
            return self.set(Timer::Search, settings.reply_wait);
        };
        let (most, would_lead) = (request.hop_limit, P::would_lead(self));
        let search = &mut self.tree.search;
        let ring = (settings.ring_start)
            .saturating_add(settings.ring_increment.saturating_mul(search.rings));
        let is_first = search.failed == 0;
        let (mut wait, mut by) = (settings.reply_wait, None);
        if std::mem::take(&mut search.is_directed) {
            by = P::toward_root(self.tree, self.node.now)
                .filter(|&link| self.shared.floods.is_usable(self.node, link));
        }
        let search = &mut self.tree.search;
        if by.is_some() {
            wait /= 2;
        } else if is_first && ring <= settings.ring_threshold && ring < most {
            search.rings += 1;
            request.hop_limit = ring;
            // RFC 3561 section 10, RING_TRAVERSAL_TIME.
            wait = wait.min(settings.node_traversal_time * 2 * (u32::from(ring) + 2));
        } else if search.floods <= settings.request_retries * u8::from(is_first) {
            // The multipoint relays may be the very nodes that cannot carry the flow.
            request.unfiltered = search.floods > 0 || !is_first || settings.request_retries == 0;
            request.candidate = would_lead;
            search.floods += 1;
        } else {
            search.failed = search.failed.saturating_add(1);
            return P::on_search_failed(self);
        }
        self.post_request(request, by);
        self.set_soon(Timer::Search, wait);
    }

    /// Draft section 9.10: asks to join the tree of `leader`.
    pub fn request_merge(&mut self, leader: IpAddr, by: Link) {
        if let Some(request) = self.request() {
            let merge = Some(leader);
            self.post_request(JoinRequest { merge, ..request }, Some(by));
        }
    }

    fn request(&mut self) -> Option<JoinRequest> {
        Some(JoinRequest {
            tree: self.tree.id,
            requester: self.node.identity()?,
            sequence: Sequence(self.node.rng.random()),
            hop_limit: self.node.settings.hop_limit,
            hop: None,
            needs: self.tree.needs(),
            budget: P::demand(self).budget,
            merge: None,
            unfiltered: false,
            candidate: false,
        })
    }

    fn post_request(&mut self, request: JoinRequest, by: Option<Link>) {
        let id = FloodId::of_request(request.tree, request.requester, request.sequence);
        self.shared.floods.remember(self.node, id, true);
        self.node.stats.queries_originated += 1;
        match by {
            Some(link) => send_along(&mut self.shared.retransmitter, self.node, link, request),
            None => self.node.broadcast(request),
        }
    }
}

pub fn send_along(
    retransmitter: &mut Retransmitter,
    node: &mut Node,
    link: Link,
    request: JoinRequest,
) {
    let key = Key::new(request.tree, link, Subject::Request(request.requester));
    let now = node.now;
    retransmitter.post(node, key, now, |hop| {
        let hop = Some(hop);
        JoinRequest { hop, ..request }.into()
    });
}
