//! The bounded record of a day, and its file.
//!
//! Periods are timed by the seconds since the machine started, which never jump. Each boot has one figure
//! that turns those into dates, so a clock that is set late puts right all that came before it.

use std::collections::VecDeque;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::period::{Happening, Period, Second, encode};

/// The most that a record's file takes.
pub const MAX_BYTES: usize = 2_000_000;
/// More than the file takes for each period and each boot, and for all else.
const PERIOD_OVERHEAD: usize = 24;
const BOOT_OVERHEAD: usize = 64;
const FILE_OVERHEAD: usize = 8192;

/// Up to each age, periods are so long.
const LENGTHS: [(Second, Second); 3] = [(15 * 60, 10), (2 * 3600, 60), (25 * 3600, 300)];
/// A smaller step of the clock is not worth telling.
const LEAST_JUMP: Second = 3;

const MAGIC: &[u8] = b"odmrpd history ";
const VERSION: &[u8] = b"1\n";
const DIGEST_BYTES: usize = 32;

/// In seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    pub from: Second,
    pub to: Second,
}

#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Record {
    /// The node's.
    #[n(0)]
    pub name: String,
    #[n(1)]
    boots: VecDeque<Boot>,
    /// The newest, which is still being added to.
    #[cbor(skip)]
    open: Option<Period>,
}

/// The time from one start of the machine to the next.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
struct Boot {
    #[n(0)]
    id: u64,
    /// In seconds since 1970, by the latest that was known of the clock.
    #[n(1)]
    began: Second,
    #[n(2)]
    periods: VecDeque<Closed>,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
struct Closed {
    #[n(0)]
    from: Second,
    #[n(1)]
    to: Second,
    #[n(2)]
    bytes: ByteVec,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not a history file")]
    Foreign,
    #[error("it is of a later release's format")]
    Newer,
    #[error("it is damaged")]
    Damaged,
}

impl Window {
    /// The minute whose middle is `second`.
    pub fn around(second: Second) -> Self {
        let (from, to) = (second.saturating_sub(30), second.saturating_add(30));
        Self { from, to }
    }

    pub fn overlaps(self, from: Second, to: Second) -> bool {
        from < self.to && to > self.from
    }
}

impl Closed {
    fn of(period: Period) -> Self {
        let (from, to) = (period.from, period.to);
        let mut bytes = period.encode_to_fit();
        bytes.shrink_to_fit();
        let bytes = bytes.into();
        Self { from, to, bytes }
    }

    fn open(&self) -> Option<Period> {
        minicbor::decode(&self.bytes).ok()
    }
}

impl Boot {
    fn length(&self) -> Second {
        self.periods.back().map_or(0, |last| last.to)
    }

    /// Joins the periods that have grown old, and drops those that are too old. `now` is by its own count.
    fn coarsen(&mut self, now: Second) {
        // The longest span that the period lies in, and that is wholly old enough for its length.
        let span_of = |period: &Closed| {
            let ages = [0].into_iter().chain(LENGTHS.map(|(age, _)| age));
            let spans = ages.zip(LENGTHS).filter_map(|(least_age, (_, length))| {
                let end = (period.from / length * length).saturating_add(length);
                (now.saturating_sub(end) >= least_age).then_some((end, length))
            });
            spans.last().unwrap_or((period.from / LENGTHS[0].1, 0))
        };
        let [.., (oldest, _)] = LENGTHS;
        let mut old = std::mem::take(&mut self.periods);
        old.retain(|period| now.saturating_sub(period.to) < oldest);
        while let Some(first) = old.pop_front() {
            let (span, mut sum) = (span_of(&first), None);
            while let Some(next) = old.pop_front_if(|next| span_of(next) == span) {
                let sum = sum.get_or_insert_with(|| first.open().unwrap_or(Period::at(first.from)));
                sum.add(&next.open().unwrap_or_default());
            }
            self.periods.push_back(sum.map_or(first, Closed::of));
        }
    }
}

impl Record {
    /// Tells which boot this is, and when it began by the clock. It comes before the first `add`.
    pub fn set_clock(&mut self, id: u64, began: Second, now: Second) {
        match self.boots.back_mut().filter(|boot| boot.id == id) {
            Some(boot) => {
                let jump = began.saturating_sub(std::mem::replace(&mut boot.began, began));
                if jump.saturating_abs() >= LEAST_JUMP {
                    self.add(&Period::of(now, Happening::ClockSet(jump)));
                }
            }
            None => {
                self.close();
                let periods = VecDeque::new();
                self.boots.push_back(Boot { id, began, periods });
                self.make_room();
            }
        }
    }

    /// `period` lies within one second of this boot.
    pub fn add(&mut self, period: &Period) {
        let number = |period: &Period| period.from / LENGTHS[0].1;
        match &mut self.open {
            Some(open) if number(open) == number(period) => open.add(period),
            _ => {
                self.close();
                self.open = Some(period.clone());
                self.make_room();
            }
        }
    }

    fn close(&mut self) {
        if let Some((open, boot)) = self.open.take().zip(self.boots.back_mut()) {
            boot.periods.push_back(Closed::of(open));
        }
    }

    /// When each boot began. A clock that was wrong cannot put one after the next.
    fn beginnings(&self) -> Vec<Second> {
        let mut next = Second::MAX;
        let mut all = Vec::from_iter(self.boots.iter().rev().map(|boot| {
            next = boot.began.min(next.saturating_sub(boot.length()));
            next
        }));
        all.reverse();
        all
    }

    /// A period's age leaves out the time for which the machine was off, so no clock can age it.
    fn make_room(&mut self) {
        let mut later = 0;
        for boot in self.boots.iter_mut().rev() {
            let length = boot.length();
            boot.coarsen(length.saturating_add(later));
            later = length
                .saturating_sub(boot.periods.front().map_or(length, |first| first.from))
                .saturating_add(later);
        }
        let weight = |period: &Closed| PERIOD_OVERHEAD + period.bytes.len();
        let periods = self.boots.iter().flat_map(|boot| &boot.periods);
        let mut size = periods.map(weight).sum::<usize>() + self.boots.len() * BOOT_OVERHEAD;
        for boot in &mut self.boots {
            while let Some(period) =
                (boot.periods).pop_front_if(|_| size > MAX_BYTES - FILE_OVERHEAD)
            {
                size -= weight(&period);
            }
        }
        let current = self.boots.pop_back();
        self.boots.retain(|boot| !boot.periods.is_empty());
        self.boots.extend(current);
    }

    /// A copy with only the periods that touch the window, and with the newest closed.
    pub fn excerpt(&self, window: Window) -> Self {
        let mut all = self.clone();
        all.close();
        for (began, boot) in all.beginnings().into_iter().zip(&mut all.boots) {
            let date = |second: Second| second.saturating_add(began);
            boot.began = began;
            (boot.periods).retain(|period| window.overlaps(date(period.from), date(period.to)));
        }
        all
    }

    /// Those that touch the window, in order and with their dates.
    pub fn periods(&self, window: Window) -> impl Iterator<Item = Period> + use<> {
        self.excerpt(window).boots.into_iter().flat_map(|boot| {
            let periods = boot.periods.into_iter();
            periods.filter_map(move |period| Some(period.open()?.shifted(boot.began)))
        })
    }

    pub fn write(&self) -> Vec<u8> {
        let mut all = self.clone();
        all.close();
        let body = encode(&all);
        [MAGIC, VERSION, &Sha256::digest(&body), &body].concat()
    }

    pub fn read(bytes: &[u8]) -> Result<Self, Unreadable> {
        let rest = bytes.strip_prefix(MAGIC).ok_or(Unreadable::Foreign)?;
        let rest = rest.strip_prefix(VERSION).ok_or(Unreadable::Newer)?;
        let (digest, body) = (rest.split_at_checked(DIGEST_BYTES)).ok_or(Unreadable::Damaged)?;
        let record = (Sha256::digest(body)[..] == *digest).then(|| minicbor::decode(body).ok());
        record.flatten().ok_or(Unreadable::Damaged)
    }
}
