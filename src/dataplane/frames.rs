//! Reads the program's counts of the frames on each link. It counts only where an entry has been made.

use std::collections::{BTreeMap, BTreeSet};

use super::{DataPath, abi};
use crate::host::Mac;
use crate::protocol::{Family, InterfaceId, Link, LinkFrames};

/// Stands for this node itself, whose broadcasts are counted.
const OWN: Mac = [0xff; 6];

/// The entries that have been made.
#[derive(Default)]
pub struct Counted {
    neighbors: BTreeSet<(InterfaceId, Mac, Family)>,
    /// With the totals that the router was last told.
    own: BTreeMap<(InterfaceId, Family), [u32; 2]>,
}

fn key((interface, mac, family): (InterfaceId, Mac, Family)) -> abi::SenderKey {
    abi::SenderKey {
        mac,
        interface: interface.0,
        v6: (family == Family::V6).into(),
    }
}

impl DataPath {
    /// `None` if the neighbour's frames cannot be told from another's, or the table is full.
    pub fn frames(&mut self, link: Link) -> Option<LinkFrames> {
        let family = Family::of(link.address);
        let place = (link.interface, self.plan.neighbors.sole_mac(link)?, family);
        let is_bare = self.ports.get(&link.interface)?.device.mac().is_none();
        if is_bare || place.1 == OWN {
            return None;
        }
        if !self.counted.neighbors.contains(&place) {
            self.start_counting(place)?;
            self.counted.neighbors.insert(place);
        }
        let frames = self.program.link_frames.get(&key(place), 0).ok()?;
        Some(LinkFrames {
            broadcasts: frames.broadcasts,
            unicasts_received: frames.unicasts_received,
            unicasts_sent: frames.unicasts_sent,
        })
    }

    /// Counts the broadcasts on a mesh interface from now on.
    pub fn count_broadcasts(&mut self, id: InterfaceId, family: Family) {
        if !self.counted.own.contains_key(&(id, family))
            && self.start_counting((id, OWN, family)).is_some()
        {
            self.counted.own.insert((id, family), [0; 2]);
        }
    }

    fn start_counting(&mut self, place: (InterfaceId, Mac, Family)) -> Option<()> {
        let zeros = abi::LinkFrames::default();
        self.program.link_frames.insert(key(place), zeros, 0).ok()
    }

    /// This node's totals, where they have moved since the last call.
    pub fn take_broadcasts(&mut self) -> Vec<(InterfaceId, Family, [u32; 2])> {
        let moved = self
            .counted
            .own
            .iter_mut()
            .filter_map(|(&(id, family), told)| {
                let frames = self
                    .program
                    .link_frames
                    .get(&key((id, OWN, family)), 0)
                    .ok()?;
                let totals = frames.broadcasts;
                (std::mem::replace(told, totals) != totals).then_some((id, family, totals))
            });
        moved.collect()
    }

    pub(super) fn forget_frames_of_former_neighbors(&mut self) {
        let neighbors = &self.plan.neighbors;
        let is_gone = |&(id, mac, family): &_| neighbors.link(id, mac, family).is_none();
        for place in self.counted.neighbors.extract_if(.., is_gone) {
            // An entry that stays is only overwritten when its neighbour returns.
            let _ = self.program.link_frames.remove(&key(place));
        }
    }
}
