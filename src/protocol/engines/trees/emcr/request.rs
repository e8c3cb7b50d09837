//! Route selection (paper section 2.1): the source's request spreads through the nodes that meet
//! its constraints.
//!
//! Once a request has gone unanswered, the other nodes pass the next ones on too, marked. So only a
//! member that is truly cut off reports a refusal.

use std::net::IpAddr;
use std::time::Duration;

use super::{Emcr, refusal};
use crate::protocol::engines::trees::Trees;
use crate::protocol::engines::trees::constraints::{below, control_delay, is_safe};
use crate::protocol::engines::trees::context::{Context, Timer};
use crate::protocol::engines::trees::floods::{Copy, FloodId};
use crate::protocol::engines::trees::state::Route;
use crate::protocol::node::Node;
use crate::protocol::{Link, Refusal, Time};
use crate::wire::tree::{Constraint, SourceRequest, Step};

/// How often a node passes one request on: again when a copy with less delay comes.
const MAX_RELAYS: u8 = 3;
/// A marked copy waits this many query jitters, so that an unmarked one can overtake it.
const MARKED_WAIT: u32 = 2;

/// The best copy of a request.
pub struct Round {
    request: SourceRequest,
    from: Link,
    heard_at: Time,
    relays: u8,
    /// The last copy passed on had no mark.
    has_offered: bool,
    has_reported: bool,
}

impl Round {
    pub fn root(&self) -> IpAddr {
        self.request.position.root
    }

    pub fn refusal(&self) -> Option<Refusal> {
        Some(refusal(self.request.blocked?, self.request.position.needs))
    }
}

/// Lower is better.
fn rank(request: &SourceRequest) -> impl Ord + use<> {
    (
        request.blocked.is_some(),
        request.position.delay,
        request.position.hops,
    )
}

impl Trees<Emcr> {
    pub(super) fn on_source_request(
        &mut self,
        node: &mut Node,
        from: Link,
        mut request: SourceRequest,
    ) {
        let (id, position) = (request.tree, &request.position);
        if !is_safe(node, position) || self.trees.get(&id).is_some_and(|tree| tree.is_root) {
            return;
        }
        let Some(copy) = self.admit(
            node,
            from,
            FloodId::of_root(id, position.root, position.sequence),
        ) else {
            return;
        };
        request.elapsed = request.elapsed + control_delay(node);
        if (position.needs.time_limit).is_some_and(|limit| request.elapsed > limit) {
            request.blocked.get_or_insert(Constraint::TimeLimit);
        }
        if copy == Copy::Later || self.ensure(node, id) {
            self.with(node, id, |context| context.on_copy(from, request, copy));
        }
    }
}

impl Context<'_, Emcr> {
    fn on_copy(&mut self, from: Link, request: SourceRequest, copy: Copy) {
        let now = self.node.now;
        if request.unanswered > 0 && request.position.hops == 0 && self.tree.upstream == Some(from)
        {
            // The source has forgotten this node.
            self.probe();
        }
        let (relays, has_offered) = match &self.tree.own.round {
            _ if copy == Copy::First => (0, false),
            Some(best)
                if (best.root(), best.request.position.sequence)
                    == (request.position.root, request.position.sequence)
                    && rank(&request) < rank(&best.request) =>
            {
                (best.relays, best.has_offered)
            }
            _ => return,
        };
        self.keep_for(request.lifetime);
        let is_blocked = request.blocked.is_some();
        self.tree.route = (!is_blocked)
            .then(|| Route::new(from, request.position.clone(), now + request.lifetime));
        if !has_offered || request.position.needs.delay.is_some() {
            self.set_soon(Timer::Relay, self.wait_if(is_blocked));
        }
        if !self.tree.is_placed() && (self.node.is_member(self.flow()) || self.is_wanted()) {
            let wait = self.node.settings.reply_delay + self.wait_if(is_blocked);
            self.set_soon(Timer::Choose, wait);
        }
        self.tree.own.round = Some(Round {
            request,
            from,
            heard_at: now,
            relays,
            has_offered,
            has_reported: false,
        });
    }

    fn wait_if(&self, is_blocked: bool) -> Duration {
        self.node.settings.query_jitter * MARKED_WAIT * u32::from(is_blocked)
    }

    pub(super) fn relay_request(&mut self) {
        let Some(round) = self
            .tree
            .own
            .round
            .as_ref()
            .filter(|round| round.request.hop_limit > 1)
        else {
            return;
        };
        let mut request = SourceRequest {
            position: below(self.node, &round.request.position),
            hop_limit: round.request.hop_limit - 1,
            elapsed: round.request.elapsed + (self.node.now - round.heard_at).into(),
            ..round.request
        };
        let needs = request.position.needs;
        let is_too_slow = needs
            .delay
            .is_some_and(|most| request.position.delay > most);
        request.blocked =
            (request.blocked.or(self.lacks(needs))).or(is_too_slow.then_some(Constraint::Delay));
        let Some(round) = &mut self.tree.own.round else {
            return;
        };
        let is_news = match request.blocked {
            Some(_) => request.unanswered > 1 && round.relays == 0,
            None => round.relays < MAX_RELAYS,
        };
        if is_news {
            round.relays += 1;
            round.has_offered = request.blocked.is_none();
            self.node.stats.queries_relayed += 1;
            self.node.broadcast(request);
        } else {
            self.node.stats.queries_filtered += 1;
        }
    }

    /// A member has waited for better copies. With a route it now replies, as any node that wants the flow does.
    pub(super) fn report_if_refused(&mut self) {
        let blocked = self
            .tree
            .own
            .round
            .as_ref()
            .and_then(|round| round.request.blocked);
        if let Some(constraint) = blocked.filter(|_| !self.tree.is_placed()) {
            self.on_refused(constraint);
        }
    }

    pub(super) fn on_refused(&mut self, constraint: Constraint) {
        self.note_refusal(constraint);
        if let Some(round) = self
            .tree
            .own
            .round
            .as_mut()
            .filter(|round| !round.has_reported)
        {
            round.has_reported = true;
            let toward_source = round.from;
            self.tell(toward_source, Step::Refused(constraint));
        }
    }
}
