//! What a route makes of the data path's counters.

use super::context::Context;
use super::events::Odmrp;
use super::source::first_session;
use crate::protocol::FlowCounters;

impl Odmrp<'_> {
    pub(super) fn on_counters(&mut self, counters: &FlowCounters) {
        let cx = &mut self.cx;
        if cx.route.is_source() && !counters.enters_here {
            // Another gateway has taken the flow over.
            cx.route.expires = cx.node.now;
            return;
        }
        let Some(new) = cx.route.traffic.update(cx.node, counters) else {
            return;
        };
        // Beside a backbone, a route's first sample holds all that the flow has sent there, and that has been counted.
        if !cx.node.settings.has_backbone() {
            cx.node.load.count(cx.node.now, new.airtime);
        }
        if cx.route.is_source() {
            let silent_at = counters.last_packet + cx.node.settings.source_timeout;
            cx.route.expires = cx.route.expires.max(silent_at);
        } else if counters.enters_here && counters.last_packet > cx.route.heard_at {
            // It came through another gateway until now, and that one's route is in the way.
            let session = first_session(cx.node, cx.route.flow);
            self.become_source(session);
        } else if cx.is_active() {
            for repair in &mut self.strategies.repairs {
                repair.on_packets(cx);
            }
        }
    }
}

impl Context<'_> {
    pub fn is_flowing(&self) -> bool {
        self.route
            .traffic
            .silent_at(self.node)
            .is_some_and(|at| at > self.node.now)
    }
}
