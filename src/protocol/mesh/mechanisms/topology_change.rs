//! Asks for a new query when a node that carries the flow gains or loses a neighbour (ODMRP-GM).

use crate::protocol::Link;
use crate::protocol::engine::LinkChange;
use crate::protocol::mesh::odmrp::Context;
use crate::protocol::mesh::strategy::{Observer, Repair, Step};
use crate::protocol::mesh::{Mechanism, Need};

pub const TOPOLOGY_CHANGE: Mechanism<dyn Repair> = Mechanism {
    needs: &[Need::Hellos("changes of topology are seen")],
    watches: |_, _, change| matches!(change, LinkChange::Found | LinkChange::Lost),
    ..Mechanism::named("topology-change", |_| Box::new(TopologyChange))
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
            LinkChange::Signal | LinkChange::Started => false,
        };
        if is_news && (cx.is_active() || cx.route().is_source()) {
            cx.report_break();
        }
        None
    }
}

impl Repair for TopologyChange {}
