//! Keeps the tables that second looks go by in step with the router's `Backbone`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{DataPath, abi};
use crate::host::Mac;
use crate::protocol::data_path::SIEVE_MEMORY;
use crate::protocol::{Backbone, Coverage, Family, InterfaceId, Sender, Time, Wait};

/// Longer waits are cut to this, so that a late packet still leaves before it is stale.
const LONGEST_WAIT: Duration = abi::STALE_AFTER.saturating_sub(abi::LOST_AFTER);

const _: () = assert!(abi::STALE_AFTER.as_nanos() < SIEVE_MEMORY.as_nanos());

/// One address family's.
#[derive(Default)]
pub struct Tables {
    wanted: Option<Backbone>,
    /// This and the next are as last written.
    head: abi::Backbone,
    senders: BTreeMap<(InterfaceId, Mac), abi::Sender>,
}

impl DataPath {
    pub fn set_backbone(&mut self, family: Family, backbone: Option<Backbone>) {
        let head = backbone.as_ref().map(head).unwrap_or_default();
        self.backbones[family as usize].wanted = backbone;
        self.make_delay_line();
        self.write_senders(family);
        if head != self.backbones[family as usize].head {
            let result = self.program.backbones.set(family as u32, head, 0);
            if result.is_ok() {
                self.backbones[family as usize].head = head;
            }
            self.check(result);
        }
    }

    pub(super) fn has_backbone(&self) -> bool {
        self.backbones.iter().any(|tables| tables.wanted.is_some())
    }

    /// Writes the entries that have changed. A sender with no known hardware address has none.
    pub(super) fn write_senders(&mut self, family: Family) {
        let tables = &mut self.backbones[family as usize];
        let senders = tables.wanted.iter().flat_map(|backbone| &backbone.senders);
        let known = senders.take(Backbone::MAX_SENDERS).filter_map(|sender| {
            let mac = self.plan.neighbors.mac(sender.link)?;
            Some(((sender.link.interface, mac), entry(sender)))
        });
        // Neighbours that share an address, as all on a tun interface do, cannot be told apart.
        let mut known = Vec::from_iter(known);
        known.sort_by_key(|(place, _)| *place);
        let alone = known
            .chunk_by(|a, b| a.0 == b.0)
            .filter(|all| all.len() == 1);
        let wanted = BTreeMap::from_iter(alone.map(|all| all[0]));
        let key = |(interface, mac): (InterfaceId, Mac)| abi::SenderKey {
            mac,
            interface: interface.0,
            v6: (family == Family::V6).into(),
        };
        let mut outcome = Ok(());
        // Removals come first, because the table may be full.
        for (gone, _) in (tables.senders).extract_if(.., |place, _| !wanted.contains_key(place)) {
            outcome = outcome.and(self.program.senders.remove(&key(gone)));
        }
        for (place, entry) in wanted {
            if tables.senders.get(&place) != Some(&entry) {
                match self.program.senders.insert(key(place), entry, 0) {
                    Ok(()) => drop(tables.senders.insert(place, entry)),
                    Err(error) => outcome = Err(error),
                }
            }
        }
        self.check(outcome);
    }

    /// Frees the places of packets that never came to the delay line's end.
    pub(super) fn forget_lost_waiters(&mut self, now: Time) {
        let waiters = self.program.waiters.iter().take(abi::MAX_WAITING).flatten();
        let is_old = |came| came != 0 && now - Time(came) > abi::STALE_AFTER + abi::LOST_AFTER;
        let lost = waiters.filter(|(_, waiter)| is_old(waiter.came));
        for key in Vec::from_iter(lost.map(|(key, _)| key)) {
            self.counters.wait_dropped += u64::from(self.program.waiters.remove(&key).is_ok());
        }
    }
}

fn head(backbone: &Backbone) -> abi::Backbone {
    let (least_us, jitter_us) = micros(backbone.stranger_wait);
    abi::Backbone {
        slots: backbone.slots.0,
        least_us,
        jitter_us,
        overhead: backbone.budget.overhead,
        flow_cost: backbone.budget.flow_cost,
        total_cost: backbone.budget.total_cost,
        present: 1,
    }
}

fn entry(sender: &Sender) -> abi::Sender {
    let (least_us, jitter_us) = micros(sender.wait);
    let Coverage {
        quarter,
        half,
        whole,
    } = sender.reach;
    abi::Sender {
        own: sender.own.0,
        reach: abi::Coverage {
            quarter,
            half,
            whole,
        },
        least_us,
        jitter_us,
    }
}

fn micros(wait: Wait) -> (u32, u32) {
    let least = wait.least.min(LONGEST_WAIT);
    let jitter = wait.jitter.min(LONGEST_WAIT - least);
    (abi::micros(least), abi::micros(jitter))
}
