//! Route optimisation (paper section 2.3): an only child moves to a branch that it overhears, so
//! that its parent need relay no longer.

use super::{Emcr, flow_of, lifetime};
use crate::protocol::engines::trees::Trees;
use crate::protocol::engines::trees::constraints::is_safe;
use crate::protocol::engines::trees::context::{Context, Protocol, Timer};
use crate::protocol::node::Node;

use crate::protocol::engines::trees::state::Route;
use crate::protocol::{Link, Time};
use crate::wire::tree::{Status, TreeRefresh};

/// A working branch is not given up for a link that loses more than this.
const MAX_LOSS: f64 = 0.2;

impl Trees<Emcr> {
    pub(super) fn overhear(&mut self, node: &mut Node, from: Link, refresh: &TreeRefresh) {
        let id = refresh.tree;
        let is_open = refresh.status == Status::Attached
            && (1..TreeRefresh::MAX_DOWNSTREAM).contains(&refresh.downstream.len())
            && is_safe(node, &refresh.position)
            && self.shared.floods.is_usable(node, from);
        if is_open && (!node.is_member(flow_of(id)) || self.ensure(node, id)) {
            self.with(node, id, |context| context.on_branch_heard(from, refresh));
        }
    }
}

impl Context<'_, Emcr> {
    fn on_branch_heard(&mut self, from: Link, refresh: &TreeRefresh) {
        if self.tree.expires == Time::default() {
            self.keep_for(lifetime(&self.node.settings));
        }
        let budget = Emcr::demand(self).budget;
        if self.tree.is_root || budget.is_some_and(|budget| refresh.position.delay > budget) {
            return;
        }
        let route = Route::new(from, refresh.position.clone(), self.tree.expires);
        if self.tree.upstream.is_none() {
            // It is the shortest way to the tree, but a graft may be counting on a known way's lower delay.
            let is_quicker = |known: &Route| known.position.delay < route.position.delay;
            if !self.tree.route.as_ref().is_some_and(is_quicker) {
                self.tree.route = Some(route);
            }
        } else if self.may_move_to(&route) && !self.is_set(Timer::Optimize) {
            // Two only children that moved at once would only swap parents.
            let wait = self
                .node
                .jitter(self.node.settings.emcr.tree_refresh_interval / 4);
            self.tree.own.better = Some(route);
            self.set(Timer::Optimize, wait);
        }
    }

    fn may_move_to(&self, route: &Route) -> bool {
        let is_good = (self.node.estimate(route.link))
            .is_some_and(|link| link.neighbor.is_symmetric() && link.loss() <= Some(MAX_LOSS));
        self.node.settings.emcr.optimize
            && self.tree.own.is_only_child
            && self.tree.is_attached()
            && self.tree.hops() >= route.position.hops.max(2)
            && !self.tree.downstream.contains_key(&route.link)
            && is_good
    }

    /// JOIN-OPT to the new parent, and LEAVE-OPT to the old.
    pub(super) fn optimize(&mut self) {
        if let Some(route) = self
            .tree
            .own
            .better
            .take()
            .filter(|route| self.may_move_to(route))
        {
            self.tree.own.is_only_child = false;
            self.move_to(route);
        }
    }
}
