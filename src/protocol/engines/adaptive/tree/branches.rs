//! Keeps exact lists of downstream neighbours, where plain ODMRP keeps a flag that times out.
//!
//! A node's branch is the node and all that get the flow through it. A relay names its children, the
//! neighbours that it serves, in its queries and replies. A node that is named by the upstream it wants
//! has nothing to say, so a round in which nothing changes costs only its query. A node that is left
//! out asks again, and one that is named in error says that it is leaving. Replies carry their sender's
//! path, so that a move cannot leave a loop.

use std::collections::BTreeMap;
use std::time::Duration;

use super::overlap::{Move, OVERLAP};
use super::{schedule_review, turns, unicast};
use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Commit, Delivery, Join, Observer, Step};
use crate::protocol::node::airtime::slowness;
use crate::protocol::{Link, Settings, Time, Wait};
use crate::wire::{Branch, JoinQuery, JoinReply, Service};

pub const BRANCHES: Mechanism<dyn Delivery> =
    Mechanism::when(Settings::keeps_branches, |_| Box::<Branches>::default());

/// For this long after its unicast frames have stopped, a node sends a Hello at each review.
const TELLING_SILENCE: Duration = Duration::from_millis(1500);
/// A child that has not told of its branch for this many rounds must ask again to be served.
const MAX_QUIET_ROUNDS: u8 = 3;
/// Acknowledgements are waited for one `ack-timeout` longer for each quarter of the channel's time
/// that is in use beyond `busy-share`.
const TIMEOUTS_PER_OVERLOAD: f64 = 4.0;
/// In `ack-timeout`s. Any longer, and a real break would go unnoticed for too long.
const LONGEST_ACK_WAIT: f64 = 4.0;
/// In `ack-timeout`s. An answer queues behind a heavy flow's packets, and a node that gave up on it
/// would add a second branch to a channel that is full already.
const HEAVY_ACK_WAIT: f64 = 8.0;

/// A downstream neighbour that keeps branches too.
pub struct Child {
    /// It runs an earlier release, and has asked this node to relay beside its upstream.
    pub is_helped: bool,
    /// It has moved or left, and is served only until it times out.
    pub has_left: bool,
    pub asked_at: Time,
    /// Rounds since it last told of its branch.
    quiet_rounds: u8,
    /// How long its branch takes to pass a packet on.
    pub branch_time: Duration,
}

pub type Children = BTreeMap<Link, Child>;

#[derive(Default)]
pub struct Branches {
    /// What the source says in its queries: see [`JoinQuery::heavy`].
    is_heavy: bool,
    /// The flow is still on the backbone here, and the upstream waits for this node to be ready.
    pub is_forming: bool,
    /// The same at the source, as its last query told.
    is_source_forming: bool,
    children: Children,
    /// How the neighbour that this node asked serves it, once it has named it.
    service: Option<Service>,
    /// The last neighbour that did, and the move away from it.
    server: Option<Link>,
    moving: Option<Move>,
    /// This node's branch, as its neighbours last heard of it.
    advertised: Option<Branch>,
    review_at: Option<Time>,
    /// The flow's total when frames were last counted.
    packets: u64,
}

fn send_leaving(cx: &mut Context<'_>, link: Link) {
    let reply = JoinReply {
        next_hop: Some(link.address),
        leaving: true,
        ..JoinReply::new(cx.route().session)
    };
    cx.node.stats.replies_sent += 1;
    cx.node.send_soon(link.interface, reply);
}

/// Whether the flow comes, and the link to the upstream may well have lost a message without being about to break.
fn is_lossy_but_flowing(cx: &Context<'_>) -> bool {
    cx.route()
        .asked
        .is_some_and(|link| !cx.node.is_sound(link) && !cx.node.is_failing(link))
        && cx.is_flowing()
}

impl Branches {
    pub fn is_heavy(&self) -> bool {
        self.is_heavy
    }

    /// At the source. While the first packets wait, the other nodes are told at once. Later the next
    /// query tells them.
    pub fn set_heavy(&mut self, cx: &mut Context<'_>, is_heavy: bool) {
        self.is_heavy = is_heavy;
        if is_heavy && (cx.route().source.as_ref()).is_some_and(|source| !source.released) {
            cx.query_now();
        }
    }

    /// This node's branch, as its messages tell it.
    fn branch(&self, cx: &Context<'_>) -> Branch {
        turns::assign(cx, &self.children, &self.unicast_targets(cx))
    }

    /// What a neighbour says of its own branch. True if it is the one asked, and names this node.
    fn hear_branch(&mut self, cx: &mut Context<'_>, from: Link, branch: &Branch) -> bool {
        if let Some(child) = self.children.get_mut(&from) {
            (child.branch_time, child.quiet_rounds) = (branch.time.into(), 0);
        }
        let mut served = branch.served.iter();
        let ours = served.find(|(address, _)| cx.node.is_me(from.interface, *address));
        let service = ours.map(|(_, service)| *service);
        if let Some(neighbor) = cx
            .node
            .neighbors
            .get_mut(from)
            .filter(|_| service.is_some())
        {
            // Its answer was only late, since it has heard this node.
            neighbor.blacklisted_until = Time::default();
        }
        if cx.route().asked != Some(from) {
            if service.is_some() {
                send_leaving(cx, from);
            }
            return false;
        }
        if service.is_some() {
            (self.service, self.server) = (service, Some(from));
        } else if branch.served.len() < Branch::MAX_SERVED && self.service.take().is_some() {
            cx.ask_again(from);
        }
        service.is_some()
    }

    /// Tells the upstream as soon as this node no longer needs the flow.
    fn leave(&mut self, cx: &mut Context<'_>) {
        if let Some(asked) = cx.stop_asking() {
            self.service = None;
            // An upstream of another variant would take it for a request.
            let copy = cx.route().candidate(asked);
            if copy.is_none_or(|copy| copy.query.branch.is_some()) {
                send_leaving(cx, asked);
            }
        }
    }

    /// Unicast frames say nothing of how large broadcasts fare, and their sender learns of their loss
    /// only from this node's Hellos.
    fn keep_links_measured(&self, cx: &mut Context<'_>, branch: &Branch) {
        (self.children.keys()).for_each(|link| cx.node.count_frames(*link));
        let (traffic, now) = (&cx.route().traffic, cx.node.now);
        let (size, silent_at) = (traffic.packet_size, traffic.silent_at(cx.node));
        if silent_at.is_some_and(|at| at > now) {
            if let Some(size) = size.filter(|_| branch.served.iter().any(|(_, one)| one.unicast)) {
                cx.node.sent.note_unicasts(now, size);
            }
        } else if self.service.is_some_and(|one| one.unicast)
            && silent_at.is_some_and(|at| now - at < TELLING_SILENCE)
        {
            cx.node.hasten_hello(Duration::ZERO);
        }
    }

    fn review(&mut self, cx: &mut Context<'_>) {
        let branch = self.branch(cx);
        self.keep_links_measured(cx, &branch);
        let advertised = self.advertised.as_ref();
        if advertised.is_some_and(|old| turns::are_worth_telling(cx, &self.children, old, &branch))
        {
            cx.announce();
        }
    }
}

impl Observer for Branches {
    /// A new round renews the children, so they need not ask again.
    fn on_round(&mut self, cx: &mut Context<'_>) {
        let until = cx.route().renewed_until(cx.node.now);
        for (link, child) in &mut self.children {
            if !child.has_left && child.quiet_rounds < MAX_QUIET_ROUNDS {
                child.quiet_rounds += 1;
                cx.serve_until(*link, |_| until);
            }
        }
    }

    fn on_commit(&mut self, cx: &mut Context<'_>, commit: Commit) {
        if commit.has_moved {
            let old = self.service.take().and(self.server);
            self.moving = old.map(|from| Move::new(from, cx.node.now));
        }
    }

    fn on_join(&mut self, cx: &mut Context<'_>, join: &Join<'_>) -> bool {
        let old = self.children.remove(&join.from);
        if join.reply.branch.is_none() {
            return join.is_unannounced;
        }
        let child = Child {
            is_helped: join.reply.extra,
            has_left: false,
            asked_at: cx.node.now,
            quiet_rounds: 0,
            branch_time: Duration::ZERO,
        };
        self.children.insert(join.from, child);
        old.is_none_or(|old| old.has_left) || join.reply.extra
    }

    fn on_candidate_lost(&mut self, cx: &Context<'_>, link: Link) {
        self.service.take_if(|_| cx.route().asked == Some(link));
    }

    fn next_deadline(&self) -> Option<Time> {
        let check_at = self.moving.as_ref().map(|one| one.check_at);
        self.review_at.into_iter().chain(check_at).min()
    }

    /// The data path's rule is made anew after this, which renews the choice of unicast or broadcast.
    fn on_timer(&mut self, cx: &mut Context<'_>) -> Option<Step> {
        if self.next_deadline() != self.review_at {
            self.moving.take_if(|one| !one.is_unfinished(cx));
            return self.moving.as_ref().map(|_| Step::RepeatRequest);
        }
        self.review_at = None;
        if cx.is_active() {
            self.review(cx);
        }
        None
    }

    fn settle(&mut self, cx: &mut Context<'_>) {
        (self.children).retain(|link, _| cx.route().downstream.contains_key(link));
        // The next Hello has to tell how many unicast frames have come by then.
        let packets = cx.route().traffic.packets;
        if std::mem::replace(&mut self.packets, packets) != packets {
            let senders = cx.route().traffic.recent_hops();
            for link in Vec::from_iter(senders.filter(|link| !self.children.contains_key(link))) {
                cx.node.count_frames(link);
            }
        }
        if !cx.is_active() {
            self.leave(cx);
        }
        schedule_review(&mut self.review_at, cx);
    }
}

impl Delivery for Branches {
    fn open_query(&self, query: &mut JoinQuery) {
        (query.heavy, query.forming) = (self.is_heavy, self.is_forming);
    }

    fn on_new_query(&mut self, query: &JoinQuery) {
        (self.is_heavy, self.is_source_forming) = (query.heavy, query.forming);
    }

    fn wait(&self, cx: &Context<'_>) -> Wait {
        turns::wait(cx, self.service)
    }

    fn unicast_targets(&self, cx: &Context<'_>) -> Vec<Link> {
        let mut served = self.advertised.iter().flat_map(|branch| &branch.served);
        let was_unicast = served.any(|(_, service)| service.unicast);
        unicast::targets(cx, &self.children, was_unicast, self.is_heavy)
    }

    fn annotate_query(&self, cx: &Context<'_>, query: &mut JoinQuery) {
        query.branch = Some(self.branch(cx));
    }

    fn on_query_sent(&mut self, query: &JoinQuery) {
        self.advertised.clone_from(&query.branch);
    }

    fn complete_reply(&mut self, cx: &Context<'_>, reply: &mut JoinReply) {
        reply.branch = Some(self.branch(cx));
        self.advertised.clone_from(&reply.branch);
        // Only the neighbours that depend on this node need its path.
        if let Some(upstream) = cx.route().chosen()
            && !upstream.query.path.is_empty()
            && !cx.route().downstream.is_empty()
        {
            reply.path = cx.path_through_us(&upstream.query.path);
        }
    }

    fn hear_query(&mut self, cx: &mut Context<'_>, from: Link, query: &JoinQuery) -> bool {
        let Some(branch) = &query.branch else {
            // It has been restarted or reloaded as another variant, and has to be asked in every round.
            self.service.take_if(|_| cx.route().asked == Some(from));
            return false;
        };
        self.hear_branch(cx, from, branch)
    }

    fn hear_reply(&mut self, cx: &mut Context<'_>, from: Link, reply: &JoinReply) -> bool {
        match &reply.branch {
            // Such a sender may turn to unicast, and would then leave out a node that it never heard.
            Some(branch) => self.hear_branch(cx, from, branch),
            None => cx.is_forwarding_flag(reply),
        }
    }

    /// A child says when it leaves, and is overheard when it asks another.
    fn overhear_reply(&mut self, cx: &mut Context<'_>, from: Link, reply: &JoinReply) {
        let Some(child) = self.children.get_mut(&from) else {
            return;
        };
        let asks_another = reply.next_hop.is_some() && !reply.leaving && !reply.extra;
        let until = if asks_another && !child.is_helped {
            cx.node.now + OVERLAP
        } else if reply.leaving && cx.is_for_us(from, reply) {
            cx.node.now
        } else {
            return;
        };
        // While the child has to repeat its request, the new upstream is not serving it yet.
        let is_still_asking = std::mem::replace(&mut child.has_left, true) && reply.ack_required;
        cx.serve_until(from, |old| {
            if is_still_asking {
                until
            } else {
                old.min(until)
            }
        });
    }

    fn keeps_downstream(&self) -> bool {
        true
    }

    /// Another upstream may have left the backbone already, and have no branch of the tree yet.
    fn holds_to_upstream(&self) -> bool {
        self.is_forming || self.is_source_forming
    }

    /// Where links lose frames, a query is often lost over one that is as good as any.
    fn keeps_upstream(&self, cx: &Context<'_>) -> bool {
        self.is_served() && is_lossy_but_flowing(cx)
    }

    fn is_served(&self) -> bool {
        self.service.is_some()
    }

    fn hears_upstream(&self, cx: &Context<'_>) -> bool {
        let route = cx.route();
        // A heavy flow has many packets in a single timeout.
        let timeouts = match self.is_heavy {
            true => 1,
            false => cx.node.settings.reply_transmissions,
        };
        let lately = self.ack_timeout(cx) * timeouts.into();
        let mut hops = route.traffic.hops.iter();
        is_lossy_but_flowing(cx)
            || (self.is_served() || self.is_forming)
                && hops.any(|hop| {
                    Some(hop.link) == route.upstream && cx.node.now - hop.last_copy < lately
                })
    }

    /// Answers come later on a slow or busy channel, and retries would only add to its load.
    fn ack_timeout(&self, cx: &Context<'_>) -> Duration {
        let node = &*cx.node;
        let factor = match self.is_heavy {
            true => HEAVY_ACK_WAIT,
            // The backbone carries the flow meanwhile, so there is no hurry.
            false if self.is_forming => LONGEST_ACK_WAIT,
            false => (slowness(node) + TIMEOUTS_PER_OVERLOAD * node.overload())
                .clamp(1.0, LONGEST_ACK_WAIT),
        };
        node.settings.ack_timeout.mul_f64(factor)
    }
}
