//! Keeps packets from growing old in our `fq`, behind a radio that is slower than its streams.

use super::tc::{FQ_FLOW_PACKETS, Hooks, Queue};

/// A flow keeps room for a burst of this many packets, however slow the radio.
const LEAST_FLOW_PACKETS: u32 = 32;
/// The full limit comes back once the queue has been short at this many looks in a row.
const CALM_LOOKS: u32 = 30;

/// Looks at the queue about once a second.
#[derive(Default)]
pub struct QueueWatch {
    last: Option<Queue>,
    /// While a flow's limit is lowered: the calm looks that are still to come.
    lowered: Option<u32>,
}

impl QueueWatch {
    /// The next look will not come in a second.
    pub fn pause(&mut self) {
        self.last = None;
    }

    /// Returns how many stale packets it has dropped.
    pub fn look(&mut self, hooks: &Hooks<'_>) -> u32 {
        let Some(now) = hooks.queue() else {
            *self = Self::default();
            return 0;
        };
        let before = self.last.replace(now).unwrap_or_default();
        let sent = now.sent.wrapping_sub(before.sent);
        if sent < before.waiting && now.waiting > 0 {
            // A packet has waited since the last look. A new queue takes half of what left meanwhile.
            (self.last, self.lowered) = (None, Some(CALM_LOOKS));
            hooks.empty_queue((sent / 2).clamp(LEAST_FLOW_PACKETS, FQ_FLOW_PACKETS));
            return now.waiting;
        }
        self.lowered = match self.lowered {
            Some(_) if now.waiting >= LEAST_FLOW_PACKETS => Some(CALM_LOOKS),
            Some(0) => {
                hooks.limit_flows(FQ_FLOW_PACKETS);
                None
            }
            looks => looks.map(|left| left - 1),
        };
        0
    }
}
