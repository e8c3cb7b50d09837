//! What the data path counts of the frames of data on each link.

use std::collections::BTreeMap;

use super::{Arrival, Frame, Packet};
use crate::protocol::{Family, FrameSize, Link, LinkFrames};

#[derive(Default)]
pub struct FrameCounts {
    links: BTreeMap<Link, LinkFrames>,
    /// For each [`Family`]: this node's broadcasts, and whether the router has yet to hear of some.
    broadcasts: [([u32; 2], bool); 2],
}

fn size(packet: Packet) -> usize {
    FrameSize::of(packet.length.into()) as usize
}

impl FrameCounts {
    pub fn of(&self, link: Link) -> LinkFrames {
        self.links.get(&link).copied().unwrap_or_default()
    }

    pub(super) fn note_received(&mut self, Arrival { from, is_unicast }: Arrival, packet: Packet) {
        let frames = self.links.entry(from).or_default();
        match is_unicast {
            true => frames.unicasts_received += 1,
            false => frames.broadcasts[size(packet)] += 1,
        }
    }

    pub(super) fn note_sent(&mut self, family: Family, Frame { packet, to }: Frame) {
        if let Some(to) = to {
            self.links.entry(to).or_default().unicasts_sent += 1;
        } else {
            let (totals, has_moved) = &mut self.broadcasts[family as usize];
            totals[size(packet)] += 1;
            *has_moved = true;
        }
    }

    /// The totals of a family in which they have moved since the last call.
    pub fn take_broadcasts(&mut self) -> Option<(Family, [u32; 2])> {
        let mut families = [Family::V4, Family::V6]
            .into_iter()
            .zip(&mut self.broadcasts);
        families.find_map(|(family, (totals, has_moved))| {
            std::mem::take(has_moved).then_some((family, *totals))
        })
    }
}
