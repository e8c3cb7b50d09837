//! Which way a flow travels under `adaptive`, and why, as `odmrpd show flows` and `odmrpd why` tell it.

use super::named_enum;

named_enum! {
    #[derive(minicbor::Encode, minicbor::Decode)]
    #[cbor(index_only)]
    pub enum Way {
        #[n(0)] Backbone = "backbone",
        #[n(1)] Tree = "tree",
        #[n(2)] Nowhere = "nowhere",
    }
}

named_enum! {
    pub enum Reason {
        Light = "light",
        NoTree = "no-tree",
        ControlBudget = "control-budget",
        TreeKeptBreaking = "tree-kept-breaking",
        TreeForming = "tree-forming",
        Detour = "detour",
        TreeEnding = "tree-ending",
        TreePays = "tree-pays",
        OlderNodes = "older-nodes",
        Unwanted = "unwanted",
        Broadcast = "broadcast",
    }
}

impl Reason {
    pub fn way(self) -> Way {
        match self {
            Self::TreePays | Self::OlderNodes => Way::Tree,
            Self::Unwanted => Way::Nowhere,
            _ => Way::Backbone,
        }
    }

    /// Completes a sentence that begins "The flow".
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Light => "travels on the backbone, because it is too light for a tree to pay",
            Self::NoTree => "travels on the backbone, because its source has built no tree",
            Self::ControlBudget => {
                "travels on the backbone, because control traffic has no room for another tree"
            }
            Self::TreeKeptBreaking => "travels on the backbone, because its tree kept breaking",
            Self::TreeForming => "travels on the backbone until its tree is ready",
            Self::Detour => {
                "travels on the backbone for a moment, to get round a link that may have broken"
            }
            Self::TreeEnding => {
                "is moving back to the backbone, because its source has given up its tree"
            }
            Self::TreePays => {
                "travels on a tree of its own, which takes less airtime than the backbone"
            }
            Self::OlderNodes => {
                "travels on a tree of its own, because some node in the mesh takes no part in the backbone"
            }
            Self::Broadcast => "is a broadcast, so it goes to every node and never gets a tree",
            Self::Unwanted => "is not relayed, because no node in the mesh listens to it",
        }
    }
}
