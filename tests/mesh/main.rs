//! Real daemons and real sockets in meshes of namespaces, one topic a module.
//!
//! A test that needs Debian's kernel lives in a module named `vm` and is ignored natively.
//! `scripts/test` runs exactly those under QEMU.

#[macro_use]
mod support;

mod adaptive;
mod applications;
mod auth;
mod backbone;
mod bench;
mod broadcasts;
mod clients;
mod delivery;
mod doctor;
mod faults;
mod fleet;
mod groups;
mod history;
mod hostile;
mod hosts;
mod lans;
mod links;
mod lossy;
mod meddlers;
mod older;
mod operation;
mod order;
mod overload;
mod package;
mod packets;
mod probe;
mod program;
mod queues;
mod radio;
mod readings;
mod repair;
mod simulator;
mod soak;
mod survey;
mod tables;
mod testbed;
mod trees;
mod untidy;
mod variants;
