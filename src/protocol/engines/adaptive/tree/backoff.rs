//! Queries often while a flow is new, and then less and less often, up to the refresh interval.

use std::time::Duration;

use crate::protocol::RefreshRule;
use crate::protocol::engines::odmrp::Context;
use crate::protocol::engines::odmrp::Mechanism;
use crate::protocol::engines::odmrp::strategy::{Observer, Refresh};

pub const BACKOFF: Mechanism<dyn Refresh> = Mechanism::when(
    |settings| settings.refresh == RefreshRule::Backoff,
    |_| Box::new(Backoff),
);

struct Backoff;

impl Observer for Backoff {}

impl Refresh for Backoff {
    fn next_interval(&mut self, cx: &Context<'_>, last: Duration) -> Duration {
        let settings = &cx.node.settings;
        let interval = match &cx.route().source {
            Some(source) if source.released => 2 * last,
            _ => settings.min_refresh_interval,
        };
        interval.min(settings.refresh_interval)
    }
}
