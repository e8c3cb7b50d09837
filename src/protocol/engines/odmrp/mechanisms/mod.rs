//! The mechanisms of the published variants, one to a file.
//!
//! A source's mechanisms decide which fields its queries carry. Every relay keeps those fields right,
//! as a `Duty`, whether or not it uses them itself, so that variants mix.

pub mod backup;
pub mod bandwidth;
pub mod feedback;
pub mod forwarder_count;
pub mod fuzzy;
pub mod local_repair;
pub mod mpr;
pub mod prediction;
pub mod stability;
pub mod topology_change;
