//! Stories of routers on named topologies, in virtual time.

mod net;
mod odmrp;
mod trees;
