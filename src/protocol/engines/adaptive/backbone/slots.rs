//! Which neighbour has which bit in the data path's sets.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::{Link, NeighborSet};

/// Neighbours that can have a slot.
pub const CAPACITY: u8 = NeighborSet::SLOTS - 1;
/// The last slot stands for the neighbours that this node does not know yet.
pub const STRANGERS: NeighborSet = NeighborSet::only(CAPACITY);

/// A neighbour keeps its slot, since waiting packets refer to it.
#[derive(Default)]
pub struct Slots(BTreeMap<Link, u8>);

impl Slots {
    fn free(&self) -> BTreeSet<u8> {
        let taken: BTreeSet<u8> = self.0.values().copied().collect();
        (0..CAPACITY).filter(|slot| !taken.contains(slot)).collect()
    }

    /// Gives slots to `links`, and takes them from all others.
    pub fn deal(&mut self, links: &BTreeSet<Link>) {
        if self.0.keys().eq(links) {
            return;
        }
        let unused = self.free();
        let given_up = self.0.extract_if(.., |link, _| !links.contains(link));
        // A slot that has just been given up is dealt last.
        let mut free =
            Vec::from_iter(unused.into_iter().chain(given_up.map(|(_, slot)| slot))).into_iter();
        for link in links {
            if !self.0.contains_key(link)
                && let Some(slot) = free.next()
            {
                self.0.insert(*link, slot);
            }
        }
    }

    pub fn links(&self) -> impl Iterator<Item = Link> {
        self.0.keys().copied()
    }

    pub fn of(&self, link: Link) -> NeighborSet {
        let slot = self.0.get(&link);
        slot.map_or(NeighborSet::NONE, |slot| NeighborSet::only(*slot))
    }
}
