//! What the daemon learns from the machine that it runs on.

pub mod readings;
