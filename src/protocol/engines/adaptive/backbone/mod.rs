//! The backbone, which carries every flow that has no tree. It is worked out from Hellos alone.

pub mod links;
pub mod listeners;
mod neighborhood;
pub mod planner;
pub mod roll_call;
pub mod senders;
mod slots;
