//! The node where a flow enters the mesh: builds the flow's tree, and ends it.

use std::time::Duration;

use super::flow::{FlowState, Stage, Tree};
use super::tree::Branches;
use super::{Adaptive, promotion};
use crate::protocol::node::Node;
use crate::protocol::node::engine::Engine;
use crate::protocol::{BROADCAST, Flow, Reason};
use crate::wire::Session;

/// A flow that takes this part of `backbone-share` would crowd the other flows on the backbone, so it
/// gets a tree however little that saves.
const CROWDING: f64 = 0.15;
/// One that takes this part is heavy. Its copies on the backbone would fill half the channel, and collide.
const HEAVY: f64 = 0.4;
/// One that takes this part would be over its budget there, so it keeps even a tree that breaks.
const NEAR_BUDGET: f64 = 0.6;

/// A new flow's rate is taken over at least this long, so that one burst does not count for too much.
const LEAST_AGE: Duration = Duration::from_millis(200);

/// A break in a tree is noticed only after a few packets are missed. While signals move by more dB a
/// second than this, a flow with longer gaps than the second would lose too many.
const MOVING_DRIFT: f64 = 0.1;
const SLOW_GAP: Duration = Duration::from_millis(750);

impl FlowState {
    fn is_slow(&self) -> bool {
        (self.traffic.gap).is_none_or(|gap| gap > SLOW_GAP)
    }

    fn is_too_slow(&self, node: &Node) -> bool {
        self.is_slow()
            && node
                .neighbors
                .radio
                .drift
                .is_some_and(|drift| drift > MOVING_DRIFT)
    }

    fn takes_more_than(&self, node: &Node, part: f64) -> bool {
        self.traffic.load.share(node.now) > part * node.settings.adaptive.backbone_share
    }

    fn outgrows_backbone(&self, node: &Node) -> bool {
        let age = (node.now - self.began_at.unwrap_or(node.now)).max(LEAST_AGE);
        self.traffic.load.share_at_age(node.now, age)
            > HEAVY * node.settings.adaptive.backbone_share
    }

    fn wants_tree(&self, node: &Node) -> bool {
        self.is_capped
            || self.is_crowding
            || self.account.affords_tree(node) && !self.is_too_slow(node)
    }

    fn should_end_tree(&self, node: &Node) -> bool {
        self.account.is_in_trouble(node) && !self.takes_more_than(node, NEAR_BUDGET)
            || (self.account.is_empty() || self.is_too_slow(node))
                && !self.is_crowding
                && !self.takes_more_than(node, NEAR_BUDGET)
    }

    /// At the source of a flow that has no tree.
    pub fn why_no_tree(&self, node: &Node) -> Reason {
        if !self.wants_tree(node) {
            Reason::Light
        } else if self.account.is_wary(node.now) {
            Reason::TreeKeptBreaking
        } else if node.control.has_plenty(node.now) {
            Reason::TreeForming
        } else {
            Reason::ControlBudget
        }
    }
}

impl Adaptive {
    /// So many `new` packets of a flow have entered the mesh here.
    pub(super) fn weigh_tree(&mut self, node: &mut Node, flow: Flow, new: u64) {
        let is_wanted = self.planner.listeners.is_carried(flow, node.now);
        let share = self.planner.audience.listening_share(flow);
        let Some(state) = self.flows.get_mut(&flow) else {
            return;
        };
        let size = state.traffic.packet_size.unwrap_or(0);
        let saving = |delivery| promotion::saving(node, size, share, delivery);
        let delivery = node.but_for_load(node.usual_delivery());
        state.account.settle(node, new as f64 * saving(delivery));
        state.is_crowding = state.takes_more_than(node, CROWDING) && saving(1.0) > 0.0
            || node.is_strained() && !state.is_slow();
        let (tree, is_heavy) = (Tree::of(&self.mesh, flow), state.outgrows_backbone(node));
        // While its packets are held, the other nodes count on a heavy flow staying off the backbone.
        if let Some(tree) = &tree
            && tree.is_heavy != is_heavy
            && tree.is_released.is_some()
            && (is_heavy || state.stage(node, Some(tree)) != Stage::TreeForming)
        {
            (self.mesh).with_delivery(node, flow, |one: &mut Branches, cx| {
                one.set_heavy(cx, is_heavy)
            });
        }
        match tree.map(|tree| tree.is_released) {
            None if is_wanted && state.wants_tree(node) => self.build_tree(node, flow),
            Some(Some(true)) if !is_wanted || state.should_end_tree(node) => {
                self.end_tree(node, flow)
            }
            _ => {}
        }
    }

    /// A flow has gone over its budget, and its packets are held. They wait for a tree if one can be
    /// built. If not, they go on, and from then on what is over the budget is dropped.
    pub(super) fn on_over_budget(&mut self, node: &mut Node, flow: Flow) {
        let Some(state) = self.state_of(node, flow) else {
            return;
        };
        state.held_from.get_or_insert(state.traffic.packets);
        let needs_tree = !state.has_own_tree;
        if needs_tree {
            (state.is_capped, state.held_at) = (true, node.now);
        }
        self.touched.push(flow);
        if needs_tree && flow.group != BROADCAST {
            self.build_tree(node, flow);
        }
    }

    fn build_tree(&mut self, node: &mut Node, flow: Flow) {
        if let Some(state) = self.flows.get_mut(&flow)
            && (node.now >= state.account.rests_until
                || state.is_capped && state.ending != node.identity())
            && node.control.has_plenty(node.now)
        {
            state.account.on_tree_built(node);
            self.mesh.on_flow_started(node, flow);
            state.is_capped &= Tree::of(&self.mesh, flow).is_none();
        }
    }

    pub(super) fn note_break(&mut self, node: &Node, flow: Flow, is_cut_off: bool) {
        if let Some(state) = self.flows.get_mut(&flow).filter(|state| state.has_own_tree) {
            state.account.charge_break(node, is_cut_off);
        }
    }

    /// A source that has fallen silent drops its route. The other nodes must drop theirs too,
    /// because its next packets will start on the backbone.
    pub(super) fn follow_own_tree(&mut self, node: &mut Node, flow: Flow) {
        let tree = Tree::of(&self.mesh, flow);
        let Some(state) = self.flows.get_mut(&flow) else {
            return;
        };
        let has_one = tree.as_ref().is_some_and(|tree| tree.is_released.is_some());
        let had_one = std::mem::replace(&mut state.has_own_tree, has_one);
        if has_one && !had_one {
            state.ending = None;
        } else if had_one && tree.is_none() && self.planner.is_carrying() {
            self.end_tree(node, flow);
        }
    }

    /// A message about a tree of this node's own that it does not know is left from before a restart.
    pub(super) fn end_if_orphaned(&mut self, node: &mut Node, session: &Session) -> bool {
        let flow = Flow::of(session);
        let is_orphaned = self.planner.is_carrying()
            && node.identity() == Some(session.originator)
            && Tree::of(&self.mesh, flow).is_none();
        if is_orphaned {
            self.end_tree(node, flow);
        }
        is_orphaned
    }

    /// Moves the flow back to the backbone, and has every node forget its route.
    fn end_tree(&mut self, node: &mut Node, flow: Flow) {
        if let Some(state) = self
            .state_of(node, flow)
            .filter(|state| state.ending.is_none())
        {
            state.ending = node.identity();
            state.account.on_tree_ended(node);
            self.mesh.forget(node, flow);
            self.announce_end(node, flow);
        }
    }
}
