//! Queries often while a flow is new, and then less and less often, up to the refresh interval.

use std::time::Duration;

use crate::protocol::mesh::Mechanism;
use crate::protocol::mesh::odmrp::Context;
use crate::protocol::mesh::strategy::{Observer, Refresh};

pub const BACKOFF: Mechanism<dyn Refresh> = Mechanism::named("backoff", |_| Box::new(Backoff));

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
