//! Asks further neighbours to relay while the flow reaches this node too unreliably, and no longer.

use std::time::Duration;

use crate::protocol::mesh::Context;
use crate::protocol::{Link, Time};
use crate::wire::{JoinReply, Service};

const MAX_HELPERS: usize = 2;
/// How long a helper has to answer.
const TRIAL: Duration = Duration::from_millis(400);
/// A neighbour whose broadcasts are missed more often than this is no help.
const MAX_MISS: f64 = 0.65;
/// How far the copies of an overheard relay count as a chance of their own. It often lacks the same
/// packets as we do, and nearly always if it is downstream of us.
const INDEPENDENCE: f64 = 0.8;
const DOWNSTREAM_INDEPENDENCE: f64 = 0.3;

pub struct Helper {
    pub link: Link,
    asked_at: Time,
    /// `None` until it has named this node.
    pub service: Option<Service>,
}

impl Context<'_> {
    /// The chance that a packet which `link` relays does not get here.
    fn miss(&self, link: Link, service: Option<Service>) -> f64 {
        let loss = self
            .node
            .neighbors
            .get(link)
            .map_or(1.0, |neighbor| 1.0 - neighbor.delivery(self.node));
        let attempts = if service.is_some_and(|service| service.unicast) {
            3
        } else {
            1
        };
        loss.powi(attempts)
    }

    /// The neighbours that relay because this node asked.
    fn servers(&self) -> impl Iterator<Item = (Link, Option<Service>)> {
        let upstream = self.route.asked.map(|link| (link, self.route.service));
        upstream.into_iter().chain(
            self.route
                .helpers
                .iter()
                .map(|helper| (helper.link, helper.service)),
        )
    }

    fn is_server(&self, link: Link) -> bool {
        self.servers().any(|(server, _)| server == link)
    }

    /// The chance that a packet gets here from nobody, leaving `without` aside.
    fn miss_from_all(&self, without: Option<Link>) -> f64 {
        let overheard = self
            .route
            .traffic
            .recent_hops()
            .filter(|link| !self.is_server(*link))
            .map(|link| {
                let is_downstream = self.route.downstream.contains_key(&link);
                self.miss(link, None).powf(if is_downstream {
                    DOWNSTREAM_INDEPENDENCE
                } else {
                    INDEPENDENCE
                })
            });
        let servers = self.servers().filter(|(link, _)| Some(*link) != without);
        overheard
            .chain(servers.map(|(link, service)| self.miss(link, service)))
            .product()
    }

    pub fn review_helpers(&mut self) {
        let now = self.node.now;
        if self.route.service.is_none() || !self.route.is_running(now) {
            return;
        }
        let target = self.node.settings.adaptive.target_loss * self.tactics().tolerance;
        let helpers = &self.route.helpers;
        let is_tried = |helper: &Helper| now - helper.asked_at > TRIAL;
        let is_useful = |helper: &Helper| {
            helper.service.is_some()
                && self
                    .route
                    .candidate(helper.link)
                    .is_none_or(|candidate| self.is_usable(candidate))
                && self.miss(helper.link, None) <= MAX_MISS
                && self.miss_from_all(Some(helper.link)) >= target / 2.0
        };
        if let Some(index) = helpers
            .iter()
            .position(|helper| is_tried(helper) && !is_useful(helper))
        {
            let helper = self.route.helpers.remove(index);
            if helper.service.is_some() {
                self.send_leaving(helper.link);
            }
        } else if helpers.len() < MAX_HELPERS
            && helpers.iter().all(is_tried)
            && self.miss_from_all(None) > target
        {
            self.recruit_helper();
        }
    }

    fn recruit_helper(&mut self) {
        let would_help = |link: Link| {
            !self.is_server(link)
                && !self.route.downstream.contains_key(&link)
                && self.route.traffic.recent_hops().all(|heard| heard != link)
                && self.miss(link, None) < MAX_MISS
        };
        let candidates = self.route.round.candidates.iter();
        let able = candidates
            .filter(|c| c.query.branch.is_some() && self.is_usable(c) && would_help(c.link));
        let Some(link) = able.min_by_key(|c| self.rank(c)).map(|c| c.link) else {
            return;
        };
        self.route.helpers.push(Helper {
            link,
            asked_at: self.node.now,
            service: None,
        });
        self.node.stats.replies_sent += 1;
        let reply = JoinReply {
            next_hop: Some(link.address),
            extra: true,
            branch: self.branch(),
            ..JoinReply::new(self.route.session)
        };
        self.node.send(link.interface, reply);
    }
}
