//! Keeps exact lists of downstream neighbours, where plain ODMRP keeps a flag that times out.
//!
//! A relay names those that it serves in its queries and replies. A node that is named by the upstream
//! it wants has nothing to say, so a round in which nothing changes costs only its query. A node that is
//! left out asks again, and one that is named in error says that it is leaving. Replies carry their
//! sender's path, so that a move cannot leave a loop.

use std::net::IpAddr;
use std::time::Duration;

use crate::protocol::Link;
use crate::protocol::mesh::query::ROUND_TRIP;
use crate::protocol::mesh::route::Candidate;
use crate::protocol::mesh::{Context, Timer};
use crate::wire::{Branch, JoinQuery, JoinReply};

/// How long the old upstream goes on, while the new branch is being joined.
const OVERLAP: Duration = Duration::from_millis(120);

const MAX_QUIET_ROUNDS: u8 = 3;

impl Context<'_> {
    pub fn keeps_branches(&self) -> bool {
        self.node.settings.keeps_branches()
    }

    /// This node's path, for the neighbours that depend on it.
    pub fn own_path(&self) -> Vec<IpAddr> {
        let Some(upstream) = self
            .route
            .chosen()
            .filter(|_| self.keeps_branches() && !self.route.downstream.is_empty())
        else {
            return Vec::new();
        };
        let path = &upstream.query.path;
        let recent = path[path.len().saturating_sub(JoinQuery::MAX_PATH - 1)..]
            .iter()
            .copied();
        recent
            .chain(self.node.identity().filter(|_| !path.is_empty()))
            .collect()
    }

    /// Under fading, the upstream that serves this node stays a candidate even if its next query is lost.
    pub fn lasting_candidate(&mut self) -> Option<Candidate> {
        let upstream = self
            .route
            .asked
            .filter(|_| self.route.service.is_some() && self.is_fading() && self.is_flowing())?;
        let index = self
            .route
            .round
            .candidates
            .iter()
            .position(|candidate| candidate.link == upstream)?;
        Some(Candidate {
            carried: true,
            late: false,
            ..self.route.round.candidates.remove(index)
        })
    }

    /// A new round renews those that are named, unless one has long ceased to act like a node that keeps branches.
    pub fn renew_branches(&mut self) {
        if !self.keeps_branches() {
            return;
        }
        for downstream in self
            .route
            .downstream
            .values_mut()
            .filter(|d| d.explicit && !d.released && d.quiet_rounds < MAX_QUIET_ROUNDS)
        {
            downstream.quiet_rounds += 1;
            downstream.expires = self.node.now + self.route.membership_time + ROUND_TRIP;
        }
    }

    /// Whether the upstream already knows all that a reply would tell it.
    pub fn is_served(&self) -> bool {
        self.route.service.is_some()
            && self.route.upstream == self.route.asked
            && self
                .route
                .chosen()
                .is_some_and(|upstream| !upstream.query.wants_counts)
    }

    /// What a neighbour's query or reply says of its own branch.
    pub fn hear_branch(&mut self, from: Link, branch: &Branch) {
        if !self.keeps_branches() {
            return;
        }
        if let Some(downstream) = self.route.downstream.get_mut(&from) {
            (downstream.time, downstream.quiet_rounds) = (branch.time.into(), 0);
        }
        let service = branch
            .served
            .iter()
            .find(|(address, _)| self.node.is_me(from.interface, *address))
            .map(|(_, service)| *service);
        let is_left_out = service.is_none() && branch.served.len() < Branch::MAX_SERVED;
        if self.route.asked == Some(from) {
            if service.is_some() {
                self.route.service = service;
                self.acknowledged_by(from);
            } else if is_left_out && self.route.service.take().is_some() {
                self.route
                    .candidate_mut(from)
                    .into_iter()
                    .for_each(|candidate| candidate.acknowledged = false);
                self.schedule_reply(Duration::ZERO);
            }
        } else if let Some(helper) = self
            .route
            .helpers
            .iter_mut()
            .find(|helper| helper.link == from)
        {
            helper.service = service;
        } else if service.is_some() {
            self.send_leaving(from);
        }
    }

    /// A reply that does not ask this node for the flow.
    pub fn follow_branch(&mut self, from: Link, reply: &JoinReply, is_for_us: bool) {
        if let Some(downstream) = self
            .route
            .downstream
            .get_mut(&from)
            .filter(|downstream| downstream.explicit)
        {
            let has_moved =
                reply.next_hop.is_some() && !reply.leaving && !reply.extra && !downstream.extra;
            if has_moved || reply.leaving && is_for_us {
                downstream.released = true;
                downstream.expires = downstream
                    .expires
                    .min(self.node.now + if has_moved { OVERLAP } else { Duration::ZERO });
            }
        }
        let Some(candidate) = self
            .route
            .candidate_mut(from)
            .filter(|c| !reply.path.is_empty() && c.query.path != reply.path)
        else {
            return;
        };
        candidate.query.path.clone_from(&reply.path);
        candidate.query.hop_count = reply.path.len() as u8 - 1;
        if self.route.upstream != Some(from) {
            return;
        }
        if self
            .route
            .chosen()
            .is_some_and(|upstream| !self.is_usable(upstream))
        {
            self.lose_candidate(from);
        } else if !self.route.downstream.is_empty() && !self.is_fading() {
            self.announce();
        }
    }

    /// Sends a reply even if the upstream needs none.
    pub fn announce(&mut self) {
        self.route.round.has_news = true;
        self.schedule_reply(Duration::ZERO);
    }

    pub fn send_leaving(&mut self, link: Link) {
        self.node.stats.replies_sent += 1;
        self.node.send_soon(
            link.interface,
            JoinReply {
                next_hop: Some(link.address),
                leaving: true,
                ..JoinReply::new(self.route.session)
            },
        );
    }

    /// Tells the upstream as soon as this node no longer needs the flow.
    pub fn leave_if_idle(&mut self) {
        if self.is_active() || !self.keeps_branches() {
            return;
        }
        for helper in std::mem::take(&mut self.route.helpers) {
            self.send_leaving(helper.link);
        }
        if let Some(asked) = self.route.asked.take() {
            self.cancel(Timer::Ack);
            self.route.service = None;
            (self.route.round.committed, self.route.round.transmissions) = (false, 0);
            self.route
                .round
                .candidates
                .iter_mut()
                .for_each(|candidate| candidate.acknowledged = false);
            // An upstream of another variant would take it for a request.
            if self
                .route
                .candidate(asked)
                .is_none_or(|candidate| candidate.query.branch.is_some())
            {
                self.send_leaving(asked);
            }
        }
    }
}
