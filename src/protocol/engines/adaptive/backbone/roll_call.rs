//! Finds the nodes that take no part in the backbone and send no Hellos.
//!
//! Such a node speaks only when it hears a query. So now and then a source floods one for a flow that
//! cannot exist, since it has no source address. Backbone nodes pass it on with a hop count of 0, and all others give themselves away
//! by raising it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use rand::RngExt;

use crate::protocol::Time;
use crate::protocol::node::Node;
use crate::wire::{Fact, JoinQuery, Sequence, Session};

/// A source calls the roll if nobody has for this long. It is how long a silent neighbour is remembered.
const INTERVAL: Duration = Duration::from_secs(60);
/// A node passes on one call in this time, which outlasts the copies of the last.
const RELAY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct RollCall {
    sent_at: Option<Time>,
}

/// A real flow's query gives its forwarders time to last.
pub fn is_roll_call(query: &JoinQuery) -> bool {
    query.membership_time == Some(Duration::ZERO) && Fact::behind(query.session.group).is_some()
}

/// Whether only a node without a backbone would have sent `query`. Those with one keep branches.
pub fn betrays_older_node(query: &JoinQuery) -> bool {
    if is_roll_call(query) {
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
            && let Some(group) = Fact::OlderNodes.stand_in(originator)
        {
            let session = Session {
                originator,
                source: match originator {
                    IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                    IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
                },
                group,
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
