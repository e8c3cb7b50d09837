//! Timers as keyed data, with one next deadline.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::Time;

#[derive(Debug)]
pub struct Timers<K> {
    by_key: BTreeMap<K, Time>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self {
            by_key: BTreeMap::new(),
            by_time: BTreeSet::new(),
        }
    }
}

impl<K: Ord + Copy> Timers<K> {
    pub fn set(&mut self, key: K, at: Time) {
        if let Some(old) = self.by_key.insert(key, at) {
            self.by_time.remove(&(old, key));
        }
        self.by_time.insert((at, key));
    }

    /// Sets the timer unless it already fires sooner.
    pub fn set_by(&mut self, key: K, at: Time) {
        if self.by_key.get(&key).is_none_or(|&old| at < old) {
            self.set(key, at);
        }
    }

    pub fn cancel(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    pub fn is_set(&self, key: K) -> bool {
        self.by_key.contains_key(&key)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.cancel(key);
        Some(key)
    }
}

impl<Owner: Ord + Copy, Kind: Ord + Copy + Default> Timers<(Owner, Kind)> {
    /// Cancels all of one owner's timers. The default kind must be the first in order.
    pub fn cancel_all(&mut self, owner: Owner) {
        while let Some((&key, _)) = self.by_key.range((owner, Kind::default())..).next()
            && key.0 == owner
        {
            self.cancel(key);
        }
    }
}
