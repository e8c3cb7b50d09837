//! Only the neighbours that a node has chosen as its multipoint relays pass its queries on (RFC 3626).

use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{QueryFilter, Verdict};
use crate::protocol::node::Node;
use crate::protocol::{Filter, Link};
use crate::wire::JoinQuery;

pub const MPR: Mechanism<dyn QueryFilter> = Mechanism::when(
    |settings| settings.query_filters.contains(&Filter::Mpr),
    |_| Box::new(Mpr),
);

struct Mpr;

impl QueryFilter for Mpr {
    fn judge(&self, node: &mut Node, from: Link, _query: &JoinQuery) -> Verdict {
        if node.neighbors.chose_us(from) {
            Verdict::Relay
        } else {
            Verdict::Stop
        }
    }
}
