//! Route Errors: tell the source that it should query again, or that its flow was refused.

use super::Context;
use crate::protocol::Link;
use crate::wire::RouteError;

impl Context<'_> {
    /// Asks the source for a new query: by way of the upstream, or by a flood if there is none.
    pub(super) fn report_break(&mut self) {
        if self.route.source.is_some() {
            self.trigger_query();
        } else if self.send_error(self.route.upstream, self.node.settings.hop_limit, false) {
            self.node.stats.repairs += 1;
        }
    }

    pub(super) fn on_error(&mut self, from: Link, error: &RouteError) {
        if error
            .next_hop
            .is_some_and(|address| !self.node.is_me(from.interface, address))
        {
            return;
        }
        if self.route.source.is_none() {
            let by = self.route.upstream.filter(|_| error.next_hop.is_some());
            if error.hop_limit > 1 && (by.is_some() || !error.refused) {
                self.send_error(by, error.hop_limit - 1, error.refused);
            }
        } else if error.refused {
            self.note_refusal();
        } else if error.session == self.route.session
            || self.node.now - self.route.heard_at >= self.node.settings.min_refresh_interval
        {
            // Otherwise the query that it asks for has just been sent.
            self.trigger_query();
        }
    }

    /// A source acts on one error in a minimum refresh interval, so no more are sent. False if it was not.
    pub(super) fn send_error(&mut self, by: Option<Link>, hop_limit: u8, refused: bool) -> bool {
        let next = &mut self.route.next_error[if refused {
            2
        } else {
            usize::from(by.is_none())
        }];
        if self.node.now < *next {
            return false;
        }
        *next = self.node.now + self.node.settings.min_refresh_interval;
        let error = RouteError {
            session: self.route.session,
            hop_limit,
            next_hop: by.map(|link| link.address),
            refused,
        };
        match by {
            Some(link) => self.node.send(link.interface, error),
            None => self.node.broadcast_soon(error),
        }
        true
    }
}
