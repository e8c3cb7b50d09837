//! Sends a flow in unicast frames where a node has few downstream neighbours. The radio acknowledges and
//! retries them, and sends them many times faster than a broadcast.

use super::cheapest::USUAL_PACKET;
use crate::protocol::mesh::Context;
use crate::protocol::neighbors::{Neighbor, broadcast_airtime};
use crate::protocol::{Forwarding, Link};

/// The loss that repeats aim to get a link under.
const RESIDUAL_LOSS: f64 = 0.02;
const MAX_COPIES: f64 = 3.0;

/// A lossy link that does not retry gets each packet more than once. The sieve drops the spare copies.
fn copies(neighbor: &Neighbor) -> usize {
    let loss = neighbor.worst_loss();

    if neighbor.has_retries() || loss <= RESIDUAL_LOSS {
        1
    } else {
        RESIDUAL_LOSS.log(loss.min(0.9)).ceil().min(MAX_COPIES) as usize
    }
}

impl Context<'_> {
    /// One entry for each frame. Empty if a broadcast serves better.
    pub fn unicast_targets(&self) -> Vec<Link> {
        let downstream = &self.route.downstream;
        if !self.node.settings.unicast_frames
            || downstream.len() > Forwarding::MAX_UNICAST
            || downstream.values().any(|d| !d.explicit)
        {
            return Vec::new();
        }
        let neighbors: Option<Vec<(Link, &Neighbor)>> = downstream
            .keys()
            .map(|&link| Some((link, self.node.neighbors.get(link)?)))
            .collect();
        let Some(neighbors) = neighbors else {
            return Vec::new();
        };

        let size = self.route.traffic.packet_size.unwrap_or(USUAL_PACKET);
        let airtime: f64 = neighbors
            .iter()
            .map(|(_, neighbor)| neighbor.unicast_cost(self.node, size))
            .sum();
        let needs_repeats = neighbors.iter().any(|(_, neighbor)| copies(neighbor) > 1);
        let was_unicast = self
            .route
            .told
            .iter()
            .flat_map(|branch| &branch.served)
            .any(|(_, service)| service.unicast);
        // One lost fragment spoils its whole datagram, so retries are worth more to a flow in bursts.
        let bursts = if self.is_fading() {
            1.0
        } else {
            self.route.traffic.burst.round().clamp(1.0, 2.0).powi(2)
        };
        let budget = self.tactics().unicast_budget * bursts * if was_unicast { 1.15 } else { 1.0 };
        let has_retries = neighbors.iter().all(|(_, neighbor)| neighbor.has_retries());
        let pays = has_retries && airtime <= budget * broadcast_airtime(self.node, size);
        if !pays && !needs_repeats {
            return Vec::new();
        }
        // Everyone gets a first copy before anyone gets a second.
        let passes = (0..MAX_COPIES as usize).flat_map(|pass| {
            neighbors
                .iter()
                .filter(move |(_, neighbor)| pass < copies(neighbor))
        });
        passes
            .map(|(link, _)| *link)
            .take(Forwarding::MAX_UNICAST)
            .collect()
    }
}
