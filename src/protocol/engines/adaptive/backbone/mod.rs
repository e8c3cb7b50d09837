//! The backbone, which carries every flow that has no tree. It is worked out from Hellos alone.

mod audience;
mod listeners;
mod neighborhood;
mod pace;
pub mod planner;
pub mod roll_call;
pub mod senders;
mod slots;
