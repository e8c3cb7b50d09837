//! Stories of routers on named topologies, in virtual time.

mod adaptive;
mod auth;
mod backbone;
mod limits;
mod net;
mod odmrp;
mod repair;
mod trees;
mod variants;
