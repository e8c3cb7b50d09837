//! Finds the nodes that a frame may reach, at a cost set by the density and not by the node count.
//!
//! Nodes are sorted into cells somewhat wider than the reach. The sorting, and each node's list of
//! those near it, hold until two nodes could have closed that slack.

use super::{Motion, Point, distance_squared};
use crate::sim::{Nanos, NodeId};

/// As a share of the reach.
const SLACK: f64 = 0.2;

type Cell = (i32, i32);

#[derive(Default)]
struct Placed {
    cell: Cell,
    node: NodeId,
    position: Point,
}

pub struct Grid {
    reach: f64,
    expires: Nanos,
    positions: Vec<Point>,
    cells: Vec<Placed>,
    near: Vec<Vec<u32>>,
    is_listed: Vec<bool>,
}

impl Grid {
    pub fn new(nodes: usize, reach: f64) -> Self {
        Self {
            reach,
            expires: 0,
            positions: vec![[0.0; 2]; nodes],
            cells: (0..nodes)
                .map(|node| Placed {
                    node,
                    ..Placed::default()
                })
                .collect(),
            near: vec![Vec::new(); nodes],
            is_listed: vec![false; nodes],
        }
    }

    /// Every other node within the reach, and a few beyond it.
    pub fn near(&mut self, node: NodeId, motion: &mut Motion<'_>, now: Nanos) -> &[u32] {
        if now >= self.expires {
            self.sort(motion, now);
        }
        if !std::mem::replace(&mut self.is_listed[node], true) {
            self.list(node);
        }
        &self.near[node]
    }

    fn width(&self) -> f64 {
        self.reach * (1.0 + SLACK)
    }

    fn sort(&mut self, motion: &mut Motion<'_>, now: Nanos) {
        let width = self.width();
        for placed in &mut self.cells {
            placed.position = motion.position(placed.node, now);
            placed.cell = cell_of(placed.position, width);
            self.positions[placed.node] = placed.position;
        }
        self.cells.sort_by_key(|placed| (placed.cell, placed.node));
        self.is_listed.fill(false);
        self.expires = motion.stays_within(self.reach * SLACK / 2.0, now);
    }

    fn list(&mut self, node: NodeId) {
        let (here, width) = (self.positions[node], self.width());
        let (x, y) = cell_of(here, width);
        self.near[node].clear();
        for column in x - 1..=x + 1 {
            let first = self.cells.partition_point(|c| c.cell < (column, y - 1));
            let others = (self.cells[first..].iter())
                .take_while(|c| c.cell <= (column, y + 1))
                .filter(|c| c.node != node && distance_squared(here, c.position) <= width * width);
            self.near[node].extend(others.map(|c| c.node as u32));
        }
    }
}

fn cell_of([x, y]: Point, width: f64) -> Cell {
    ((x / width).floor() as i32, (y / width).floor() as i32)
}

#[cfg(test)]
mod tests {
    use super::super::{Layout, Waypoints};
    use super::*;
    use crate::sim::MILLISECOND;
    use crate::sim::scenario::Span;

    #[test]
    fn no_moving_node_in_reach_is_missed() {
        let waypoints = Waypoints {
            area: [1000.0; 2],
            speed: Span {
                min: 30.0,
                max: 40.0,
            },
            pause: Span { min: 0.0, max: 1.0 },
        };
        let layout = Layout::Random(60, waypoints);
        let (mut motion, mut grid) = (Motion::new(&layout, 1), Grid::new(60, 150.0));
        let (mut in_reach, mut listed) = (0, 0);
        for step in 0..5000 {
            let (now, node) = (step as Nanos * 13 * MILLISECOND, step % 60);
            let near = grid.near(node, &mut motion, now);
            let here = motion.position(node, now);
            for other in (0..60).filter(|&other| other != node) {
                if distance_squared(here, motion.position(other, now)).sqrt() <= 150.0 {
                    assert!(
                        near.contains(&(other as u32)),
                        "{node} misses {other} at {now}"
                    );
                    in_reach += 1;
                }
            }
            listed += near.len();
        }
        assert!(in_reach > 5000 && listed < 2 * in_reach);
    }
}
