//! The state machines behind the variants.

mod adaptive;
mod odmrp;
mod smf;
mod trees;

use std::ops::{Deref, DerefMut};

use super::node::Node;
use super::node::engine::Engine;
use super::{EngineKind, Settings};
pub use adaptive::repair::{Repair, takes_unicasts};
pub use adaptive::sharing::Sharing;
use adaptive::{Adaptive, tree};
use odmrp::mechanisms::{
    backup, bandwidth, feedback, forwarder_count, fuzzy, local_repair, mpr, prediction, stability,
    topology_change,
};
use odmrp::{Mesh, Register, plain};
use smf::Smf;
use trees::{Emcr, Maodv, Trees};

/// Mechanisms of one kind are consulted in this order, whatever the order in the config.
static MECHANISMS: Register = Register {
    filters: &[mpr::MPR, fuzzy::FUZZY],
    choices: &[
        plain::FIRST,
        forwarder_count::FEWEST_FORWARDERS,
        stability::STABLE,
        tree::CHEAPEST,
    ],
    refreshes: &[plain::PERIODIC, feedback::FEEDBACK, tree::BACKOFF],
    repairs: &[
        prediction::PREDICTION,
        topology_change::TOPOLOGY_CHANGE,
        backup::BACKUP,
        local_repair::LOCAL,
        tree::HANDOVER,
    ],
    admissions: &[plain::ADMIT_ALL, bandwidth::BANDWIDTH],
    deliveries: &[tree::BRANCHES, plain::BROADCAST],
};

/// The data path floods by itself.
struct Flood;

impl Engine for Flood {}

/// The engine that the settings choose.
pub enum ChosenEngine {
    Odmrp(Box<Mesh>),
    Adaptive(Box<Adaptive>),
    Other(Box<dyn Engine>),
}

impl ChosenEngine {
    pub fn new(settings: &Settings) -> Self {
        match settings.variant.engine() {
            EngineKind::Mesh => Self::around(Mesh::new(&MECHANISMS, settings), settings),
            EngineKind::Smf => Self::Other(Box::<Smf>::default()),
            EngineKind::SourceTree => Self::Other(Box::<Trees<Emcr>>::default()),
            EngineKind::SharedTree => Self::Other(Box::<Trees<Maodv>>::default()),
            EngineKind::Flood => Self::Other(Box::new(Flood)),
        }
    }

    fn around(mesh: Mesh, settings: &Settings) -> Self {
        if settings.has_backbone() {
            Self::Adaptive(Box::new(Adaptive::new(mesh)))
        } else {
            Self::Odmrp(Box::new(mesh))
        }
    }

    /// Follows settings that keep the [`EngineKind`]. Routes outlast a backbone that comes or goes.
    pub fn reconfigure(&mut self, node: &mut Node) {
        let has_backbone = node.settings.has_backbone();
        let old = std::mem::replace(self, Self::Other(Box::new(Flood)));
        *self = match old {
            Self::Odmrp(mesh) if has_backbone => Self::around(*mesh, &node.settings),
            Self::Adaptive(engine) if !has_backbone => Self::Odmrp(Box::new(engine.stop(node))),
            same => {
                *self = same;
                return self.on_settings(node);
            }
        };
        node.hasten_hello(std::time::Duration::ZERO);
        self.on_settings(node);
    }
}

impl Deref for ChosenEngine {
    type Target = dyn Engine;
    fn deref(&self) -> &Self::Target {
        match self {
            Self::Odmrp(engine) => &**engine,
            Self::Adaptive(engine) => &**engine,
            Self::Other(engine) => &**engine,
        }
    }
}

impl DerefMut for ChosenEngine {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Odmrp(engine) => &mut **engine,
            Self::Adaptive(engine) => &mut **engine,
            Self::Other(engine) => &mut **engine,
        }
    }
}
