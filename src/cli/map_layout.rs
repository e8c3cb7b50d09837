//! Places a map's nodes in the plane: by their positions where those are known, and the others so
//! that distances match numbers of hops (Gansner, Koren and North, "Graph Drawing by Stress Majorization").

use std::collections::VecDeque;

use crate::config::Position;

const METERS_PER_DEGREE: f64 = 111_195.0;
/// Rounds of improvement, as long as they take no more than so many steps in all.
const ROUNDS: usize = 300;
const MOST_STEPS: usize = 50_000_000;
/// Successive turns by this many radians never point the same way, so no two nodes start at one place.
const GOLDEN_ANGLE: f64 = 2.399_963;
/// In hops.
const NUDGE: f64 = 0.3;
/// Nodes that all stand within this many metres give no scale.
const LEAST_HOP: f64 = 0.01;

/// East and south.
pub type Point = [f64; 2];

pub struct Layout {
    /// In units of about one hop.
    pub points: Vec<Point>,
    /// Known if at least two nodes have different positions.
    pub meters_per_unit: Option<f64>,
}

pub fn lay_out(positions: &[Option<Position>], links: &[[usize; 2]]) -> Layout {
    let hops = hops(positions.len(), links);
    let fixed = in_meters(positions);
    let meters_per_unit = hop_length(&fixed, &hops);
    let in_units =
        |point: Option<Point>| Some(point?.map(|meters| meters / meters_per_unit.unwrap_or(1.0)));
    let fixed = Vec::from_iter(
        fixed
            .into_iter()
            .map(|point| meters_per_unit.and(in_units(point))),
    );
    let mut points = first_guess(&fixed, &hops);
    for _ in 0..ROUNDS.min(MOST_STEPS / points.len().pow(2).max(1)) {
        for node in (0..points.len()).filter(|&node| fixed[node].is_none()) {
            points[node] = best_place(node, &points, &hops[node]);
        }
    }
    Layout {
        points,
        meters_per_unit,
    }
}

pub fn distance([x, y]: Point, [other_x, other_y]: Point) -> f64 {
    (x - other_x).hypot(y - other_y)
}

/// Between every two nodes. Those with no path count as a little further apart than any others.
fn hops(nodes: usize, links: &[[usize; 2]]) -> Vec<Vec<f64>> {
    let mut neighbors = vec![Vec::new(); nodes];
    for &[a, b] in links {
        neighbors[a].push(b);
        neighbors[b].push(a);
    }
    let from = |start: usize| {
        let (mut hops, mut queue) = (vec![None; nodes], VecDeque::from([(start, 0.0)]));
        hops[start] = Some(0.0);
        while let Some((node, count)) = queue.pop_front() {
            for &other in &neighbors[node] {
                if hops[other].is_none() {
                    hops[other] = Some(count + 1.0);
                    queue.push_back((other, count + 1.0));
                }
            }
        }
        let beyond = hops.iter().flatten().copied().fold(0.0, f64::max) + 2.0;
        Vec::from_iter(hops.into_iter().map(|count| count.unwrap_or(beyond)))
    };
    (0..nodes).map(from).collect()
}

/// From the first known position, on a plane that touches the earth there.
fn in_meters(positions: &[Option<Position>]) -> Vec<Option<Point>> {
    let origin = positions.iter().flatten().next();
    let project = |(at, origin): (Position, &Position)| {
        let east = (at.longitude - origin.longitude + 180.0).rem_euclid(360.0) - 180.0;
        let degrees = [
            east * origin.latitude.to_radians().cos(),
            origin.latitude - at.latitude,
        ];
        degrees.map(|angle| angle * METERS_PER_DEGREE)
    };
    positions
        .iter()
        .map(|at| at.zip(origin).map(project))
        .collect()
}

fn hop_length(fixed: &[Option<Point>], hops: &[Vec<f64>]) -> Option<f64> {
    let known = || {
        (0..)
            .zip(fixed)
            .filter_map(|(node, point)| Some((node, (*point)?)))
    };
    let pairs = known().flat_map(|(a, here)| {
        known().map(move |(b, there): (usize, _)| (distance(here, there), a, b))
    });
    let (meters, count) = pairs.fold(
        (0.0, 0.0),
        |(meters, count), (length, a, b): (_, usize, _)| (meters + length, count + hops[a][b]),
    );
    Some(meters / count).filter(|&length| length >= LEAST_HOP)
}

/// Beside the nearest node that has a position. With none, by the distances from four outer nodes.
fn first_guess(fixed: &[Option<Point>], hops: &[Vec<f64>]) -> Vec<Point> {
    let nodes = 0..fixed.len();
    let farthest = |far: &dyn Fn(usize) -> f64| {
        nodes
            .clone()
            .max_by(|&a, &b| far(a).total_cmp(&far(b)))
            .unwrap_or(0)
    };
    let east = farthest(&|node| hops[0][node]);
    let west = farthest(&|node| hops[east][node]);
    let north = farthest(&|node| {
        hops[east][node].min(hops[west][node]) + hops[0][node] / fixed.len() as f64
    });
    let south = farthest(&|node| hops[north][node]);
    let guess = |node: usize| {
        let anchors = nodes.clone().filter(|&other| fixed[other].is_some());
        let anchor = anchors.min_by(|&a, &b| hops[node][a].total_cmp(&hops[node][b]));
        let [x, y] = anchor.and_then(|anchor| fixed[anchor]).unwrap_or_else(|| {
            [(west, east), (north, south)]
                .map(|(from, to)| (hops[from][node] - hops[to][node]) / 2.0)
        });
        let (sine, cosine) = (node as f64 * GOLDEN_ANGLE).sin_cos();
        fixed[node].unwrap_or([x + NUDGE * cosine, y + NUDGE * sine])
    };
    nodes.clone().map(guess).collect()
}

/// The mean of the places where each other node would have this one. Near nodes count for most.
fn best_place(node: usize, points: &[Point], hops: &[f64]) -> Point {
    let (mut sum, mut weights) = ([0.0; 2], 0.0);
    for other in (0..points.len()).filter(|&other| other != node) {
        let weight = hops[other].powi(-2);
        let stretch = hops[other] / distance(points[node], points[other]).max(f64::EPSILON);
        for axis in 0..2 {
            let from = points[other][axis];
            sum[axis] += weight * (from + stretch * (points[node][axis] - from));
        }
        weights += weight;
    }
    if weights > 0.0 {
        sum.map(|part| part / weights)
    } else {
        points[node]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grid_without_positions_unfolds() {
        let across = (0..25)
            .filter(|node| node % 5 < 4)
            .map(|node| [node, node + 1]);
        let links = Vec::from_iter(across.chain((0..20).map(|node| [node, node + 5])));
        let Layout {
            points,
            meters_per_unit,
        } = lay_out(&[None; 25], &links);
        assert_eq!(meters_per_unit, None);
        for (a, b) in (0..25).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let is_near = distance(points[a], points[b]) < 1.5;
            assert_eq!(
                is_near,
                links.contains(&[b, a]),
                "{a} and {b} in {points:?}"
            );
        }
    }

    #[test]
    fn a_node_without_a_position_goes_between_its_neighbors_across_the_date_line() {
        let at = |longitude| {
            Some(Position {
                latitude: 0.0,
                longitude,
            })
        };
        let layout = lay_out(&[at(179.999), None, at(-179.999)], &[[0, 1], [1, 2]]);
        assert_eq!(layout.meters_per_unit.map(f64::round), Some(111.0));
        assert!(
            distance(layout.points[1], [1.0, 0.0]) < 0.1,
            "{:?}",
            layout.points
        );
    }
}
