//! Names, once each, the senders whose TTL keeps their packets from crossing the mesh.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Daemon;
use super::why::TTL_CURE;
use crate::protocol::{Bucket, Flow, FlowCounters, Time};

/// With more than these, all are forgotten, and may be named again.
const MAX_NAMED: usize = 4096;
/// The log names one in this time, after a burst.
const LINE_COST: Duration = Duration::from_secs(30);
const LINE_BURST: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct ShortReach {
    named: BTreeSet<Flow>,
    lines: Bucket,
}

impl Daemon {
    pub(super) fn check_reach(&mut self, now: Time, flow: Flow, counters: &FlowCounters) {
        let ShortReach { named, lines } = &mut self.short_reach;
        if !self.path.is_at_last_hop(flow)
            || named.contains(&flow)
            || !lines.spend(now, LINE_COST, LINE_BURST)
        {
            return;
        }
        if named.len() >= MAX_NAMED {
            named.clear();
        }
        named.insert(flow);
        let Flow { group, source } = flow;
        let text = match counters.enters_here {
            true => format!(
                "{source} sends to {group} with a TTL of 1, so its packets are not relayed."
            ),
            false => format!(
                "Packets from {source} to {group} have a TTL of 1 when they get here, so they go no further."
            ),
        };
        tracing::warn!(code = "ttl", "{text} Cure: {TTL_CURE}.");
    }
}
