//! IP multicast across Wi-Fi ad-hoc meshes, routed by ODMRP and forwarded by the kernel.
//!
//! The product is the `odmrpd` command. The library exports only its entry point.

mod checksum;
mod cli;
mod config;
mod daemon;
mod dataplane;
#[cfg(fuzzing)]
pub mod fuzz;
mod host;
#[cfg(test)]
mod key_reference;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod protocol;
mod sim;
mod table;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod wire;

pub use cli::main;
