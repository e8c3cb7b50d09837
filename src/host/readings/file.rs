//! Readings that another program keeps in a file.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io};

use tracing::warn;

use super::snapshot::{Snapshot, Source};
use crate::config::{Document, FileError, GivenReadings};

/// Room for over a thousand neighbours. Parsing takes up to fifty times as much memory.
const MAX_BYTES: u64 = 64 << 10;

pub(super) struct ReadingsFile<'a> {
    path: &'a Path,
    timeout: Option<Duration>,
    last_good: Option<Version>,
    last_complaint: Option<Instant>,
    is_faulty: bool,
}

struct Version {
    values: GivenReadings,
    modified: Option<SystemTime>,
    /// `modified` on the monotonic clock, so that setting the date does not age it.
    written: Instant,
}

impl<'a> ReadingsFile<'a> {
    pub fn new(path: &'a Path, timeout: Option<Duration>) -> Self {
        Self {
            path,
            timeout,
            last_good: None,
            last_complaint: None,
            is_faulty: false,
        }
    }

    pub fn read(&mut self) -> Snapshot {
        match self.refresh() {
            Ok(()) => self.is_faulty = false,
            Err(fault) => self.complain(&fault),
        }
        let is_fresh = |version: &&Version| {
            self.timeout
                .is_none_or(|limit| version.written.elapsed() <= limit)
        };
        let version = self.last_good.as_ref().filter(is_fresh);
        version
            .map(|v| Snapshot::given(&v.values, Source::File, Some(v.written)))
            .unwrap_or_default()
    }

    /// An empty or broken file may be half written, so it leaves the last good values standing.
    fn refresh(&mut self) -> Result<(), FileError> {
        let fault = |message| FileError::new(self.path, None, message);
        let metadata = fs::metadata(self.path).map_err(|error| {
            self.last_good
                .take_if(|_| error.kind() == io::ErrorKind::NotFound);
            fault(format!("cannot read it: {error}"))
        })?;
        if !metadata.is_file() || metadata.len() > MAX_BYTES {
            return Err(fault("it must be a plain file of at most 64 KiB".into()));
        }
        let text = crate::config::read_text(self.path)?;
        if text.is_empty() {
            return Ok(());
        }
        let values = Document::new(self.path, text).parse()?;
        let (modified, now) = (metadata.modified().ok(), Instant::now());
        let written = match &self.last_good {
            Some(last) if last.modified == modified => last.written,
            _ => {
                let age = modified
                    .and_then(|time| time.elapsed().ok())
                    .unwrap_or_default();
                now.checked_sub(age).unwrap_or(now)
            }
        };
        self.last_good = Some(Version {
            values,
            modified,
            written,
        });
        Ok(())
    }

    /// Once for each spell of faults, and at most once a minute.
    fn complain(&mut self, fault: &FileError) {
        if !self.is_faulty
            && self
                .last_complaint
                .is_none_or(|at| at.elapsed().as_secs() >= 60)
        {
            warn!("readings file: {fault}");
            (self.is_faulty, self.last_complaint) = (true, Some(Instant::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_half_written_file_changes_nothing_and_a_removed_one_is_unknown() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("readings.toml");
        let mut file = ReadingsFile::new(&path, None);
        for (text, speed) in [
            ("speed = 3", 3.0),
            ("", 3.0),
            ("speed =", 3.0),
            ("\u{feff}speed = 4.5\r\n", 4.5),
        ] {
            fs::write(&path, text).unwrap();
            assert_eq!(file.read().host().speed, Some(speed), "{text:?}");
        }
        fs::remove_file(&path).unwrap();
        assert_eq!(file.read(), Snapshot::default());
    }

    #[test]
    fn values_are_as_old_as_their_file() {
        let sensor = tempfile::NamedTempFile::new().unwrap();
        let hour = Duration::from_secs(3600);
        fs::write(&sensor, "speed = 3").unwrap();
        sensor
            .as_file()
            .set_modified(SystemTime::now() - 2 * hour)
            .unwrap();
        let speed = |timeout| ReadingsFile::new(sensor.path(), timeout).read().speed;
        assert!(speed(None).unwrap().age() > Some(hour));
        assert_eq!(speed(Some(hour)), None);
    }
}
