//! Asks for a new query when a node that carries the flow gains or loses a neighbour (ODMRP-GM).

use crate::protocol::Repair;
use crate::protocol::engine::LinkChange;
use crate::protocol::mesh::Context;
use crate::protocol::node::Node;

pub fn is_on(node: &Node) -> bool {
    node.settings.repair.contains(&Repair::TopologyChange)
}

impl Context<'_> {
    pub fn report_topology_change(&mut self, change: LinkChange) {
        let is_news = match change {
            // A neighbour first heard as the query spreads is one that the query has already found.
            LinkChange::Found => {
                self.node.now - self.route.heard_at > self.node.settings.first_packet_wait
            }
            LinkChange::Lost => true,
            LinkChange::Signal | LinkChange::Started => false,
        };
        if is_news && is_on(self.node) && (self.is_active() || self.route.source.is_some()) {
            self.report_break();
        }
    }
}
