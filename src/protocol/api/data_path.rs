//! The limits that the data path keeps to, in the kernel and in the model of it.
//!
//! `docs/data-path.md` explains the terms. A test holds the packet program's copies to these.

use std::time::Duration;

/// How long the sieve knows a packet. It is longer than a copy takes to come by any other path, and
/// shorter than the 4.3 s after which stamps come round again.
pub const SIEVE_MEMORY: Duration = Duration::from_secs(3);

/// A packet that a gate has held for this long is dropped. It is the longest `first-packet-wait`.
pub const LONGEST_HOLD: Duration = Duration::from_secs(10);

/// How far a group may run ahead of its `rate-limit` where it enters the mesh: enough for a video
/// frame that is sent all at once.
pub const ENTRY_BURST: Duration = Duration::from_millis(250);

/// The same on a relay. It is longer, so that a relay passes what a source with the same limit has
/// held and then drains.
pub const RELAY_BURST: Duration = Duration::from_secs(2);

/// How far a flow may run ahead of the limit that overload has set for it. Light flows wait behind as much.
pub const SHARE_BURST: Duration = Duration::from_millis(60);

/// How far a node may run ahead of its budget for the backbone, where a flow enters the mesh. It is
/// as long as a tree takes to form.
pub const BACKBONE_ENTRY_BURST: Duration = Duration::from_millis(500);

/// The same on a relay. It is longer, so that a relay passes what the source has let through.
pub const BACKBONE_RELAY_BURST: Duration = Duration::from_secs(1);

/// Bytes by which later fragments may overdraw a limit: the largest datagram, with its fragments' headers.
pub const OVERDRAFT: u64 = 72_000;

/// A packet is sent again for up to this long after a node has had it. It is 3 s out of reach, and then
/// the longest wait for a Hello.
pub const LONGEST_REPAIR: Duration = Duration::from_secs(7);

/// A flow's datagrams are counted from a multiple of this, so that a node can tell how many of the first
/// it has missed.
pub const START_STEP: u16 = 64;

/// Datagrams. A packet that is further ahead than this begins a new count, and leaves no gap.
pub const LONGEST_GAP: i32 = 512;

/// How many of a flow's latest gaps are remembered, to tell whether a packet comes too late.
pub const TIMED_GAPS: usize = 16;

/// A packet that fills a gap is relayed only if the one before the gap came less than this long ago. An
/// older one goes only to those who ask, since others may have joined or restarted since it was sent.
pub const OLDEST_RELAYED: Duration = Duration::from_millis(500);
