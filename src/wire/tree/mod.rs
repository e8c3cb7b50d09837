//! The messages of the tree protocols. `docs/trees.md` gives their layouts.
//!
//! MAODV and EMCR share most of them. One that names a source is EMCR's.

mod activation;
mod join;
mod parts;
mod root;
#[cfg(test)]
pub mod strategies;

pub use activation::{Activation, Demand, HopAck, Reboot, Step};
pub use join::{JoinOffer, JoinRequest};
pub use parts::{Constraint, Hop, Micros, Needs, Position, TreeId};
pub use root::{GroupHello, SourceRequest, Status, TreeRefresh};

/// Message TLV types. Each means the same in every message that has it.
mod tlv {
    pub const TICKET: u8 = 128;
    pub const BANDWIDTH: u8 = 129;
    pub const POWER: u8 = 130;
    pub const MAX_DELAY: u8 = 131;
    pub const TIME_LIMIT: u8 = 132;
    pub const DELAY: u8 = 133;
    pub const ELAPSED: u8 = 134;
    pub const BUDGET: u8 = 135;
    pub const LIFETIME: u8 = 136;
    pub const UNANSWERED: u8 = 137;
    pub const CONSTRAINT: u8 = 138;
    pub const UNFILTERED: u8 = 139;
    pub const CANDIDATE: u8 = 140;
    pub const REQUEST: u8 = 141;
    pub const DISTANCE: u8 = 142;
    pub const STEP: u8 = 143;
    pub const SENDS_ONLY: u8 = 144;
    pub const STATUS: u8 = 145;
}
