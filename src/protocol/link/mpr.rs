//! Multipoint relays: a few neighbours that together reach every two-hop neighbour (RFC 3626 section 8.3.1).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::{Heard, Neighbors};
use crate::protocol::Link;

/// Selection takes time that grows with the cube of this. Past it, every neighbour relays.
const MAX_CANDIDATES: usize = 128;

/// Covers each two-hop neighbour `coverage` times where that can be done. `None` if there are too many.
pub fn select_relays(
    neighbors: &Neighbors,
    is_us: impl Fn(IpAddr) -> bool,
    coverage: u8,
) -> Option<BTreeSet<Link>> {
    let symmetric = neighbors
        .iter()
        .filter(|(_, neighbor)| neighbor.is_symmetric());
    let one_hop: BTreeSet<IpAddr> = symmetric.clone().map(|(link, _)| link.address).collect();
    if symmetric.clone().count() > MAX_CANDIDATES || neighbors.iter().len() > super::MAX_LISTS {
        return None;
    }

    // Two-hop neighbours are numbered, and `offers` counts the candidates that reach each.
    let mut numbers: BTreeMap<IpAddr, usize> = BTreeMap::new();
    let mut offers: Vec<u8> = Vec::new();
    let mut candidates: Vec<(Link, Vec<usize>)> = Vec::new();
    for (link, neighbor) in symmetric {
        let beyond = neighbor
            .hello
            .iter()
            .flat_map(Heard::two_way)
            .map(|(address, _)| address)
            .filter(|a| !one_hop.contains(a) && !is_us(**a));
        let reach = beyond.map(|address| {
            let number = *numbers.entry(*address).or_insert(offers.len());
            offers.resize(offers.len().max(number + 1), 0);
            offers[number] = offers[number].saturating_add(1);
            number
        });
        candidates.push((link, reach.collect()));
    }

    let mut wanted: Vec<u8> = offers.iter().map(|&offers| offers.min(coverage)).collect();
    let mut relays = BTreeSet::new();
    loop {
        // First those that some node cannot do without, then whichever reaches most of the rest.
        let merit = |(link, reach): &(Link, Vec<usize>)| {
            let needed = reach.iter().any(|&n| offers[n] <= coverage);
            (
                needed,
                reach.iter().filter(|&&n| wanted[n] > 0).count(),
                Reverse(*link),
            )
        };
        let best = (0..candidates.len()).max_by_key(|&i| merit(&candidates[i]));
        let Some(best) = best.filter(|&i| merit(&candidates[i]).1 > 0) else {
            return Some(relays);
        };
        let (link, reach) = candidates.swap_remove(best);
        reach
            .iter()
            .for_each(|&n| wanted[n] = wanted[n].saturating_sub(1));
        relays.insert(link);
    }
}
