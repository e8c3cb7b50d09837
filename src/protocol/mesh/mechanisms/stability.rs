//! Prefers the path whose nodes' neighbours change least, then the shortest (Yang and Cao's NCR-ODMRP).

use super::Metric;
use crate::protocol::mesh::Context;
use crate::wire::JoinQuery;

pub fn metric(query: &JoinQuery) -> Metric {
    match query.stability.unwrap_or(u16::MAX) {
        // Among products of zero the first copy stays, since it came fastest.
        0 => (u32::MAX, 0),
        stability => ((u16::MAX - stability).into(), query.hop_count),
    }
}

impl Context<'_> {
    pub(super) fn multiply_stability(&self, query: &mut JoinQuery) {
        let ratio = self.node.neighbors.change_ratio();
        query.stability = query
            .stability
            .map(|product| (f64::from(product) * ratio) as u16);
    }
}
