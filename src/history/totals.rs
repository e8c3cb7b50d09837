//! Running totals for each group, which outlive its flows.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::period::{Counts, Second};

/// Beyond this, the group that has been idle for longest is forgotten.
const MAX_GROUPS: usize = 1024;

#[derive(Debug, Default)]
pub struct GroupTotals(BTreeMap<IpAddr, (Counts, Second)>);

impl GroupTotals {
    pub(super) fn add(&mut self, now: Second, group: IpAddr, more: &Counts) {
        let (counts, used_at) = self.0.entry(group).or_default();
        counts.add(more);
        *used_at = now;
    }

    pub(super) fn trim(&mut self) {
        if self.0.len() > MAX_GROUPS {
            let mut all = Vec::from_iter(std::mem::take(&mut self.0));
            all.sort_by_key(|(_, (_, used_at))| -used_at);
            self.0.extend(all.into_iter().take(MAX_GROUPS));
        }
    }

    /// Those that are `wanted` have a total of zero before their first packet, so that a rise shows.
    pub fn list(&self, wanted: impl Iterator<Item = IpAddr>) -> Vec<(IpAddr, Counts)> {
        let unused = wanted
            .take(MAX_GROUPS)
            .map(|group| (group, Counts::default()));
        let used = (self.0.iter()).map(|(group, (counts, _))| (*group, counts.clone()));
        Vec::from_iter(BTreeMap::from_iter(unused.chain(used)))
    }
}
