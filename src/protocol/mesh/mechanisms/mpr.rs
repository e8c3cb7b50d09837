//! Only the neighbours that a node has chosen as its multipoint relays pass its queries on (RFC 3626).

use serde::{Deserialize, Serialize};

use crate::protocol::Link;
use crate::protocol::mesh::strategy::{QueryFilter, Verdict};
use crate::protocol::mesh::{Mechanism, Need};
use crate::protocol::node::Node;
use crate::protocol::settings::check::within;
use crate::wire::JoinQuery;

pub const MPR: Mechanism<dyn QueryFilter> = Mechanism {
    needs: &[
        Need::MultipointRelays,
        Need::Hellos("multipoint relays are chosen"),
    ],
    check: |settings| within("mpr.coverage", settings.mpr.coverage, 1..=8),
    ..Mechanism::named("mpr", |_| Box::new(Mpr))
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MprSettings {
    /// How many relays are to reach each two-hop neighbour.
    pub coverage: u8,
}

impl Default for MprSettings {
    fn default() -> Self {
        Self { coverage: 1 }
    }
}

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
