//! Asks for a new query shortly before the link to the upstream fades out (Gayathri Devi and Marimuthu).

use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Observer, Repair, Step};
use crate::protocol::node::Node;
use crate::protocol::node::engine::LinkChange;
use crate::protocol::{Link, RepairRule};

pub const PREDICTION: Mechanism<dyn Repair> = Mechanism {
    watches: is_about_to_break,
    ..Mechanism::when(
        |settings| settings.repair.contains(&RepairRule::Prediction),
        |_| Box::new(Prediction),
    )
};

/// Whether `link` is predicted to break within the critical period.
fn is_critical(node: &Node, link: Link) -> bool {
    let settings = &node.settings.prediction;
    let neighbor = node.neighbors.get(link);
    let left = neighbor.and_then(|one| one.signal.time_to_break(node.now, settings.threshold));
    left.is_some_and(|left| left <= settings.critical_period)
}

fn is_about_to_break(node: &Node, link: Link, change: LinkChange) -> bool {
    change == LinkChange::Signal && is_critical(node, link)
}

struct Prediction;

impl Observer for Prediction {
    /// One error goes for each source and neighbour. The query that it brings shuns the link, so if the
    /// link is still the upstream after that, there is no other.
    fn on_link(&mut self, cx: &mut Context<'_>, link: Link, change: LinkChange) -> Option<Step> {
        let is_trusted = cx
            .route()
            .chosen()
            .is_some_and(|upstream| upstream.link == link && !upstream.shunned);
        if is_trusted && cx.is_active() && is_about_to_break(cx.node, link, change) {
            cx.shun(link);
            cx.report_break();
        }
        None
    }
}

impl Repair for Prediction {
    fn shuns(&self, node: &Node, link: Link) -> bool {
        is_critical(node, link)
    }
}
