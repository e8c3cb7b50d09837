//! Asks for a new query when a node that carries the flow gains or loses a neighbour (ODMRP-GM).

use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Observer, Repair, Step};
use crate::protocol::node::engine::LinkChange;
use crate::protocol::{Link, RepairRule};

pub const TOPOLOGY_CHANGE: Mechanism<dyn Repair> = Mechanism {
    watches: |_, _, change| matches!(change, LinkChange::Found | LinkChange::Lost),
    ..Mechanism::when(
        |settings| settings.repair.contains(&RepairRule::TopologyChange),
        |_| Box::new(TopologyChange),
    )
};

struct TopologyChange;

impl Observer for TopologyChange {
    fn on_link(&mut self, cx: &mut Context<'_>, _link: Link, change: LinkChange) -> Option<Step> {
        let is_news = match change {
            // A neighbour first heard as the query spreads is one that the query has already found.
            LinkChange::Found => {
                cx.node.now - cx.route().heard_at > cx.node.settings.first_packet_wait
            }
            LinkChange::Lost => true,
            LinkChange::Signal | LinkChange::Counted | LinkChange::Started => false,
        };
        if is_news && (cx.is_active() || cx.route().is_source()) {
            cx.report_break();
        }
        None
    }
}

impl Repair for TopologyChange {}
