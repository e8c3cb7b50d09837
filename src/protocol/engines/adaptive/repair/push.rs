//! Pushes a stream to a neighbour that keeps asking for its packets: sends it each of them in a unicast
//! frame, which the radio retries at once. Over a weak link, a gap shows too late for a call.

use std::time::Duration;

use super::answer::airtime;
use super::ask::takes_unicasts;
use super::{Repair, Timer};
use crate::protocol::node::Node;
use crate::protocol::{Flow, Forwarding, Link, Time};

/// A flow with shorter gaps than this is a stream. A slower one's packets can wait for a Nack.
const STREAM_GAP: Duration = Duration::from_millis(300);
/// A neighbour keeps asking if it was sent more than so many packets again within about this time.
const KEEPS_ASKING: f64 = 1.5;
const MEMORY: Duration = Duration::from_secs(1);
/// Over a link that delivers more, Nacks cost less than pushing does.
const WEAK_LINK: f64 = 0.75;
/// A push ends after this long, and begins again only if the neighbour's losses do.
const LEASE: Duration = Duration::from_secs(4);

/// One neighbour that has lately been sent packets of a flow again.
#[derive(Debug)]
pub struct Client {
    link: Link,
    /// A decaying count of those packets, as of `served_at`.
    served: f64,
    served_at: Time,
    pushed_until: Option<Time>,
}

impl Repair {
    /// So many packets have been sent again to a neighbour.
    pub(super) fn consider_push(&mut self, node: &Node, flow: Flow, to: Link, packets: u64) {
        let (Some(ledger), Some(link)) = (self.ledgers.get_mut(&flow), node.estimate(to)) else {
            return;
        };
        let congestion = ledger.congestion(node);
        let (clients, now) = (&mut ledger.clients, node.now);
        clients.retain(|one| one.pushed_until.is_some() || now - one.served_at < 2 * MEMORY);
        if clients.len() < Forwarding::MAX_UNICAST && clients.iter().all(|one| one.link != to) {
            clients.push(Client {
                link: to,
                served: 0.0,
                served_at: now,
                pushed_until: None,
            });
        }
        let Some(client) = clients.iter_mut().find(|one| one.link == to) else {
            return;
        };
        client.served = client.served * (-(now - client.served_at).div_duration_f64(MEMORY)).exp()
            + packets as f64;
        client.served_at = now;
        let is_stream = ledger.traffic.gap.is_some_and(|gap| gap < STREAM_GAP);
        if is_stream
            && client.served > KEEPS_ASKING
            && takes_unicasts(node, link)
            && congestion.0 == 0.0
            && link.outward_so_far() < WEAK_LINK
            && client.pushed_until.is_none()
        {
            let until = now + LEASE;
            client.pushed_until = Some(until);
            self.timers.set_by((flow, Timer::Push), until);
            self.repushed.push(flow);
        }
    }

    /// Charges the budget for so many new packets, and ends the pushes whose time or budget is spent.
    pub(super) fn review_pushes(&mut self, node: &Node, flow: Flow, packets: u64) {
        let Some(ledger) = self.ledgers.get_mut(&flow) else {
            return;
        };
        let size = ledger.traffic.packet_size.unwrap_or(0);
        let congestion = ledger.congestion(node);
        for client in &mut ledger.clients {
            let Some(until) = client.pushed_until else {
                continue;
            };
            let link = node
                .estimate(client.link)
                .filter(|link| takes_unicasts(node, *link));
            if let Some(link) = link {
                self.budget
                    .charge(node, congestion, packets as f64 * airtime(node, link, size));
            }
            if link.is_some() && until > node.now && self.budget.may_ask(node.now) {
                self.timers.set_by((flow, Timer::Push), until);
            } else {
                client.pushed_until = None;
                self.repushed.push(flow);
            }
        }
    }

    /// A flow whose pushes have changed, with the neighbours that now get them.
    pub fn take_pushes(&mut self) -> Option<(Flow, Vec<Link>)> {
        let flow = self.repushed.pop()?;
        let clients = self
            .ledgers
            .get(&flow)
            .into_iter()
            .flat_map(|ledger| &ledger.clients);
        let pushed = clients.filter(|one| one.pushed_until.is_some());
        Some((flow, pushed.map(|one| one.link).collect()))
    }
}
