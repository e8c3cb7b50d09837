//! Keeps the old upstream going after a move, until the new one is seen to deliver.
//!
//! A relay serves a child for a moment longer each time that it overhears it ask another neighbour. So
//! a node whose new branch takes long to grow repeats its request.

use std::time::Duration;

use crate::protocol::engines::odmrp::Context;
use crate::protocol::{Link, Time};

/// How long the old upstream goes on after a request to another.
pub const OVERLAP: Duration = Duration::from_millis(120);
/// Between repeats. It leaves a busy node time to be late.
const REPEAT: Duration = Duration::from_millis(70);
/// A branch that takes longer than this is left to local repair.
const LONGEST: Duration = Duration::from_secs(2);

/// A node that was being served has asked another neighbour.
pub struct Move {
    from: Link,
    at: Time,
    pub check_at: Time,
}

impl Move {
    pub fn new(from: Link, now: Time) -> Self {
        Self {
            from,
            at: now,
            check_at: now + REPEAT,
        }
    }

    /// Whether the flow still comes from the old upstream, and not from the new.
    pub fn is_unfinished(&mut self, cx: &Context<'_>) -> bool {
        let (route, now) = (cx.route(), cx.node.now);
        let has_sent = |link: Link| {
            (route.traffic.hops.iter()).any(|hop| hop.link == link && hop.last_copy > self.at)
        };
        self.check_at = now + REPEAT;
        now < self.at + LONGEST
            && has_sent(self.from)
            && route.asked.is_some_and(|link| !has_sent(link))
    }
}
