//! Writes the log's entries on a thread of its own, so that a reader which has stopped cannot stop routing.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

/// The entries that may wait. Any more are dropped.
const QUEUE: usize = 256;
/// How long a daemon that stops waits for its last entries to be written, and how often it looks.
const LAST_WORDS: Duration = Duration::from_secs(1);
const LOOK: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Counts {
    waiting: AtomicUsize,
    dropped: AtomicUsize,
}

/// Each write to it is one whole entry.
#[derive(Clone)]
pub struct Outlet {
    entries: SyncSender<Vec<u8>>,
    counts: Arc<Counts>,
}

impl Outlet {
    pub fn open(write: impl Fn(&[u8]) -> io::Result<()> + Send + 'static) -> io::Result<Self> {
        let ((entries, queue), counts) = (sync_channel::<Vec<u8>>(QUEUE), Arc::<Counts>::default());
        let shared = Arc::clone(&counts);
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || {
                for entry in queue {
                    shared
                        .dropped
                        .fetch_add(write(&entry).is_err().into(), Ordering::Relaxed);
                    shared.waiting.fetch_sub(1, Ordering::Relaxed);
                }
            })?;
        Ok(Self { entries, counts })
    }

    pub fn dropped(&self) -> u64 {
        self.counts.dropped.load(Ordering::Relaxed) as u64
    }

    pub fn is_idle(&self) -> bool {
        self.counts.waiting.load(Ordering::Relaxed) == 0
    }

    pub fn drain(&self) {
        let start = Instant::now();
        while !self.is_idle() && start.elapsed() < LAST_WORDS {
            std::thread::sleep(LOOK);
        }
    }
}

impl Write for Outlet {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        self.counts.waiting.fetch_add(1, Ordering::Relaxed);
        if self.entries.try_send(entry.to_vec()).is_err() {
            self.counts.waiting.fetch_sub(1, Ordering::Relaxed);
            self.counts.dropped.fetch_add(1, Ordering::Relaxed);
        }
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
