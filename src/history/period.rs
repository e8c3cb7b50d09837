//! What happened in one span of time. Its encoding is part of the history file: add, but never renumber.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::{Blame, Cause};
use crate::protocol::{Flow, Way};

/// In a record, seconds since the machine started. In what is read from one, seconds since 1970.
pub type Second = i64;

/// An encoded period is cut to this.
pub const MAX_BYTES: usize = 4000;
/// The neighbours whose copies of one flow are kept.
const MAX_SENDERS: usize = 3;
/// Spells of one flow with no longer a pause between them are one.
const LONGEST_LULL: Second = 5;

#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Period {
    #[n(0)]
    pub from: Second,
    #[n(1)]
    pub to: Second,
    #[n(2)]
    pub events: Vec<Event>,
    #[n(3)]
    pub spells: Vec<Spell>,
    #[n(4)]
    pub flows: BTreeMap<Flow, FlowPart>,
    #[n(5)]
    pub links: BTreeMap<IpAddr, LinkPart>,
    /// Packets of no known flow.
    #[n(6)]
    pub dropped: BTreeMap<Cause, u64>,
    /// The most that the channel was in use.
    #[n(7)]
    pub busy_percent: u8,
    #[n(8)]
    pub overloaded_s: u32,
    /// Some lists were too long, and have lost what matters least.
    #[n(9)]
    pub is_cut: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub struct Event {
    #[n(0)]
    pub at: Second,
    #[n(1)]
    pub what: Happening,
}

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub enum Happening {
    #[n(0)]
    Started,
    #[n(1)]
    Stopped,
    #[n(2)]
    Reloaded,
    #[n(3)]
    ReloadRefused,
    /// By so many seconds.
    #[n(4)]
    ClockSet(#[n(0)] i64),
    #[n(5)]
    Came(#[n(0)] IpAddr),
    #[n(6)]
    Went(#[n(0)] IpAddr),
    #[n(7)]
    Way(#[n(0)] Flow, #[n(1)] Way),
}

/// A time in which a flow suffered.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub struct Spell {
    #[n(0)]
    pub flow: Flow,
    #[n(1)]
    pub from: Second,
    #[n(2)]
    pub to: Second,
    /// Those that should have come or gone on, and those of them that did not. Both are zero while a flow
    /// is cut off, since nothing then tells how many are sent.
    #[n(3)]
    pub packets: u64,
    #[n(4)]
    pub lacking: u64,
    #[n(5)]
    pub blame: Blame,
}

#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct FlowPart {
    #[n(0)]
    pub counts: Counts,
    #[n(1)]
    pub has_listeners: bool,
    #[n(2)]
    pub enters_here: bool,
    /// The copies from the neighbours that sent most, less those that had to be asked for.
    #[n(3)]
    pub senders: BTreeMap<IpAddr, u64>,
}

/// Packets of a flow, or of a group.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct Counts {
    #[n(0)]
    pub received: u64,
    #[n(1)]
    pub bytes: u64,
    #[n(2)]
    pub forwarded: u64,
    /// These two are repair's counters.
    #[n(3)]
    pub lost: u64,
    #[n(4)]
    pub repaired: u64,
    /// They never came, whether or not they were asked for.
    #[n(5)]
    pub missing: u64,
    #[n(6)]
    pub dropped: BTreeMap<Cause, u64>,
}

/// What a link lost in each direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode)]
pub struct LinkPart {
    #[n(0)]
    pub loss: Mean,
    #[n(1)]
    pub loss_to: Mean,
}

/// A sum of percentages, and their number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode)]
pub struct Mean(#[n(0)] u32, #[n(1)] u32);

impl Mean {
    pub fn of(percent: Option<u8>) -> Self {
        percent.map_or(Self::default(), |percent| Self(percent.into(), 1))
    }

    pub fn percent(self) -> Option<u8> {
        Some(
            self.0
                .saturating_add(self.1 / 2)
                .checked_div(self.1)?
                .min(100) as u8,
        )
    }

    fn add(&mut self, more: Self) {
        *self = Self(self.0.saturating_add(more.0), self.1.saturating_add(more.1));
    }
}

fn add_each<K: Ord + Copy>(sums: &mut BTreeMap<K, u64>, more: &BTreeMap<K, u64>) {
    for (key, count) in more {
        let sum = sums.entry(*key).or_default();
        *sum = sum.saturating_add(*count);
    }
}

/// Keeps so many entries, those with the highest `rank`.
fn keep_best<K: Ord, V, R: Ord>(map: &mut BTreeMap<K, V>, most: usize, rank: impl Fn(&V) -> R) {
    if map.len() > most {
        let mut all = Vec::from_iter(std::mem::take(map));
        all.sort_by_key(|(_, value)| Reverse(rank(value)));
        map.extend(all.into_iter().take(most));
    }
}

impl Counts {
    fn combine(&mut self, other: &Self, how: impl Fn(u64, u64) -> u64) {
        for (own, theirs) in [
            (&mut self.received, other.received),
            (&mut self.bytes, other.bytes),
            (&mut self.forwarded, other.forwarded),
            (&mut self.lost, other.lost),
            (&mut self.repaired, other.repaired),
            (&mut self.missing, other.missing),
        ] {
            *own = how(*own, theirs);
        }
        for (cause, theirs) in &other.dropped {
            let own = self.dropped.entry(*cause).or_default();
            *own = how(*own, *theirs);
        }
        self.dropped.retain(|_, count| *count > 0);
    }

    pub fn add(&mut self, more: &Self) {
        self.combine(more, u64::saturating_add);
    }

    /// What running totals have gained. One that has fallen has begun again.
    pub fn since(&self, old: &Self) -> Self {
        let mut gain = self.clone();
        gain.combine(old, |new, old| new.checked_sub(old).unwrap_or(new));
        gain
    }

    pub fn all_dropped(&self) -> u64 {
        (self.dropped.values()).fold(0, |sum, count| sum.saturating_add(*count))
    }

    /// The share of the packets that never came.
    pub fn missing_share(&self) -> f64 {
        self.missing as f64 / (self.received as f64 + self.missing as f64).max(1.0)
    }
}

impl Spell {
    /// Takes in a later spell, if that follows on.
    fn extend(&mut self, later: &Self) -> bool {
        let follows = self.flow == later.flow && later.from.saturating_sub(self.to) <= LONGEST_LULL;
        if follows {
            // What comes after a break shows how much it cost, but no longer why.
            if later.lacking > self.lacking && self.blame.cause != Cause::BrokenLink {
                self.blame = later.blame;
            }
            (self.from, self.to) = (self.from.min(later.from), self.to.max(later.to));
            self.packets = self.packets.saturating_add(later.packets);
            self.lacking = self.lacking.saturating_add(later.lacking);
        }
        follows
    }

    /// Of the packets, that were lacking.
    pub fn share(&self) -> f64 {
        match self.packets {
            0 => 1.0,
            packets => (self.lacking as f64 / packets as f64).min(1.0),
        }
    }

    /// Seconds of the flow that were lost.
    pub fn harm(&self) -> f64 {
        self.share() * self.to.saturating_sub(self.from).max(1) as f64
    }
}

impl Period {
    pub fn at(second: Second) -> Self {
        Self {
            from: second,
            to: second.saturating_add(1),
            ..Self::default()
        }
    }

    pub fn of(second: Second, what: Happening) -> Self {
        let events = vec![Event { at: second, what }];
        Self {
            events,
            ..Self::at(second)
        }
    }

    /// Takes in a later period.
    pub fn add(&mut self, later: &Self) {
        self.to = self.to.max(later.to);
        self.events.extend(&later.events);
        for spell in &later.spells {
            if !self.spells.iter_mut().rev().any(|old| old.extend(spell)) {
                self.spells.push(*spell);
            }
        }
        for (flow, more) in &later.flows {
            let part = self.flows.entry(*flow).or_default();
            part.counts.add(&more.counts);
            part.has_listeners |= more.has_listeners;
            part.enters_here |= more.enters_here;
            add_each(&mut part.senders, &more.senders);
        }
        for (neighbor, more) in &later.links {
            let part = self.links.entry(*neighbor).or_default();
            part.loss.add(more.loss);
            part.loss_to.add(more.loss_to);
        }
        add_each(&mut self.dropped, &later.dropped);
        self.busy_percent = self.busy_percent.max(later.busy_percent);
        self.overloaded_s = self.overloaded_s.saturating_add(later.overloaded_s);
        self.is_cut |= later.is_cut;
    }

    pub fn shifted(mut self, by: Second) -> Self {
        let spells = (self.spells.iter_mut()).flat_map(|spell| [&mut spell.from, &mut spell.to]);
        let events = self.events.iter_mut().map(|event| &mut event.at);
        for time in spells.chain(events).chain([&mut self.from, &mut self.to]) {
            *time = time.saturating_add(by);
        }
        self
    }

    /// Shortens the longest list until the whole is within `MAX_BYTES`.
    pub fn encode_to_fit(mut self) -> Vec<u8> {
        for part in self.flows.values_mut() {
            keep_best(&mut part.senders, MAX_SENDERS, |copies| *copies);
        }
        loop {
            let bytes = encode(&self);
            if bytes.len() <= MAX_BYTES {
                return bytes;
            }
            self.shorten();
        }
    }

    fn shorten(&mut self) {
        let sizes = [
            encode(&self.flows),
            encode(&self.links),
            encode(&self.spells),
            encode(&self.events),
        ];
        let (longest, size) = (sizes.iter().map(Vec::len).enumerate())
            .max_by_key(|(_, size)| *size)
            .unwrap_or_default();
        let shorter = |length: usize| (length * 7 / 8).min(length * MAX_BYTES / size.max(1));
        self.is_cut = true;
        match longest {
            0 => {
                let most = shorter(self.flows.len());
                keep_best(
                    &mut self.flows,
                    most,
                    |FlowPart {
                         counts,
                         has_listeners,
                         ..
                     }| {
                        let lacks =
                            *has_listeners && counts.missing > 0 || counts.all_dropped() > 0;
                        (lacks, *has_listeners, counts.received)
                    },
                );
            }
            1 => {
                let most = shorter(self.links.len());
                keep_best(&mut self.links, most, |part| part.loss.percent());
            }
            2 => {
                self.spells.sort_by(|a, b| b.harm().total_cmp(&a.harm()));
                self.spells.truncate(shorter(self.spells.len()));
                self.spells.sort_by_key(|spell| spell.to);
            }
            _ => {
                self.events.sort_by_key(|event| match event.what {
                    Happening::Way(..) => 2,
                    Happening::Came(_) | Happening::Went(_) => 1,
                    _ => 0,
                });
                self.events.truncate(shorter(self.events.len()));
                self.events.sort_by_key(|event| event.at);
            }
        }
    }
}

pub fn encode(value: &impl Encode<()>) -> Vec<u8> {
    minicbor::to_vec(value).expect("a vector takes any bytes")
}
