//! Files that people write: how they are read, and the daemon's own.

mod daemon;
mod document;
mod router;
mod text;

pub use daemon::{
    Config, DEFAULT_CONFIG, DEFAULT_SOCKET, DaemonKeys, ForwarderChoice, InterfaceKeys, LanKeys,
    LogLevel, Role,
};
pub use document::Document;
pub use router::RouterKeys;
pub use text::{FileError, read_text};
