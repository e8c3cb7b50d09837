//! Asks for a new query shortly before the link to the upstream fades out (Gayathri Devi and Marimuthu).

use crate::protocol::mesh::Context;
use crate::protocol::node::Node;
use crate::protocol::{Link, Repair};

/// Whether `link` is predicted to break within the critical period.
pub fn is_critical(node: &Node, link: Link) -> bool {
    let settings = &node.settings.prediction;
    let left = || {
        node.neighbors
            .get(link)?
            .signal
            .time_to_break(node.now, settings.threshold)
    };
    node.settings.repair.contains(&Repair::Prediction)
        && left().is_some_and(|left| left <= settings.critical_period)
}

impl Context<'_> {
    /// One error goes for each source and neighbour. The query that it brings shuns the link, so if the
    /// link is still the upstream after that, there is no other.
    pub(super) fn report_fading(&mut self, link: Link) {
        if let Some(upstream) = self
            .route
            .candidate_mut(link)
            .filter(|upstream| !upstream.shunned)
        {
            upstream.shunned = true;
            self.report_break();
        }
    }
}
