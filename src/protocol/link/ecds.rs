//! Whether a node belongs to the essential connected dominating set (RFC 6621 appendix A).
//!
//! Every node is a member of that set or the neighbour of one, and its members are connected. So a
//! packet that they all relay reaches everyone.

use std::collections::BTreeMap;
use std::net::IpAddr;

/// A node's address as a number, which is much quicker to compare.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(u128);

impl From<IpAddr> for Name {
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        })
    }
}

/// A node's priority, and then its address. The higher rank relays.
pub type Rank = (u8, Name);

/// The far end of a neighbour's link.
#[derive(Debug, Clone, Copy)]
pub enum End {
    /// Another neighbour, by its place in the list.
    Neighbor(usize),
    TwoHops(Rank),
}

/// A node relays unless its neighbours are all connected through nodes that outrank it.
///
/// `neighbors` are their ranks, and each of `links` starts at one of them.
pub fn is_relay(own: Rank, neighbors: &[Rank], links: impl Iterator<Item = (usize, End)>) -> bool {
    let best = (0..neighbors.len()).max_by_key(|&place| neighbors[place]);
    let Some(best) = best.filter(|_| neighbors.len() >= 2) else {
        return false;
    };
    if own > neighbors[best] {
        return true;
    }
    // The neighbours come first, and then the nodes two hops away that outrank this one.
    let mut adjacent: Vec<Vec<usize>> = vec![Vec::new(); neighbors.len()];
    let mut places: BTreeMap<Name, usize> = BTreeMap::new();
    for (from, end) in links {
        let to = match end {
            End::Neighbor(place) => place,
            End::TwoHops(rank) if rank > own => *places.entry(rank.1).or_insert(adjacent.len()),
            End::TwoHops(_) => continue,
        };
        adjacent.resize_with(adjacent.len().max(to + 1), Vec::new);
        adjacent[from].push(to);
        adjacent[to].push(from);
    }
    let mut is_reached = vec![false; adjacent.len()];
    let mut to_visit = vec![best];
    is_reached[best] = true;
    while let Some(node) = to_visit.pop() {
        for &next in &adjacent[node] {
            let outranks = neighbors.get(next).is_none_or(|rank| *rank > own);
            if !std::mem::replace(&mut is_reached[next], true) && outranks {
                to_visit.push(next);
            }
        }
    }
    is_reached[..neighbors.len()].contains(&false)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The relays of a graph, with degrees for priorities.
    fn relays(nodes: u8, edges: &[(u8, u8)]) -> Vec<u8> {
        let around = |node: u8| {
            let both_ways = edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
            both_ways.filter_map(move |(a, b)| (a == node).then_some(b))
        };
        let rank = |node: u8| (around(node).count() as u8, Name(node.into()));
        let relays = |&node: &u8| {
            let near: Vec<u8> = around(node).collect();
            let end = |far: u8| match near.iter().position(|one| *one == far) {
                Some(place) => End::Neighbor(place),
                None => End::TwoHops(rank(far)),
            };
            let links = near
                .iter()
                .enumerate()
                .flat_map(|(place, one)| around(*one).map(move |far| (place, end(far))));
            is_relay(
                rank(node),
                &Vec::from_iter(near.iter().map(|one| rank(*one))),
                links,
            )
        };
        (0..nodes).filter(relays).collect()
    }

    #[test]
    fn a_line_needs_its_middle_and_a_clique_only_its_highest() {
        assert_eq!(relays(4, &[(0, 1), (1, 2), (2, 3)]), [1, 2]);
        assert_eq!(relays(3, &[(0, 1), (1, 2), (0, 2)]), [2]);
    }

    #[test]
    fn a_node_two_hops_away_stands_in_if_it_ranks_higher() {
        assert_eq!(relays(4, &[(0, 1), (1, 2), (2, 3), (3, 0)]), [2, 3]);
    }
}
