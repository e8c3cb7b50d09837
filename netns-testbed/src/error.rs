//! What can go wrong, in words for the person at the terminal.

use std::{fmt, io};

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(thiserror::Error)]
pub enum Error {
    /// The request makes no sense: a bad topology, an unknown node.
    #[error("{0}")]
    Invalid(String),
    /// This machine lacks a privilege, a tool or a kernel feature.
    #[error("{0}")]
    Unsupported(String),
    #[error("`{command}` failed: {output}")]
    Command { command: String, output: String },
    #[error("timed out {0}")]
    Timeout(String),
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A test that returns an error prints it with `Debug`.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Names the action that a system call was part of.
pub(crate) trait Context<T> {
    fn context(self, action: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, action: impl fmt::Display) -> Result<T> {
        self.map_err(|source| Error::System {
            action: action.to_string(),
            source: source.into(),
        })
    }
}
