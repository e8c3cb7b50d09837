//! Keeps the record in a file. A thread of its own writes, so that a slow or full disk never stops routing.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use crate::history::{MAX_BYTES, Record};
use crate::protocol::{Bucket, Time};

/// A card wears with each write.
const INTERVAL: Duration = Duration::from_secs(600);
/// A start or a fault is written after this long, though on average no more than once in each interval.
const SOON: Duration = Duration::from_secs(10);
const SOON_BURST: Duration = Duration::from_secs(1800);
/// For each of the last two writes, when the daemon stops.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct HistoryFile {
    pub path: PathBuf,
    due: Time,
    early_writes: Bucket,
    writing: Option<Receiver<io::Result<()>>>,
}

fn beside(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

pub fn read(path: &Path) -> io::Result<Record> {
    // Opening a pipe would otherwise wait for its other end.
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            "it is not a regular file",
        ));
    }
    let mut bytes = Vec::new();
    file.take(MAX_BYTES as u64).read_to_end(&mut bytes)?;
    Record::read(&bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// A power cut leaves the old file or the new one.
fn write(path: &Path, record: &Record) -> io::Result<()> {
    let draft = beside(path, ".new");
    let _ = fs::remove_file(&draft);
    let written = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&draft)
        .and_then(|mut file| {
            file.write_all(&record.write())?;
            file.sync_all()?;
            fs::rename(&draft, path)
        });
    if written.is_err() {
        let _ = fs::remove_file(&draft);
    }
    written?;
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}

impl HistoryFile {
    /// Gives the record that the file has. One that cannot be read is set aside, and never written over.
    pub fn open(path: PathBuf, now: Time) -> (Option<Self>, Record) {
        let record = match read(&path) {
            Ok(record) => record,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Record::default(),
            Err(error) => {
                let aside = beside(&path, ".unread");
                if error.kind() != io::ErrorKind::InvalidData || fs::rename(&path, &aside).is_err()
                {
                    tracing::warn!(
                        "cannot read the history in {path:?} ({error}), so today's is kept only in memory"
                    );
                    return (None, Record::default());
                }
                tracing::warn!(
                    "cannot read the history in {path:?} ({error}), so it is moved to {aside:?} and a new one begins"
                );
                Record::default()
            }
        };
        let file = Self {
            path,
            due: now + INTERVAL,
            early_writes: Bucket::default(),
            writing: None,
        };
        (Some(file), record)
    }

    /// Something has happened that should outlast a power cut.
    pub fn write_soon(&mut self, now: Time) {
        if now + SOON < self.due && self.early_writes.spend(now, INTERVAL, SOON_BURST) {
            self.due = now + SOON;
        }
    }

    /// Begins a write if one is due. Gives the fault of the one before.
    pub fn tend(&mut self, now: Time, record: &Record) -> io::Result<()> {
        if now < self.due {
            return self.wait(Duration::ZERO).unwrap_or(Ok(()));
        }
        self.due = now + INTERVAL;
        self.wait(Duration::ZERO).ok_or_else(stuck)??;
        self.begin(record)
    }

    pub fn close(&mut self, record: &Record) -> io::Result<()> {
        // The fault of an earlier write no longer matters.
        let _ = self.wait(PATIENCE).ok_or_else(stuck)?;
        self.begin(record)?;
        self.wait(PATIENCE).ok_or_else(stuck)?
    }

    fn begin(&mut self, record: &Record) -> io::Result<()> {
        let ((done, writing), path, record) = (channel(), self.path.clone(), record.clone());
        std::thread::Builder::new().spawn(move || done.send(write(&path, &record)))?;
        self.writing = Some(writing);
        Ok(())
    }

    /// `None` while a write goes on.
    fn wait(&mut self, patience: Duration) -> Option<io::Result<()>> {
        let outcome = match self.writing.as_ref().map(|one| one.recv_timeout(patience)) {
            Some(Err(RecvTimeoutError::Timeout)) => return None,
            Some(Ok(outcome)) => outcome,
            _ => Ok(()),
        };
        self.writing = None;
        Some(outcome)
    }
}

fn stuck() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the disk has not finished a write")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_all_day_cause_no_more_than_two_writes_in_ten_minutes() {
        let folder = tempfile::tempdir().unwrap();
        let (file, record) = HistoryFile::open(folder.path().join("history"), Time(1));
        let (mut file, mut writes) = (file.unwrap(), 0);
        for second in 0..86_400 {
            let now = Time(1) + Duration::from_secs(second);
            file.write_soon(now);
            file.tend(now, &record).unwrap();
            if file.writing.is_some() {
                file.wait(netns_testbed::PATIENCE).unwrap().unwrap();
                writes += 1;
            }
        }
        assert!((144..=292).contains(&writes), "{writes}");
    }
}
