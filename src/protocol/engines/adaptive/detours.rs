//! Detours: for a moment, the nodes round a break carry a flow on the backbone, for every neighbour.
//!
//! On a tree, a node asks for one when its flow is silent and its upstream does not answer. On the
//! backbone, a listener asks when a fast flow falls silent, because the others may be counting on a
//! link to it that is gone, or have moved to a tree whose queries it missed. A source also ends its
//! tree with one.

use std::time::Duration;

use super::flow::{Stage, Tree};
use super::{Adaptive, Timer};
use crate::protocol::node::Node;
use crate::protocol::{Flow, Link, Time};
use crate::wire::{Detour, Sequence, Session};

/// Long enough for local repair to mend a tree, or for a Hello to tell of the lost link.
const DURATION: Duration = Duration::from_millis(400);
/// How far a detour reaches, in hops. It takes three to get round a square of a grid.
const HOPS: u8 = 3;
/// The longest detour that a message may ask for.
const LONGEST: Duration = Duration::from_secs(2);
/// Only a flow with gaps up to this gets several packets through a detour.
const FAST_GAP: Duration = Duration::from_millis(125);
/// A flow must have sent this many packets before its silence says anything.
const LEAST_PACKETS: u64 = 5;
/// From the second pause in a row that was taken for a break, each doubles the silence that the next
/// must last, this many times at most.
const MAX_DOUBLINGS: u32 = 4;
/// The least time from the last Hello to one that tells of a lost link.
const HELLO_SPACING: Duration = Duration::from_millis(100);

/// What a listener on the backbone knows of a flow's silences.
#[derive(Default)]
pub struct Watch {
    /// The neighbours whose copies stopped, and when that was noticed.
    suspects: Vec<Link>,
    since: Time,
    /// Silences in a row that were only pauses of the source.
    false_alarms: u32,
}

impl Adaptive {
    /// Packets have been counted.
    pub(super) fn watch_silence(&mut self, node: &Node, flow: Flow) {
        if let Some(state) = self.flows.get(&flow)
            && node.is_member(flow)
            && state.traffic.packets >= LEAST_PACKETS
            && let Some(at) = state.traffic.silent_at(node)
        {
            let (last, doublings) = (
                state.traffic.last_packet,
                state.watch.false_alarms.saturating_sub(1),
            );
            (self.timers).set(
                (flow, Timer::Silence),
                last + (at - last) * (1 << doublings),
            );
        }
    }

    pub(super) fn on_silence(&mut self, node: &mut Node, flow: Flow) {
        let Some(state) = self.flows.get_mut(&flow) else {
            return;
        };
        if state.stage(node, Tree::of(&self.mesh, flow).as_ref()) == Stage::Tree {
            return;
        }
        let suspects: Vec<Link> = state.traffic.recent_hops().collect();
        // A lossy link is not relied on alone, and its silence may be chance.
        if !suspects.iter().any(|link| node.is_sound(*link)) {
            return;
        }
        let has_readings = |link: &Link| {
            (node.neighbors.get(*link)).is_some_and(|one| one.signal.mean().is_some())
        };
        if state.traffic.gap.is_some_and(|gap| gap <= FAST_GAP) {
            (state.watch.suspects, state.watch.since) = (suspects.clone(), node.now);
            self.timers
                .set((flow, Timer::Verdict), node.now + DURATION / 2);
            self.ask_for_detour(node, flow, &suspects);
        } else if !suspects.iter().any(has_readings) {
            // With no signal to warn of it, this is the first sign of a lost link.
            let since = state.traffic.last_packet + node.sample_interval;
            self.distrust(node, &suspects, since);
        }
    }

    /// If the detour has brought packets, the suspects that have not been heard since are out of reach.
    pub(super) fn judge_suspects(&mut self, node: &mut Node, flow: Flow) {
        let Some(state) = self.flows.get_mut(&flow) else {
            return;
        };
        let (suspects, since) = (std::mem::take(&mut state.watch.suspects), state.watch.since);
        if state.traffic.last_packet > since {
            state.watch.false_alarms = 0;
            self.distrust(node, &suspects, since);
        } else {
            state.watch.false_alarms = (state.watch.false_alarms + 1).min(MAX_DOUBLINGS + 1);
        }
    }

    /// Tells the neighbours, with a Hello, not to count on those of `links` that are unheard `since`.
    fn distrust(&mut self, node: &mut Node, links: &[Link], since: Time) {
        for link in links {
            if let Some(neighbor) = node.neighbors.get_mut(*link)
                && neighbor.last_heard <= since
                && !neighbor.is_suspect()
            {
                neighbor.suspected_at = Some(since);
                node.hasten_hello(HELLO_SPACING);
                self.planner.plan_now();
            }
        }
    }

    /// The flow's tree has an upstream that does not answer, or none.
    pub(super) fn on_tree_broken(&mut self, node: &mut Node, flow: Flow, upstream: Option<Link>) {
        let Some(traffic) = self.flows.get(&flow).map(|state| &state.traffic) else {
            return;
        };
        let has_just_stopped = traffic.gap.is_some_and(|gap| gap <= FAST_GAP)
            && (traffic.silent_at(node)).is_some_and(|at| (at..at + DURATION).contains(&node.now));
        // Where frames are lost anyway, the link is most likely still there, and a detour would only add load.
        let is_lossy = node.busyness_besides(&traffic.load) > 1.0
            || upstream.is_some_and(|link| node.estimate(link).is_some() && !node.is_sound(link));
        if has_just_stopped && !is_lossy {
            self.ask_for_detour(node, flow, upstream.as_slice());
        }
    }

    /// A flow that is too heavy for the backbone gets none: its broadcasts would crowd out both the
    /// repair and the rest of the tree.
    fn ask_for_detour(&mut self, node: &mut Node, flow: Flow, suspects: &[Link]) {
        if Tree::of(&self.mesh, flow).is_some_and(|tree| tree.is_heavy) {
            return;
        }
        node.stats.detours += 1;
        if let Some(detour) = message(node, flow) {
            let suspects = suspects.iter().map(|link| link.address).collect();
            node.broadcast_soon(Detour {
                lacks_route: Tree::of(&self.mesh, flow).is_none(),
                suspects,
                ..detour
            });
        }
        self.start_detour(node, flow, DURATION);
    }

    pub(super) fn announce_end(&mut self, node: &mut Node, flow: Flow) {
        if let Some(detour) = message(node, flow) {
            node.broadcast_soon(Detour {
                hop_limit: node.settings.hop_limit,
                ends_tree: true,
                ..detour
            });
        }
        self.start_detour(node, flow, DURATION);
    }

    fn start_detour(&mut self, node: &Node, flow: Flow, duration: Duration) {
        if let Some(state) = self.flows.get_mut(&flow) {
            state.detour_until = state.detour_until.max(node.now + duration);
            self.planner.be_wary_until(state.detour_until);
            self.touched.push(flow);
        }
    }

    /// A node passes on only what is news to it, so many that ask together cost one flood.
    pub(super) fn on_detour(&mut self, node: &mut Node, from: Link, detour: Detour) {
        let (flow, duration) = (Flow::of(&detour.session), detour.duration.min(LONGEST));
        let originator = Tree::of(&self.mesh, flow).map(|tree| tree.session.originator);
        let has_route = originator.is_some();
        if detour.lacks_route {
            self.mesh.introduce(node, flow, from);
        }
        if !detour.ends_tree && Tree::of(&self.mesh, flow).is_some_and(|tree| tree.is_heavy) {
            return;
        }
        let Some(state) = self.state_of(node, flow) else {
            return;
        };
        let is_news = if detour.ends_tree {
            // The flow may have a new gateway already, and with it a new tree.
            originator == Some(detour.session.originator)
                && !state.has_own_tree
                && std::mem::replace(&mut state.ending, originator) != originator
        } else {
            state.detour_until < node.now + duration / 2
        };
        if !detour.ends_tree {
            (self.planner).doubt(from, &detour.suspects, node.now + duration);
        }
        if !is_news {
            return;
        }
        self.note_break(node, flow, false);
        self.start_detour(node, flow, duration);
        if detour.hop_limit > 1 {
            node.broadcast_soon(Detour {
                hop_limit: detour.hop_limit - 1,
                lacks_route: detour.lacks_route && !has_route,
                suspects: Vec::new(),
                ..detour
            });
        }
    }
}

fn message(node: &Node, flow: Flow) -> Option<Detour> {
    Some(Detour {
        session: Session {
            originator: node.identity()?,
            source: flow.source,
            group: flow.group,
            sequence: Sequence::default(),
        },
        hop_limit: HOPS,
        duration: DURATION,
        ends_tree: false,
        lacks_route: false,
        suspects: Vec::new(),
    })
}
