//! Topologies that have a name.

use std::path::Path;
use std::str::FromStr;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{MAX_NODES, Topology};
use crate::{Error, Result};

/// How many others a node of a random mesh would hear if the field had no edges.
const DENSITY: f64 = 7.0;

impl Topology {
    /// 0 - 1 - 2 and so on.
    pub fn line(nodes: usize) -> Topology {
        Topology::grid(nodes, 1)
    }

    /// 0 reaches 3 through either 1 or 2, which do not hear each other.
    pub fn diamond() -> Topology {
        Topology::grid(2, 2)
    }

    /// Numbered row by row. A node hears those beside, above and below it.
    pub fn grid(columns: usize, rows: usize) -> Topology {
        let nodes = columns * rows;
        let across = (1..nodes).filter(|n| n % columns != 0).map(|n| (n - 1, n));
        let down = (columns..nodes).map(|n| (n - columns, n));
        Topology::new(nodes, across.chain(down))
    }

    /// Nodes scattered on a square field, each in range of an earlier one, so all are connected.
    pub fn random(nodes: usize, seed: u64) -> Topology {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // In radio ranges.
        let side = (nodes as f64 * std::f64::consts::PI / DENSITY).sqrt();
        let mut places: Vec<(f64, f64)> = Vec::new();
        let mut links = Vec::new();
        while places.len() < nodes {
            let (x, y) = (rng.random_range(0.0..side), rng.random_range(0.0..side));
            let (new, known_links) = (places.len(), links.len());
            let in_range = |&old: &usize| (places[old].0 - x).hypot(places[old].1 - y) <= 1.0;
            links.extend((0..new).filter(in_range).map(|old| (old, new)));
            if new == 0 || links.len() > known_links {
                places.push((x, y));
            }
        }
        Topology::new(nodes, links)
    }
}

/// `line[:NODES]`, `diamond`, `grid[:COLUMNSxROWS]`, `random[:NODES[:SEED]]`, or a file's path.
impl FromStr for Topology {
    type Err = Error;

    fn from_str(text: &str) -> Result<Topology> {
        let lower = text.to_lowercase();
        let topology = match lower.split(':').collect::<Vec<_>>()[..] {
            ["line"] => Topology::line(5),
            ["line", nodes] => Topology::line(size(nodes)?),
            ["diamond"] => Topology::diamond(),
            ["grid"] => Topology::grid(3, 3),
            ["grid", sides] => {
                let (columns, rows) = sides.split_once('x').unwrap_or((sides, sides));
                Topology::grid(size(columns)?, size(rows)?)
            }
            ["random"] => Topology::random(20, 1),
            ["random", nodes] => Topology::random(size(nodes)?, 1),
            ["random", nodes, seed] => {
                let bad = |_| Error::Invalid(format!("the seed {seed:?} is not a whole number"));
                Topology::random(size(nodes)?, seed.parse().map_err(bad)?)
            }
            _ if Path::new(text).exists() => return Topology::load(Path::new(text)),
            _ => {
                return Err(Error::Invalid(format!(
                    "{text:?} is not a file, nor one of line[:NODES], diamond, \
                     grid[:COLUMNSxROWS], random[:NODES[:SEED]]"
                )));
            }
        };
        topology.check().map_err(Error::Invalid)?;
        Ok(topology)
    }
}

fn size(text: &str) -> Result<usize> {
    let size = text.parse().ok().filter(|n| (1..=MAX_NODES).contains(n));
    size.ok_or_else(|| Error::Invalid(format!("{text:?} is not a size from 1 to {MAX_NODES}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_give_their_shapes() -> Result {
        assert_eq!(
            "Line:3".parse::<Topology>()?,
            Topology::new(3, [(0, 1), (1, 2)])
        );
        let diamond = Topology::new(4, [(0, 1), (2, 3), (0, 2), (1, 3)]);
        assert_eq!("diamond".parse::<Topology>()?, diamond);
        assert_eq!("grid:4x3".parse::<Topology>()?.links.len(), 17);
        for bad in ["line:0", "grid:999x999", "random:5:x", "ring"] {
            assert!(bad.parse::<Topology>().is_err(), "{bad}");
        }
        Ok(())
    }

    #[test]
    fn a_random_mesh_is_connected_and_follows_its_seed() {
        let mesh = Topology::random(200, 7);
        assert!((1..200).all(|node| mesh.links.iter().any(|l| l.to == node && l.from < node)));
        assert_eq!(mesh, Topology::random(200, 7));
        assert_ne!(mesh, Topology::random(200, 8));
    }
}
