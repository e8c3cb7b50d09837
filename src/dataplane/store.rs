//! Reads the ring of recent packets that `bpf/repair.h` writes.
//!
//! The program never waits for a reader. So an entry is copied first, and counts only if the ring has
//! not come round to it meanwhile.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::NonNull;
use std::sync::atomic::{Ordering, fence};

use aya::maps::{Map, MapData};

use super::Error;
use super::abi::{Kept, STORE_BYTES};
use crate::protocol::data_path::LONGEST_REPAIR;
use crate::protocol::{Flow, Place, Time};

/// The ring is read in words, to which its entries are aligned. The first word holds its end.
const WORD: usize = size_of::<u64>();
/// Entries of one flow that are looked at. Further back, its count would have come round.
const DEEPEST: usize = 1 << (Place::NUMBER_BITS - 1);

pub struct Store {
    _map: MapData,
    words: NonNull<u64>,
    length: usize,
}

impl Store {
    pub fn map(map: Option<Map>) -> Result<Self, Error> {
        let Some(Map::Array(map)) = map else {
            unreachable!("the object has this array");
        };
        let length = map.info()?.value_size() as usize;
        let (fd, flags) = (map.fd().as_fd().as_raw_fd(), libc::MAP_SHARED);
        // SAFETY: it makes a new mapping, which only `self` refers to.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), length, libc::PROT_READ, flags, fd, 0) };
        let words = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        Ok(Self {
            words: words.ok_or_else(|| Error::Store(io::Error::last_os_error()))?,
            _map: map,
            length,
        })
    }

    /// `None` unless they lie within the mapping.
    fn read(&self, offset: usize, into: &mut [u8]) -> Option<()> {
        (offset + into.len().next_multiple_of(WORD) <= self.length).then_some(())?;
        for (index, bytes) in (offset / WORD..).zip(into.chunks_mut(WORD)) {
            // SAFETY: the word is aligned and within the mapping, and any bits make a number.
            let word = unsafe { self.words.add(index).read_volatile() };
            bytes.copy_from_slice(&word.to_ne_bytes()[..bytes.len()]);
        }
        Some(())
    }

    /// Copies a part of the entry at `position`, unless that has been written over.
    fn read_entry(&self, position: u32, skipped: usize, into: &mut [u8]) -> Option<()> {
        self.read(WORD + position as usize % STORE_BYTES + skipped, into)?;
        fence(Ordering::Acquire);
        let mut end = [0; size_of::<u32>()];
        self.read(0, &mut end)?;
        let distance = u32::from_ne_bytes(end).wrapping_sub(position) as usize;
        (1..=STORE_BYTES).contains(&distance).then_some(())
    }

    /// The flow's entries from the one at `last` back, less those that may be older than `since` or have
    /// been kept for too long.
    pub fn entries(
        &self,
        flow: Flow,
        last: u32,
        since: Time,
        now: Time,
    ) -> impl Iterator<Item = Kept> {
        let entry = move |position| {
            let mut kept = Kept::default();
            self.read_entry(position, 0, bytemuck::bytes_of_mut(&mut kept))?;
            (kept.position == position && kept.flow == flow.into()).then_some(kept)
        };
        // A flow's first entry may name itself.
        let before = move |kept: &Kept| entry(kept.previous).filter(|one| one != kept);
        let entries = std::iter::successors(entry(last), before).take(DEEPEST);
        let recent = entries
            .take_while(move |kept| Time(kept.time) >= since.max(now.before(LONGEST_REPAIR)));
        recent.filter(move |kept| Time(kept.sent_after) >= since)
    }

    pub fn packet(&self, kept: &Kept) -> Option<Vec<u8>> {
        let mut packet = vec![0; (kept.length as usize).min(self.length)];
        self.read_entry(kept.position, size_of::<Kept>(), &mut packet)?;
        Some(packet)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // SAFETY: it is the mapping that `map` made, and nothing refers to it any more.
        unsafe { libc::munmap(self.words.as_ptr().cast(), self.length) };
    }
}
