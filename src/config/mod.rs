//! Files that people write: how they are read, and the daemon's own.

mod bundle;
mod daemon;
mod document;
mod includes;
mod keys;
mod readings;
mod router;
mod text;

#[cfg(test)]
pub use bundle::Bundle;
pub use daemon::{
    Config, DEFAULT_CONFIG, DEFAULT_SOCKET, DaemonKeys, ForwarderChoice, InterfaceKeys, LanKeys,
    LogLevel, Role,
};
pub use document::Document;
pub use keys::make_key;
#[cfg(fuzzing)]
pub use keys::parse_key;
pub use readings::{GivenReadings, NeighborAddress, Position, ReadingsKeys};
pub use router::RouterKeys;
#[cfg(fuzzing)]
pub use text::decode;
pub use text::{FileError, read_text};
