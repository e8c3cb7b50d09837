//! Keeps parent and child agreed, and finds out soon when the link between them breaks.
//!
//! A refresh gives the parent's path and names its children. So a loop, a lost graft and a lost
//! prune all show at the next one.

use std::time::Duration;

use super::constraints::is_safe;
use super::context::{Context, Protocol, Timer};
use crate::protocol::node::Node;
use crate::protocol::{Link, Time};
use crate::wire::tree::{Micros, Status, Step, TreeRefresh};

pub fn lists_us(node: &Node, from: Link, refresh: &TreeRefresh) -> bool {
    (refresh.downstream.iter()).any(|child| node.is_me(from.interface, *child))
}

impl<P: Protocol> Context<'_, P> {
    /// What this node would now tell its children.
    pub fn refresh(&self) -> Option<TreeRefresh> {
        Some(TreeRefresh {
            tree: self.tree.id,
            position: self.position()?,
            status: if self.tree.is_attached() {
                Status::Attached
            } else {
                Status::CutOff
            },
            downstream: self
                .tree
                .downstream
                .keys()
                .map(|link| link.address)
                .collect(),
        })
    }

    /// Leaves keep quiet, but for one word to a child that was given up and may still hear.
    /// MAODV has no JOIN-NOTIFY, so a node of it says nothing while it repairs.
    fn has_listeners(&self) -> bool {
        let had_children =
            (self.tree.announced.as_ref()).is_some_and(|last| !last.downstream.is_empty());
        (!self.tree.downstream.is_empty() || had_children && self.is_set(Timer::Linger))
            && (P::IS_PER_SOURCE || self.tree.is_attached())
    }

    pub fn refresh_if_changed(&mut self) {
        if !self.has_listeners() {
            self.tree.announced = None;
        } else if self.refresh() != self.tree.announced {
            self.set_soon(Timer::Refresh, Duration::ZERO);
        }
    }

    pub fn send_refresh(&mut self) {
        self.check_children();
        let Some(refresh) = self.refresh().filter(|_| self.has_listeners()) else {
            return;
        };
        self.tree.announced = Some(refresh.clone());
        self.node.broadcast(refresh);
        // The root's next sequence number brings it sooner, unless that is lost on the way.
        self.set(
            Timer::Refresh,
            P::refresh_interval(&self.node.settings) * 5 / 4,
        );
    }

    /// Paper section 2.2, step 3: a child that is not a two-way neighbour for long is dropped.
    fn check_children(&mut self) {
        let (now, timeout) = (self.node.now, self.node.settings.neighbor_timeout());
        let mut lost = Vec::new();
        for (link, child) in &mut self.tree.downstream {
            if (self.node.neighbors.get(*link)).is_some_and(|neighbor| neighbor.is_symmetric()) {
                child.confirmed = now;
            } else if now - child.confirmed > timeout {
                lost.push(*link);
            }
        }
        lost.into_iter().for_each(|link| self.lose(link));
    }

    pub fn await_refresh(&mut self) {
        self.set(Timer::Stale, 2 * P::refresh_interval(&self.node.settings));
    }

    pub fn on_refresh(&mut self, from: Link, refresh: &TreeRefresh) {
        if !is_safe(self.node, &refresh.position) {
            self.break_off();
            return self.tell(from, Step::Prune);
        }
        P::on_refresh(self, refresh);
        self.tree.position = Some(refresh.position.clone());
        let is_cut_off = refresh.status != Status::Attached;
        if !std::mem::replace(&mut self.tree.is_cut_off, is_cut_off) && is_cut_off {
            // It may well lead over the same break.
            self.tree.route = None;
        }
        self.await_refresh();
        if !lists_us(self.node, from, refresh) {
            self.probe();
        } else if !self.tree.is_cut_off {
            self.end_search();
        }
    }

    /// Grafts again, which the parent must acknowledge.
    pub fn probe(&mut self) {
        let Some(parent) = self.tree.upstream.filter(|_| self.is_wanted()) else {
            return;
        };
        self.await_refresh();
        if !self.shared.retransmitter.is_busy(self.tree.id, parent) {
            self.graft(Micros(0));
        }
    }

    pub fn on_data(&mut self, at: Time) {
        if let Some(last) = self.tree.last_packet.filter(|&last| last < at) {
            let longest = self.branches().retransmit_time;
            self.tree.gap = (at - last).min(longest).max(self.tree.gap * 7 / 8);
        }
        self.tree.last_packet = self.tree.last_packet.max(Some(at));
        if self.tree.upstream.is_some() && !self.is_set(Timer::Silence) {
            self.set(Timer::Silence, self.patience());
        }
    }

    /// How long the parent may be silent before it is probed. The probe's tries are to end by
    /// RETRANSMIT_TIME, unless the flow is so slow that it would then take a probe for each packet.
    fn patience(&self) -> Duration {
        let (most, settings) = (self.branches().retransmit_time, &self.node.settings);
        let tries = settings.ack_timeout * u32::from(settings.reply_transmissions);
        (self.tree.gap * 3 / 2).clamp(most.saturating_sub(tries).max(most / 2), most)
    }

    /// Draft section 9.11: while data flows, the parent must be heard every RETRANSMIT_TIME.
    pub fn check_silence(&mut self) {
        let (now, patience) = (self.node.now, self.patience());
        let timeout = self.node.settings.neighbor_timeout();
        let is_in_use = self.tree.last_packet.is_some_and(|at| now - at < timeout);
        let Some(parent) = self.tree.upstream.filter(|_| is_in_use) else {
            return;
        };
        let silence =
            (self.node.neighbors.get(parent)).map_or(patience, |parent| now - parent.last_heard);
        if silence < patience {
            self.set(Timer::Silence, patience - silence);
        } else {
            self.probe();
            self.set(Timer::Silence, patience);
        }
    }
}
