//! IP multicast across Wi-Fi ad-hoc meshes, routed by ODMRP and forwarded by the kernel.
//!
//! The product is the `odmrpd` command. The library exports only its entry point.

mod checksum;
mod cli;
mod config;
mod daemon;
mod dataplane;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod diagnostics;
mod doctor;
#[cfg(fuzzing)]
pub mod fuzz;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod history;
mod host;
mod html;
#[cfg(test)]
mod key_reference;
#[cfg(feature = "sim")]
mod link_table;
#[cfg(any(test, feature = "sim"))]
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod model;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
// Only the simulator uses some of it.
#[cfg_attr(not(feature = "sim"), allow(dead_code))]
mod protocol;
#[cfg(feature = "sim")]
mod sim;
mod table;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod wire;

pub use cli::main;
