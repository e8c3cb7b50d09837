//! Meshes of network namespaces that run `odmrpd`.
//!
//! A [`Topology`] says who hears whom. [`Mesh::build`] makes a namespace for each [`Node`] and joins
//! them by a shared medium. Dropping the mesh removes it, and so does the death of its process.
//!
//! ```no_run
//! use netns_testbed::{GROUP_V4, Mesh, Stream, Topology};
//!
//! let mesh = Mesh::build(Topology::line(5))?;
//! mesh.start_all()?;
//! let listener = mesh.node(4).listen(GROUP_V4)?;
//! mesh.node(0).send(Stream::to(GROUP_V4).count(100))?;
//! assert_eq!(listener.wait_for(100)?.duplicates, 0);
//! # Ok::<(), netns_testbed::Error>(())
//! ```

pub mod bench;
pub mod browser;
mod daemon;
mod error;
mod lease;
pub mod link_bench;
#[path = "../../src/link_table/mod.rs"]
mod link_table;
mod medium;
mod mesh;
mod namespace;
mod need;
mod node;
mod plan;
mod process;
mod rival;
mod signals;
mod soak;
mod steering;
mod topology;
mod traffic;
pub mod vm;
mod wait;
mod wiring;

pub use error::{Error, Result};
pub use link_table::Strength;
pub use medium::{Count, Frames};
pub use mesh::{Mesh, Options};
pub use need::{Need, available};
pub use nix::sys::signal::Signal;
pub use node::Node;
pub use plan::Interface;
pub use soak::{Outcome, Soak};
pub use topology::{Impairment, Lan, Link, Radio, Topology};
pub use traffic::{Arrival, GROUP_V4, GROUP_V6, Listener, Report, Sender, Stream, Subscription};
pub use wait::{PATIENCE, wait_until};
