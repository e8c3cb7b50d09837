//! Finds the nodes that take no part in the backbone and send no Hellos.
//!
//! Such a node speaks only when it hears a query. So now and then a source floods one for a group that
//! nobody uses. Backbone nodes pass it on with a hop count of 0, and all others give themselves away
//! by raising it.

use std::time::Duration;

use rand::RngExt;

use super::listeners::Fact;
use crate::protocol::Time;
use crate::protocol::node::Node;
use crate::wire::{JoinQuery, Sequence, Session};

/// A source calls the roll if nobody has for this long. It is how long a silent neighbour is remembered.
const INTERVAL: Duration = Duration::from_secs(60);
/// A node passes on one call in this time, which outlasts the copies of the last.
const RELAY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct RollCall {
    sent_at: Option<Time>,
}

pub fn is_roll_call(node: &Node, query: &JoinQuery) -> bool {
    query.session.group == Fact::OlderNodes.group(node.family)
}

/// Whether only a node without a backbone would have sent `query`. Those with one keep branches.
pub fn betrays_older_node(node: &Node, query: &JoinQuery) -> bool {
    if is_roll_call(node, query) {
        query.hop_count > 0
    } else {
        query.branch.is_none()
    }
}

impl RollCall {
    /// A flow is entering the mesh at this node.
    pub fn call_if_due(&mut self, node: &mut Node) {
        if self.sent_at.is_none_or(|at| node.now - at >= INTERVAL)
            && let Some(originator) = node.identity()
        {
            let session = Session {
                originator,
                source: originator,
                group: Fact::OlderNodes.group(node.family),
                sequence: Sequence(node.rng.random()),
            };
            self.send(node, session);
        }
    }

    pub fn pass_on(&mut self, node: &mut Node, query: &JoinQuery) {
        if self
            .sent_at
            .is_none_or(|at| node.now - at >= RELAY_INTERVAL)
        {
            self.send(node, query.session);
        }
    }

    fn send(&mut self, node: &mut Node, session: Session) {
        self.sent_at = Some(node.now);
        let query = JoinQuery {
            membership_time: Some(Duration::ZERO),
            unfiltered: true,
            ..JoinQuery::new(session, node.settings.hop_limit)
        };
        node.broadcast_soon(query);
    }
}
