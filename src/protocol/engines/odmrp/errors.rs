//! Route Errors: tell the source that it should query again, or that its flow was refused.

use super::context::Context;
use super::events::Odmrp;
use crate::protocol::{Link, Time};
use crate::wire::RouteError;

/// When the next error of each kind may be sent. A source acts on only one in a minimum refresh
/// interval, so no more are sent.
#[derive(Default)]
pub struct ErrorLimits {
    to_upstream: Time,
    flooded: Time,
    refusal: Time,
}

impl Odmrp<'_> {
    pub(super) fn on_error(&mut self, from: Link, error: &RouteError) {
        let cx = &mut self.cx;
        if (error.next_hop).is_some_and(|address| !cx.node.is_me(from.interface, address)) {
            return;
        }
        if !cx.route.is_source() {
            let by = cx.route.upstream.filter(|_| error.next_hop.is_some());
            if error.hop_limit > 1 && (by.is_some() || !error.refused) {
                cx.send_error(by, error.hop_limit - 1, error.refused);
            }
        } else if error.refused {
            self.strategies.admission.on_refused(cx);
        } else if error.session == cx.route.session
            || cx.node.now - cx.route.heard_at >= cx.node.settings.min_refresh_interval
        {
            // Otherwise the query that it asks for has just been sent.
            cx.trigger_query();
        }
    }
}

impl Context<'_> {
    /// Asks the source for a new query: by way of the upstream, or by a flood if there is none.
    pub fn report_break(&mut self) {
        if self.route.is_source() {
            self.trigger_query();
        } else if self.send_error(self.route.upstream, self.node.settings.hop_limit, false) {
            self.node.stats.repairs += 1;
        }
    }

    /// Tells the source, by way of `link`, that this node has no room for its flow.
    pub fn refuse(&mut self, link: Link) {
        self.send_error(Some(link), self.node.settings.hop_limit, true);
    }

    /// False if one of its kind went too lately.
    fn send_error(&mut self, by: Option<Link>, hop_limit: u8, refused: bool) -> bool {
        let limits = &mut self.route.error_limits;
        let next = match by {
            _ if refused => &mut limits.refusal,
            Some(_) => &mut limits.to_upstream,
            None => &mut limits.flooded,
        };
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
