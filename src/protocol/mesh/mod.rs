//! ODMRP and its variants.
//!
//! `odmrp` is the plain protocol. Where variants differ, it asks one of the traits in `strategy`.
//! The types that implement those traits are called mechanisms. The published ones are in
//! `mechanisms` and ours in `adaptive`, and the list below registers them all.

pub mod adaptive;
pub mod mechanisms;
mod odmrp;
mod registry;
mod strategy;

pub use odmrp::{Mesh, TreeState, plain};
pub use registry::{Mechanism, Need, check_mechanisms, needs};
pub use strategy::{Admission, QueryFilter, Refresh, Repair, UpstreamChoice};

use strategy::Delivery;

// One line for each mechanism. What follows `=>` is its table in the config, if it has one.
// Mechanisms of one kind are consulted in this order, whatever the order in the config.
registry::register! {
    QueryFilter {
        mechanisms::mpr::MPR => mpr: mechanisms::mpr::MprSettings,
        mechanisms::fuzzy::FUZZY => fuzzy: mechanisms::fuzzy::FuzzySettings,
    }
    UpstreamChoice {
        odmrp::plain::FIRST,
        mechanisms::forwarder_count::FEWEST_FORWARDERS,
        mechanisms::stability::STABLE => ncr: mechanisms::stability::NcrSettings,
        adaptive::cheapest::CHEAPEST => adaptive: adaptive::AdaptiveSettings,
    }
    Refresh {
        odmrp::plain::PERIODIC,
        mechanisms::feedback::FEEDBACK => feedback: mechanisms::feedback::FeedbackSettings,
        adaptive::backoff::BACKOFF,
    }
    Repair {
        mechanisms::prediction::PREDICTION => prediction: mechanisms::prediction::PredictionSettings,
        mechanisms::topology_change::TOPOLOGY_CHANGE,
        mechanisms::backup::BACKUP,
        mechanisms::local_repair::LOCAL,
        adaptive::handover::HANDOVER,
    }
    Admission {
        odmrp::plain::ADMIT_ALL,
        mechanisms::bandwidth::BANDWIDTH => qos: mechanisms::bandwidth::QosSettings,
    }
    Delivery {
        adaptive::branches::BRANCHES,
        odmrp::plain::BROADCAST,
    }
}
