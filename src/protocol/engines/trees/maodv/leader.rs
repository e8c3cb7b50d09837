//! The group leader: its election and Group Hello, partitions and merges (draft sections 9.9 to 9.12).

use std::net::IpAddr;
use std::time::Duration;

use rand::RngExt;

use super::Maodv;
use crate::protocol::engines::trees::Trees;
use crate::protocol::engines::trees::context::{Context, Protocol, Timer};
use crate::protocol::engines::trees::floods::{Copy, FloodId};
use crate::protocol::node::Node;
use crate::protocol::{Link, Time};
use crate::wire::Sequence;
use crate::wire::tree::{Demand, GroupHello, JoinRequest, Needs, Step};

/// The highest leader lately heard, and the next hop to it.
#[derive(Clone, Copy)]
pub struct Leader {
    pub address: IpAddr,
    pub link: Link,
    pub expires: Time,
}

impl Trees<Maodv> {
    pub(super) fn on_group_hello(&mut self, node: &mut Node, from: Link, hello: GroupHello) {
        let id = FloodId::of_root(hello.tree(), hello.leader, hello.sequence);
        if self.admit(node, from, id) != Some(Copy::First) || !self.ensure(node, hello.tree()) {
            return;
        }
        if hello.hop_limit > 1 {
            node.stats.queries_relayed += 1;
            node.broadcast_soon(GroupHello {
                hop_count: hello.hop_count.saturating_add(1),
                hop_limit: hello.hop_limit - 1,
                ..hello
            });
        }
        self.with(node, hello.tree(), |context| {
            context.on_group_hello(from, hello.leader)
        });
    }
}

impl Context<'_, Maodv> {
    fn on_group_hello(&mut self, link: Link, address: IpAddr) {
        let (now, interval) = (self.node.now, self.node.settings.maodv.group_hello_interval);
        self.keep_for(3 * interval);
        let known = &mut self.tree.own.leader;
        let is_news = known.is_none_or(|known| known.address != address || known.expires <= now);
        let is_best = known.is_none_or(|known| address >= known.address || known.expires <= now);
        if is_best {
            let expires = now + interval * 3 / 2;
            *known = Some(Leader {
                address,
                link,
                expires,
            });
        }
        if !self.tree.is_root {
            let is_waiting = is_news || self.tree.search.failed > 0;
            if is_best && is_waiting && self.is_wanted() && !self.tree.is_placed() {
                self.search_toward_root();
            }
        } else if Some(address) < self.node.identity() {
            // It is for the other leader to merge, and it need not wait a whole interval to learn so.
            let earliest = self.tree.own.last_hello + self.node.settings.min_refresh_interval;
            self.set_soon(Timer::Flood, earliest - now);
        } else if is_best {
            self.request_merge(address, link);
        }
    }

    pub(super) fn send_group_hello(&mut self) {
        let Some(position) = self.tree.position.as_mut().filter(|_| self.tree.is_root) else {
            return;
        };
        position.sequence = position.sequence.next();
        position.root = self.node.identity().unwrap_or(position.root);
        self.node.stats.queries_originated += 1;
        self.node.broadcast(GroupHello {
            group: self.tree.id.group,
            leader: position.root,
            sequence: position.sequence,
            hop_count: 0,
            hop_limit: self.node.settings.hop_limit,
        });
        self.tree.own.last_hello = self.node.now;
        self.set_soon(Timer::Flood, self.node.settings.maodv.group_hello_interval);
    }

    /// A leader that the other tree has answered steps down.
    pub(super) fn finish_merge(&mut self) {
        let is_higher = |root| self.tree.is_root && Some(root) > self.node.identity();
        if let Some(route) = self
            .tree
            .route
            .clone()
            .filter(|route| is_higher(route.position.root))
        {
            self.move_to(route);
        }
    }

    /// Of members that look for a tree at the same time, only the highest goes on to found one.
    pub(super) fn defer_to(&mut self, request: &JoinRequest) {
        let is_outranked = request.candidate && Some(request.requester) > self.node.identity();
        if is_outranked && self.is_set(Timer::Search) && self.tree.position.is_none() {
            self.set(Timer::Search, 2 * self.branches().reply_wait);
        }
    }

    /// This part of the tree has no leader. A member becomes one, and another node passes the task on.
    ///
    /// It goes back to `giver` only as a last resort, or two relays would pass it to and fro for ever.
    pub(super) fn find_leader(&mut self, giver: Option<Link>) {
        if let Some(identity) = self.node.identity().filter(|_| self.is_member()) {
            // A new start each time, so that no Group Hello is taken for an earlier one.
            let sequence = Sequence(self.node.rng.random());
            self.become_root(identity, sequence, Needs::default());
            self.tree.own.leader = None;
            self.cancel(Timer::Flood);
            return self.set_soon(Timer::Flood, Duration::ZERO);
        }
        self.tree.is_root = false;
        self.tree.route = None;
        let Some(heir) = (self.tree.receivers()).min_by_key(|&link| Some(link) == giver) else {
            return self.dismiss(|_| true);
        };
        self.tree.downstream.remove(&heir);
        if self.is_wanted() {
            let demand = Maodv::demand(self);
            self.tree.upstream = Some(heir);
            self.tree.is_cut_off = true;
            self.tree.asked = Some(demand.clone());
            self.await_refresh();
            self.tell(heir, Step::Lead(demand));
        } else {
            self.tell(heir, Step::Resign);
        }
    }

    /// `demand` is the old parent's, if it stays on as a child.
    pub(super) fn on_handover(&mut self, from: Link, demand: Option<Demand>) {
        let is_from_parent = self.tree.upstream == Some(from);
        if is_from_parent {
            self.forget_parent();
            self.tree.route = None;
        }
        if let Some(demand) = demand {
            self.on_graft(from, demand, None, None);
        }
        if is_from_parent {
            self.find_leader(Some(from));
        }
    }
}
