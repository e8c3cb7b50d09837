//! Helpers: further neighbours that a node asks to relay beside its upstream, for as long as the
//! flow reaches it too unreliably without them.

use std::time::Duration;

use super::branches::send_leaving;
use crate::protocol::engines::odmrp::Context;
use crate::protocol::node::Node;
use crate::protocol::{Link, Time};
use crate::wire::{Branch, JoinReply, Service};

const MAX_HELPERS: usize = 2;
/// How long a helper has to answer.
const TRIAL: Duration = Duration::from_millis(400);
/// A neighbour whose broadcasts are missed more often than this is no help.
const MAX_MISS: f64 = 0.65;
/// A unicast frame's retries count as this many independent chances.
const UNICAST_ATTEMPTS: i32 = 3;
/// How far the copies of an overheard relay count as a chance of their own. It often lacks the same
/// packets as we do, and nearly always if it is downstream of us.
const INDEPENDENCE: f64 = 0.8;
const DOWNSTREAM_INDEPENDENCE: f64 = 0.3;
/// A helper is let go only if the loss without it would be this many times under the target, so
/// that it is not asked again at once.
const DISMISSAL_MARGIN: f64 = 2.0;

/// On a busy channel a helper's frames would collide in turn, so this many times the loss is borne.
const BUSY_LAXNESS: f64 = 5.0;

struct Helper {
    link: Link,
    asked_at: Time,
    /// `None` until it has named this node.
    service: Option<Service>,
}

#[derive(Default)]
pub struct Helpers(Vec<Helper>);

/// A neighbour that relays because this node asked, and how it does.
type Server = (Link, Option<Service>);

/// The chance that a packet which `link` relays does not get here.
fn miss(node: &Node, (link, service): Server) -> f64 {
    let loss = node.chance_of_loss(std::iter::once(link));
    match service {
        Some(service) if service.unicast => loss.powi(UNICAST_ATTEMPTS),
        _ => loss,
    }
}

/// The chance that a packet gets here from nobody, leaving `without` aside.
fn miss_from_all(cx: &Context<'_>, servers: &[Server], without: Option<Link>) -> f64 {
    let overheard = (cx.route().traffic.recent_hops())
        .filter(|link| servers.iter().all(|(server, _)| server != link))
        .map(|link| {
            let independence = if cx.route().downstream.contains_key(&link) {
                DOWNSTREAM_INDEPENDENCE
            } else {
                INDEPENDENCE
            };
            miss(cx.node, (link, None)).powf(independence)
        });
    let asked = servers.iter().filter(|(link, _)| Some(*link) != without);
    (overheard.chain(asked.map(|server| miss(cx.node, *server)))).product()
}

impl Helpers {
    pub fn contains(&self, link: Link) -> bool {
        self.0.iter().any(|helper| helper.link == link)
    }

    pub fn forget(&mut self, link: Link) {
        self.0.retain(|helper| helper.link != link);
    }

    /// Notes how `from` says that it serves this node. False if it is no helper.
    pub fn hear(&mut self, from: Link, service: Option<Service>) -> bool {
        let helper = self.0.iter_mut().find(|helper| helper.link == from);
        helper.map(|helper| helper.service = service).is_some()
    }

    pub fn dismiss_all(&mut self, cx: &mut Context<'_>) {
        for helper in self.0.drain(..) {
            send_leaving(cx, helper.link);
        }
    }

    /// Lets one helper go, or asks one more. The upstream gives `service`, and `branch` is ours.
    pub fn review(&mut self, cx: &mut Context<'_>, service: Service, branch: &Branch) {
        let (route, now) = (cx.route(), cx.node.now);
        if !route.is_running(now) {
            return;
        }
        let upstream = route.asked.map(|link| (link, Some(service)));
        let helpers = self.0.iter().map(|helper| (helper.link, helper.service));
        let servers: Vec<Server> = upstream.into_iter().chain(helpers).collect();
        let target = cx.node.settings.adaptive.target_loss
            * if cx.node.overload() > 0.0 {
                BUSY_LAXNESS
            } else {
                1.0
            };
        let is_tried = |helper: &Helper| now - helper.asked_at > TRIAL;
        let is_useful = |helper: &Helper| {
            helper.service.is_some()
                && (route.candidate(helper.link)).is_none_or(|copy| cx.is_usable(copy))
                && miss(cx.node, (helper.link, None)) <= MAX_MISS
                && miss_from_all(cx, &servers, Some(helper.link)) >= target / DISMISSAL_MARGIN
        };
        let useless = (self.0.iter()).position(|helper| is_tried(helper) && !is_useful(helper));
        if let Some(index) = useless {
            let helper = self.0.remove(index);
            if helper.service.is_some() {
                send_leaving(cx, helper.link);
            }
        } else if self.0.len() < MAX_HELPERS
            && self.0.iter().all(is_tried)
            && miss_from_all(cx, &servers, None) > target
        {
            self.recruit(cx, branch);
        }
    }

    fn recruit(&mut self, cx: &mut Context<'_>, branch: &Branch) {
        let route = cx.route();
        let would_help = |link: Link| {
            route.asked != Some(link)
                && !self.contains(link)
                && !route.downstream.contains_key(&link)
                && route.traffic.recent_hops().all(|heard| heard != link)
                && miss(cx.node, (link, None)) < MAX_MISS
        };
        let able = (route.round.candidates.iter())
            .filter(|one| one.query.branch.is_some() && cx.is_usable(one) && would_help(one.link));
        let Some(link) = able.min_by_key(|one| cx.rank(one)).map(|one| one.link) else {
            return;
        };
        let reply = JoinReply {
            next_hop: Some(link.address),
            extra: true,
            branch: Some(branch.clone()),
            ..JoinReply::new(route.session)
        };
        self.0.push(Helper {
            link,
            asked_at: cx.node.now,
            service: None,
        });
        cx.node.stats.replies_sent += 1;
        cx.node.send(link.interface, reply);
    }
}
