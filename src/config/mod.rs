//! Files that people write: how they are read, and the daemon's own.

mod document;
mod router;
mod text;

pub use document::Document;
pub use router::RouterKeys;
pub use text::{FileError, read_text};
