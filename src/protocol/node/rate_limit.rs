//! Limits on the floods that a node takes notice of.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::Node;
use crate::protocol::{Bucket, Link, Time};

/// Long enough for a refresh of every flow to come at once.
pub const BURST: Duration = Duration::from_secs(3);

/// New rounds a second that one flow or tree may start, whatever its queries say, and for how long
/// it may save them up. The shortest refresh interval that a config allows gives ten.
const ROUNDS_PER_SECOND: u32 = 12;
const ROUND_BURST: Duration = Duration::from_millis(500);
/// A table of originators is swept rarely until it has this many, and then all the time.
const MANY_ORIGINATORS: usize = 4096;
const RARE_SWEEP: Duration = Duration::from_secs(10);
const FREQUENT_SWEEP: Duration = Duration::from_millis(10);
const MAX_ORIGINATORS: usize = 4 * MANY_ORIGINATORS;

/// Limits the new floods that a node takes notice of: for each flow, neighbour and originator.
#[derive(Debug, Default)]
pub struct QueryLimits {
    originators: BTreeMap<IpAddr, Bucket>,
    swept_at: Time,
}

impl QueryLimits {
    /// Whether a new flood is within the limits. `rounds` is its flow's own bucket, if the flow is
    /// known. A flow that `is_running` needs only that, so made-up flows cannot use up its allowance.
    pub fn admit(
        &mut self,
        node: &mut Node,
        from: Link,
        originator: IpAddr,
        rounds: Option<&mut Bucket>,
        is_running: bool,
    ) -> bool {
        let (now, limits) = (node.now, &node.settings.limits);
        let is_admitted = rounds.is_none_or(|own| own.take(now, ROUNDS_PER_SECOND, ROUND_BURST))
            && (is_running
                || (node.neighbors.get_mut(from))
                    .is_some_and(|one| one.queries.take(now, limits.queries_per_neighbor, BURST))
                    && self.take(originator, now, limits.queries_per_originator));
        node.stats.queries_rate_limited += u64::from(!is_admitted);
        is_admitted
    }

    fn take(&mut self, originator: IpAddr, now: Time, per_second: u32) -> bool {
        let table = &mut self.originators;
        let period = if table.len() < MANY_ORIGINATORS {
            RARE_SWEEP
        } else {
            FREQUENT_SWEEP
        };
        if now - self.swept_at > period {
            // A full bucket is the same as none.
            table.retain(|_, bucket| !bucket.is_full(now));
            self.swept_at = now;
        }
        (table.len() < MAX_ORIGINATORS || table.contains_key(&originator))
            && (table.entry(originator).or_default()).take(now, per_second, BURST)
    }
}
