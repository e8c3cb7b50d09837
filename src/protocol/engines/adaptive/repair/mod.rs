//! Repair: a packet that the air has lost is sent again by a neighbour that has it.
//!
//! The data path keeps recent packets, and reports those that come out of turn. A node `notice`s what
//! it lacks from that, and from the `inventory` of a neighbour. It `ask`s for it with a Nack, and the
//! neighbour `answer`s, or asks further if it lacks the packet too. A neighbour that keeps
//! asking is `push`ed to. All of that keeps to one `budget`.

mod answer;
mod ask;
mod budget;
mod gaps;
mod inventory;
mod ledger;
mod notice;
mod push;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::protocol::node::Node;
use crate::protocol::node::engine::Engine;
use crate::protocol::node::load::Load;
use crate::protocol::node::timers::Timers;
use crate::protocol::{BROADCAST, Flow, GroupSettings, Link, Snapshot, Time, is_routable_group};
use crate::wire::Nack;
pub use ask::takes_unicasts;
use budget::{Budget, Congestion};
use inventory::Teller;
use ledger::Ledger;

/// A silent flow is forgotten after this long. The data path has forgotten it well before, so its next
/// packet is known to be no repeat.
const IDLE: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    #[default]
    Ask,
    Push,
    Forget,
}

#[derive(Default)]
pub struct Repair {
    ledgers: BTreeMap<Flow, Ledger>,
    /// When this node's listeners last changed what they want of each group.
    joined_at: BTreeMap<IpAddr, Time>,
    /// An earlier daemon on this node may have delivered what came before this.
    started_at: Option<Time>,
    timers: Timers<(Flow, Timer)>,
    teller: Teller,
    budget: Budget,
    /// Flows whose pushes have changed.
    repushed: Vec<Flow>,
    /// Each with whether it goes in a unicast frame.
    nacks: Vec<(Link, bool, Nack)>,
}

/// From 0 to 1: how far a lost packet of any flow can count on being repaired.
pub fn readiness(node: &Node) -> f64 {
    let is_off = |group: &GroupSettings| group.repair.is_some_and(|limit| limit.0.is_none());
    let busy = node.load.contention(&Load::default(), false, node.now);
    match node.settings.groups.iter().any(is_off) {
        true => 0.0,
        false => 1.0 - Congestion::of(node, busy).0,
    }
}

impl Repair {
    /// Makes it if it is new. `None` if the table is full, or the group's packets are not repaired.
    fn ledger(&mut self, node: &Node, flow: Flow) -> Option<&mut Ledger> {
        (self.started_at).filter(|_| is_routable_group(flow.group) || flow.group == BROADCAST)?;
        let limit = node.settings.policy(flow.group).repair?;
        if !self.ledgers.contains_key(&flow) {
            if self.ledgers.len() >= 2 * node.settings.limits.flows {
                return None;
            }
            self.timers.set((flow, Timer::Forget), node.now + IDLE);
        }
        let ledger = self.ledgers.entry(flow).or_insert_with(|| Ledger {
            began_at: node.now,
            ..Ledger::default()
        });
        ledger.limit = limit;
        Some(ledger)
    }

    /// The time of the oldest packet that may be asked for, on behalf of those who want it `since`.
    fn horizon(&self, node: &Node, since: Time) -> Time {
        since.max(self.started_at.unwrap_or(node.now))
    }

    /// The same for this node's own listeners, if it has any.
    fn listeners_horizon(&self, node: &Node, flow: Flow) -> Option<Time> {
        let joined_at = self.joined_at.get(&flow.group)?;
        (node.is_member(flow)).then(|| self.horizon(node, *joined_at))
    }

    /// Follows a change to a flow's gaps.
    fn review(&mut self, node: &mut Node, flow: Flow) {
        if let Some(ledger) = self.ledgers.get_mut(&flow) {
            let excess = ledger.gaps.trim();
            ledger.close(node, &excess, false);
            match ledger.gaps.next_deadline() {
                Some(at) => self.timers.set((flow, Timer::Ask), at),
                None => self.timers.cancel((flow, Timer::Ask)),
            }
        }
    }

    fn forget_if_idle(&mut self, node: &Node, flow: Flow) {
        let Some(ledger) = self.ledgers.get(&flow) else {
            return;
        };
        let busy_until = ledger.gaps.next_deadline().map(|_| node.now);
        let end = busy_until.unwrap_or(ledger.advanced_at) + IDLE;
        if end > node.now {
            self.timers.set((flow, Timer::Forget), end);
        } else {
            self.ledgers.remove(&flow);
            self.timers.cancel_all(flow);
        }
    }

    pub fn on_membership(&mut self, node: &Node, group: IpAddr) {
        match node.members.contains_key(&group) {
            true => self.joined_at.insert(group, node.now),
            false => self.joined_at.remove(&group),
        };
    }

    pub fn on_timer(&mut self, node: &mut Node, engine: &dyn Engine) {
        while let Some((flow, timer)) = self.timers.pop_due(node.now) {
            match timer {
                Timer::Ask => self.ask(node, engine, flow),
                Timer::Push => self.review_pushes(node, flow, 0),
                Timer::Forget => self.forget_if_idle(node, flow),
            }
        }
    }

    /// Follows every event, once the other messages are ready to leave.
    pub fn settle(&mut self, node: &mut Node, engine: &dyn Engine) {
        if node.repairs_packets {
            self.started_at.get_or_insert(node.now);
            self.teller.poll(node, engine, &mut self.ledgers);
        } else if self.started_at.is_some() {
            *self = Self {
                joined_at: std::mem::take(&mut self.joined_at),
                ..Self::default()
            };
        }
    }

    /// This `part` of the channel's load gives way to the flow, so the flow's repair need not give way to it.
    pub fn set_yielding(&mut self, flow: Flow, part: f64) {
        (self.ledgers.get_mut(&flow).into_iter()).for_each(|ledger| ledger.yielding = part);
    }

    pub fn take_nacks(&mut self) -> Vec<(Link, bool, Nack)> {
        std::mem::take(&mut self.nacks)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let deadlines = [self.timers.next_deadline(), self.teller.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn describe(&self, snapshot: &mut Snapshot) {
        let counts = self.ledgers.iter();
        (snapshot.repairs).extend(counts.map(|(flow, ledger)| (*flow, ledger.counts.clone())));
    }
}
