//! The `[auth]` table, and the files that hold its keys.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::text::{FileError, decode, hide_keys};
use crate::protocol::{BadSetting, Keyring};
use crate::wire::seal::Key;

const MAX_BYTES: u64 = 4096;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct AuthKeys {
    pub key_files: Vec<PathBuf>,
    pub accept_unauthenticated: bool,
}

impl AuthKeys {
    pub(super) fn validate(&self) -> Result<(), BadSetting> {
        let is_key = |path: &PathBuf| {
            let path = path.to_string_lossy();
            hide_keys(&path) != path && !path.contains(['/', '.'])
        };
        let reason = if self.key_files.is_empty() {
            "no key is named; make one with `odmrpd keygen mesh.key`, and add key-files = [\"mesh.key\"]"
                .into()
        } else if self.key_files.len() > Key::MAX {
            format!("a node has at most {} keys; remove the oldest", Key::MAX)
        } else if self.key_files.iter().any(is_key) {
            "this looks like a key; keep it in a file of its own, and name the file here".into()
        } else {
            return Ok(());
        };
        Err(BadSetting::new("auth.key-files", reason))
    }

    /// Reads the files as they are now.
    pub fn keyring(&self) -> Result<Keyring, FileError> {
        let mut keys: Vec<Key> = Vec::new();
        for path in &self.key_files {
            let key = read_key(path)?;
            if let Some(twin) = keys.iter().position(|other| other.id() == key.id()) {
                let twin = self.key_files[twin].display();
                let message = format!("its key has the ID of that in {twin}; make a new one");
                return Err(FileError::new(path, None, message));
            }
            keys.push(key);
        }
        Ok(Keyring {
            keys,
            accept_unauthenticated: self.accept_unauthenticated,
        })
    }
}

fn read_key(path: &Path) -> Result<Key, FileError> {
    let fault = |message: String| FileError::new(path, None, message);
    let unreadable = |error: io::Error| {
        let cure = match error.kind() {
            io::ErrorKind::NotFound => {
                "; copy the mesh's key here, or make one with `odmrpd keygen`"
            }
            io::ErrorKind::PermissionDenied => "; `chown` it to the user that the daemon runs as",
            _ => "",
        };
        fault(format!("cannot read the key: {error}{cure}"))
    };
    // Opening a pipe would otherwise stall the daemon.
    let mut options = File::options();
    let file = options.read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let mut file = file.map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > MAX_BYTES {
        return Err(fault("not a key file; `odmrpd keygen` makes one".into()));
    }
    let mode = metadata.mode() & 0o777;
    if mode & 0o077 != 0 {
        return Err(fault(format!(
            "others can read or change this key (mode {mode:03o}); run `chmod 600` on it"
        )));
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map_err(unreadable)?;
    parse_key(path, &bytes)
}

/// Hexadecimal digits, with any white space and `#` comments. No error quotes the file.
pub fn parse_key(path: &Path, bytes: &[u8]) -> Result<Key, FileError> {
    let rule = format!(
        "a key is {} hexadecimal digits, as `odmrpd keygen` writes",
        2 * Key::LENGTH
    );
    let mut digits = Vec::new();
    for (number, line) in (1..).zip(decode(path, bytes)?.lines()) {
        let written = line.chars().take_while(|&c| c != '#');
        for c in written.filter(|c| !c.is_whitespace()) {
            let bad = || FileError::new(path, Some(number), format!("this is no key; {rule}"));
            digits.push(c.to_digit(16).ok_or_else(bad)? as u8);
        }
    }
    if digits.len() != 2 * Key::LENGTH {
        let message = format!("it has {} digits; {rule}", digits.len());
        return Err(FileError::new(path, None, message));
    }
    let secret = std::array::from_fn(|n| digits[2 * n] << 4 | digits[2 * n + 1]);
    Ok(Key::new(&secret))
}

/// Writes a new key to a new file that only its owner can read.
pub fn make_key(path: &Path) -> Result<Key, FileError> {
    // The thread's generator is a cryptographic one, seeded by the kernel.
    let secret: [u8; Key::LENGTH] = rand::random();
    let digits: String = secret.iter().map(|octet| format!("{octet:02x}")).collect();
    let mut options = File::options();
    let file = options.write(true).create_new(true).mode(0o600).open(path);
    let written = file.and_then(|mut file| {
        file.write_all(format!("{digits}\n").as_bytes())?;
        file.sync_all()
    });
    written.map_err(|error| {
        let message = match error.kind() {
            io::ErrorKind::AlreadyExists => {
                "it exists, and is left alone; choose another name".into()
            }
            _ => format!("cannot write the key: {error}"),
        };
        FileError::new(path, None, message)
    })?;
    Ok(Key::new(&secret))
}
