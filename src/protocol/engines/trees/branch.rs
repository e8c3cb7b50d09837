//! A node's links on a tree: grafts, prunes and breaks (draft sections 9.6 to 9.8, paper section 2.2).

use std::net::IpAddr;

use super::constraints::{Duty, below, control_delay, data_delay, is_safe};
use super::context::{Context, Protocol, Timer};
use super::retransmit::{Key, Subject};
use super::state::{Child, Route};
use crate::protocol::Link;
use crate::wire::Sequence;
use crate::wire::tree::{Constraint, Demand, Micros, Needs, Position, Step, TreeRefresh};

impl<P: Protocol> Context<'_, P> {
    /// This node's own position. Off the tree, the one that it last had.
    pub fn position(&self) -> Option<Position> {
        let position = self.tree.position.as_ref()?;
        Some(if self.tree.is_root {
            let root = self.node.identity().unwrap_or(position.root);
            Position {
                root,
                path: vec![root],
                delay: data_delay(self.node, position.needs, true),
                ..*position
            }
        } else {
            below(self.node, position)
        })
    }

    pub fn become_root(&mut self, root: IpAddr, sequence: Sequence, needs: Needs) {
        self.leave_parent();
        self.end_search();
        self.tree.is_root = true;
        self.tree.route = None;
        self.tree.position = Some(Position {
            root,
            sequence,
            hops: 0,
            delay: Micros(0),
            needs,
            path: vec![root],
        });
    }

    /// The constraint that keeps this node from relaying.
    pub fn lacks(&mut self, needs: Needs) -> Option<Constraint> {
        let offered = self.tree.route.as_ref().map(|route| route.link);
        let duty = Duty {
            is_source: self.tree.is_root,
            is_relaying: !self.tree.downstream.is_empty(),
            link: self.tree.upstream.or(offered),
        };
        self.shared.gauge.lacks(self.node, needs, duty)
    }

    pub fn is_wanted(&self) -> bool {
        P::wants(self) || !self.tree.downstream.is_empty()
    }

    /// Grafts, looks for a branch or prunes, as the node's needs now stand.
    pub fn tend_branch(&mut self) {
        let now = self.node.now;
        self.tree.route.take_if(|route| route.expires <= now);
        if !self.tree.is_placed() && self.is_wanted() && !self.is_set(Timer::Choose) {
            self.follow_route();
        }
        self.shed_children();
        if self.tree.is_root {
            return;
        }
        if !self.is_wanted() {
            self.end_search();
            if !self.is_set(Timer::Linger) {
                self.leave_parent();
            }
        } else if self.tree.upstream.is_none() {
            self.begin_search();
        } else if self.tree.asked != Some(P::demand(self)) {
            self.graft(Micros(0));
        }
    }

    fn follow_route(&mut self) {
        let route = self.tree.route.clone();
        if let Some(route) = route.filter(|route| is_safe(self.node, &route.position)) {
            self.move_to(route);
        }
    }

    /// Takes a new parent, which `tend_branch` then asks.
    pub fn move_to(&mut self, route: Route) {
        if self.tree.upstream != Some(route.link) {
            self.leave_parent();
        }
        if self.tree.downstream.remove(&route.link).is_some() && !self.is_wanted() {
            // No graft will turn the link round, so the child would wait for this node for ever.
            return self.tell(route.link, Step::Dismiss);
        }
        self.tree.is_root = false;
        self.tree.is_cut_off = false;
        self.tree.upstream = Some(route.link);
        self.tree.position = Some(route.position);
        self.cancel(Timer::Search);
        self.cancel(Timer::Choose);
        self.await_refresh();
    }

    pub fn graft(&mut self, elapsed: Micros) {
        let Some(parent) = self.tree.upstream else {
            return;
        };
        let demand = P::demand(self);
        self.tree.asked = Some(demand.clone());
        let root = self.tree.root().filter(|_| !P::IS_PER_SOURCE);
        let elapsed = self.tree.needs().time_limit.map(|_| elapsed);
        self.tell(
            parent,
            Step::Graft {
                demand,
                root,
                elapsed,
            },
        );
    }

    pub fn leave_parent(&mut self) {
        let was_asked = self.tree.asked.is_some();
        if let Some(parent) = self.forget_parent().filter(|_| was_asked) {
            self.tell(parent, Step::Prune);
        }
    }

    pub fn forget_parent(&mut self) -> Option<Link> {
        let parent = self.tree.upstream.take()?;
        self.tree.asked = None;
        self.tree.is_cut_off = false;
        (self.shared.retransmitter).forget(Key::new(self.tree.id, parent, Subject::Link));
        self.cancel(Timer::Stale);
        Some(parent)
    }

    /// The way to the root is gone, and with it the trust in any route heard before.
    pub fn break_off(&mut self) {
        self.node.stats.repairs += u64::from(self.is_wanted());
        self.forget_parent();
        self.tree.route = None;
    }

    pub fn dismiss(&mut self, chosen: impl Fn(&Demand) -> bool) {
        let gone = (self.tree.downstream).extract_if(.., |_, child| chosen(&child.demand));
        for link in gone.map(|(link, _)| link).collect::<Vec<_>>() {
            self.tell(link, Step::Dismiss);
        }
    }

    /// Lets go of the children whose constraints this node no longer meets.
    fn shed_children(&mut self) {
        let needs = self.tree.needs();
        if self.tree.downstream.is_empty() || needs == Needs::default() {
            return;
        }
        if self.lacks(needs).is_some() {
            return self.dismiss(|_| true);
        }
        let budgets = self
            .tree
            .downstream
            .values()
            .filter_map(|child| child.demand.budget);
        let Some(tightest) = budgets.min().filter(|_| self.tree.is_attached()) else {
            return;
        };
        let delay = |context: &Self| context.position().map_or(Micros(0), |ours| ours.delay);
        if delay(self) > tightest
            && let Some(route) = self.tree.route.as_mut().filter(|route| !route.is_spent)
            && below(self.node, &route.position).delay <= tightest
        {
            route.is_spent = true;
            self.follow_route();
        }
        let delay = delay(self);
        self.dismiss(|demand| demand.budget.is_some_and(|budget| budget < delay));
    }

    pub fn on_step(&mut self, from: Link, step: Step) {
        match step {
            Step::Graft {
                demand,
                root,
                elapsed,
            } => self.on_graft(from, demand, root, elapsed),
            Step::Prune => drop(self.tree.downstream.remove(&from)),
            Step::Dismiss if self.tree.upstream == Some(from) => self.break_off(),
            Step::Dismiss => {}
            step => P::on_step(self, from, step),
        }
    }

    pub fn on_graft(
        &mut self,
        from: Link,
        demand: Demand,
        root: Option<IpAddr>,
        elapsed: Option<Micros>,
    ) {
        let needs = self.tree.needs();
        let elapsed = elapsed.unwrap_or_default() + control_delay(self.node);
        self.tree.route.take_if(|route| route.link == from);
        if self.tree.upstream == Some(from) {
            // The link turns round, as when two trees merge.
            self.forget_parent();
        }
        let is_late = needs.time_limit.is_some_and(|limit| elapsed > limit);
        let is_new = !self.tree.downstream.contains_key(&from);
        if is_new && (is_late || !self.has_room() || self.lacks(needs).is_some()) {
            return self.tell(from, Step::Dismiss);
        }
        self.adopt(from, demand);
        let offered = self.tree.route.as_ref().map(|route| route.position.root);
        let is_merge = !P::IS_PER_SOURCE && root > self.tree.root() && offered >= root;
        if is_merge || !self.tree.is_attached() {
            self.follow_route();
            self.shed_children();
            if !self.tree.downstream.is_empty() && self.tree.asked.is_none() {
                self.graft(elapsed);
            }
        }
    }

    pub fn has_room(&self) -> bool {
        self.tree.downstream.len() < TreeRefresh::MAX_DOWNSTREAM
    }

    fn adopt(&mut self, link: Link, demand: Demand) {
        (self.shared.retransmitter).forget(Key::new(self.tree.id, link, Subject::Link));
        let confirmed = self.node.now;
        self.tree
            .downstream
            .insert(link, Child { demand, confirmed });
    }

    /// The neighbour has gone, or has restarted.
    pub fn lose(&mut self, link: Link) {
        self.tree.route.take_if(|route| route.link == link);
        if self.tree.upstream == Some(link) {
            self.break_off();
        }
        if self.tree.downstream.remove(&link).is_some() {
            self.set(Timer::Linger, self.branches().prune_timeout);
        }
    }

    /// The neighbour did not acknowledge any try of an activation.
    pub fn on_unanswered(&mut self, link: Link) {
        if self.tree.upstream != Some(link) {
            return;
        }
        self.node.blacklist(link);
        self.break_off();
    }
}
