//! IP multicast across Wi-Fi ad-hoc meshes, routed by ODMRP and forwarded by the kernel.
//!
//! The product is the `odmrpd` command. The library exports only its entry point.

mod cli;
mod config;
mod daemon;
mod dataplane;
#[cfg(fuzzing)]
pub mod fuzz;
mod host;
mod protocol;
mod sim;
mod wire;

pub use cli::main;
