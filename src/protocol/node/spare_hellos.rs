//! Leaves out the Hello of a node that has broadcast anything else in the last cycle (Yang and Cao,
//! section 2.2.2). Any broadcast shows the neighbours that the node is there.
//!
//! Multipoint relays also need the lists in a Hello, and the paper does not say how those get out.
//! Here, a Hello whose lists have changed rides in the next control packet that leaves anyway.

use super::Node;
use crate::protocol::{Flow, FlowCounters, Link};

/// Each neighbour, whether its link works both ways, and whether it is a multipoint relay.
type Lists = Vec<(Link, bool, bool)>;

#[derive(Debug, Default)]
pub struct SpareHellos {
    has_broadcast: bool,
    /// As of the last Hello.
    told: Lists,
    is_owed: bool,
}

fn lists(node: &Node) -> Lists {
    let neighbors = node.neighbors.iter();
    (neighbors.map(|(link, one)| (link, one.is_symmetric(), one.is_relay))).collect()
}

impl SpareHellos {
    /// A control packet is leaving.
    pub fn on_packet(&mut self) {
        self.has_broadcast = true;
    }

    /// Whether a Hello should ride in the next control packet.
    pub fn is_owed(&self) -> bool {
        self.is_owed
    }

    /// Data counts too: the neighbours see it in their own counters.
    pub fn on_counters(&mut self, node: &Node, flow: Flow, counters: &FlowCounters) {
        let is_recent = node.now - counters.last_packet <= 2 * node.sample_interval;
        self.has_broadcast |= is_recent && node.broadcasts(flow);
    }

    /// A cycle has ended. Gives whether it was silent.
    pub fn end_cycle(&mut self, node: &Node) -> bool {
        self.is_owed = self.told != lists(node);
        !std::mem::take(&mut self.has_broadcast)
    }

    pub fn on_hello_sent(&mut self, node: &Node) {
        (self.told, self.is_owed) = (lists(node), false);
    }
}
