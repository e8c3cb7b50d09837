//! Gives the relays of a flow their turns, so that those hidden from each other do not collide.
//!
//! Each relay tells its upstream how long its branch takes to pass a packet on. The upstream has each
//! downstream relay wait for the branches before it.

use std::cmp::Reverse;
use std::time::Duration;

use super::cheapest::USUAL_PACKET;
use crate::protocol::mesh::Context;
use crate::protocol::mesh::route::Downstream;
use crate::protocol::neighbors::broadcast_airtime;
use crate::protocol::{Link, Wait};
use crate::wire::{Branch, Service, Ticks};

/// DIFS and the mean backoff, in microseconds.
const CONTENTION: f64 = 100.0;
/// A branch that has run for this many broadcasts has moved out of its siblings' way.
const LONGEST_TURN: u32 = 2;
/// Turns overlap a little: a packet that takes long to spread meets the next flow's.
const OVERLAP: f64 = 0.7;
/// A change in a turn of no more than this is not worth a message.
const TOLERANCE: Ticks = Ticks(5);

impl Context<'_> {
    /// This node's branch, as its messages tell it.
    pub fn branch(&self) -> Option<Branch> {
        if !self.keeps_branches() {
            return None;
        }
        let unicast = self.unicast_targets();
        let sending_time =
            |frames: &[Link]| frames.iter().map(|link| self.frame_time(Some(*link))).sum();
        let own = match self.route.downstream.len() {
            0 => Duration::ZERO,
            _ if unicast.is_empty() => self.frame_time(None),
            _ => sending_time(&unicast),
        };
        let mut time = own;
        let mut served = Vec::new();
        for (link, downstream) in self.named_downstream() {
            let position = unicast.iter().position(|target| target == link);
            let arrival = position.map_or(own, |position| sending_time(&unicast[..=position]));
            let wait = (time - arrival).mul_f64(OVERLAP).into();
            served.push((
                link.address,
                Service {
                    unicast: position.is_some(),
                    wait,
                },
            ));
            if !downstream.extra {
                time += downstream.time.min(LONGEST_TURN * self.frame_time(None));
            }
        }
        Some(Branch {
            time: time.into(),
            served,
        })
    }

    /// In the order of their turns. Short branches go first, and so hold the others up least.
    fn named_downstream(&self) -> Vec<(&Link, &Downstream)> {
        let mut named: Vec<_> = self
            .route
            .downstream
            .iter()
            .filter(|(_, d)| d.explicit && !d.released)
            .collect();
        if named.len() > Branch::MAX_SERVED {
            // The latest to ask are the ones that wait to be named.
            named.sort_by_key(|(_, downstream)| Reverse(downstream.asked_at));
            named.truncate(Branch::MAX_SERVED);
        }
        named.sort_by_key(|(_, downstream)| downstream.time);
        named
    }

    /// Of a broadcast, or of a unicast frame `to` a neighbour.
    fn frame_time(&self, to: Option<Link>) -> Duration {
        let size = self.route.traffic.packet_size.unwrap_or(USUAL_PACKET);
        let airtime = match to.and_then(|link| self.node.neighbors.get(link)) {
            Some(neighbor) => neighbor.unicast_airtime(self.node, size),
            None => broadcast_airtime(self.node, size),
        };
        Duration::from_micros((airtime + CONTENTION).min(1e6) as u64)
    }

    /// Long frames outlast the turns, and the relays that they hold up would then start together.
    fn tie_break(&self) -> Duration {
        self.frame_time(None)
            .saturating_sub(Duration::from_millis(1))
    }

    /// A relay that sent a burst's first packet at once would contend with the upstream's next, and miss it.
    fn rest_of_burst(&self, service: Service) -> Duration {
        let rest = if service.unicast {
            0.0
        } else {
            (self.route.traffic.burst.round() - 1.0).clamp(0.0, 16.0)
        };
        self.frame_time(None).mul_f64(rest)
    }

    /// The wait of the packets that this node relays.
    pub fn turn(&self) -> Wait {
        let jitter = self.node.settings.data_jitter;
        match self.route.service {
            None => Wait {
                least: Duration::ZERO,
                jitter,
            },
            // A packet then comes from any neighbour at any time, and carrier sense fails too. A slow
            // flow can afford to spread its copies further.
            Some(_) if self.is_fading() => {
                let spread = self
                    .route
                    .traffic
                    .gap
                    .filter(|_| !self.is_busy())
                    .map_or(jitter, |gap| gap / 8);
                Wait {
                    least: Duration::ZERO,
                    jitter: spread.clamp(jitter, 6 * jitter),
                }
            }
            Some(service) => Wait {
                least: (Duration::from(service.wait) + self.rest_of_burst(service)).min(jitter),
                jitter: self.tie_break().clamp(jitter / 50, jitter),
            },
        }
    }

    /// On a busy channel, tells the neighbours as soon as turns have moved. Otherwise the next query does.
    pub fn review_turns(&mut self) {
        let Some(told) = self
            .route
            .told
            .as_ref()
            .filter(|_| self.is_busy() && !self.is_fading())
        else {
            return;
        };
        let Some(branch) = self.branch() else { return };
        let differ = |a: Ticks, b: Ticks| a.0.abs_diff(b.0) > TOLERANCE.0;
        let relays = |address| {
            self.route
                .downstream
                .iter()
                .any(|(link, d)| link.address == address && !d.time.is_zero())
        };
        let has_moved = |(address, new): &(_, Service)| {
            let old = told.served.iter().find(|(other, _)| other == address);
            old.is_some_and(|(_, old)| {
                old.unicast != new.unicast || relays(*address) && differ(old.wait, new.wait)
            })
        };
        if self.route.source.is_none() && differ(branch.time, told.time)
            || branch.served.iter().any(has_moved)
        {
            self.announce();
        }
    }
}
