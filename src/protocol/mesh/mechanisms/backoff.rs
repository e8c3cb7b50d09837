//! Queries often while a flow is new, and then less and less often, up to the refresh interval.

use crate::protocol::Refresh;
use crate::protocol::mesh::Context;

impl Context<'_> {
    /// Sets the interval that follows the query about to be sent.
    pub fn back_off(&mut self) {
        let settings = &self.node.settings;
        let Some(source) = self
            .route
            .source
            .as_mut()
            .filter(|_| settings.refresh == Refresh::Backoff)
        else {
            return;
        };
        source.interval = if !source.released {
            settings.min_refresh_interval
        } else {
            2 * source.interval
        }
        .min(settings.refresh_interval);
    }
}
