//! Why packets are lost, and what to do about it.

use std::net::IpAddr;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::protocol::named_enum;

named_enum! {
    #[derive(Encode, Decode)]
    #[cbor(index_only)]
    pub enum Cause {
        #[n(0)] WeakLink = "weak-link",
        #[n(1)] OneWayLink = "one-way-link",
        #[n(2)] BrokenLink = "broken-link",
        #[n(3)] Overload = "overload",
        #[n(4)] Budget = "budget",
        #[n(5)] RateLimit = "rate-limit",
        #[n(6)] Mtu = "mtu",
        #[n(7)] NoRoute = "no-route",
        #[n(8)] FlowLimit = "flow-limit",
        /// Nothing on this node or its last link explains it.
        #[n(9)] EarlierHop = "earlier-hop",
    }
}

/// The likely cause of a loss, and the link that the packets take to this node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct Blame {
    #[n(0)]
    pub cause: Cause,
    #[n(1)]
    pub neighbor: Option<IpAddr>,
    #[n(2)]
    pub link_loss_percent: Option<u8>,
}

impl Cause {
    /// Those for which a node drops the packets of a known flow.
    pub const OF_DROPS: [Self; 4] = [Self::Overload, Self::Budget, Self::RateLimit, Self::Mtu];

    pub fn cure(self) -> &'static str {
        match self {
            Self::WeakLink | Self::BrokenLink => {
                "move the two nodes closer, or put another between them"
            }
            Self::OneWayLink => {
                "raise the transmit power of the node that is not heard, or open UDP port 269 in the other's firewall"
            }
            Self::Overload => {
                "send less, or broadcast at a higher rate and set `channel-capacity` to it"
            }
            Self::Budget => {
                "send less, or set `channel-capacity` to the rate at which the radios broadcast"
            }
            Self::RateLimit => "send less, or raise `rate-limit` in its [[group]]",
            Self::Mtu => "send smaller packets, or give all links one MTU",
            Self::NoRoute => "raise `limits.held-packets`",
            Self::FlowLimit => "raise `limits.flows`, and restart",
            Self::EarlierHop => "run `odmrpd trace` to find the hop",
        }
    }
}

impl Blame {
    /// Whether this node drops the packets itself.
    pub fn is_own(self) -> bool {
        self.neighbor.is_none() && Cause::OF_DROPS.contains(&self.cause)
    }

    /// Of something on the node itself.
    pub fn own(cause: Cause) -> Self {
        Self {
            cause,
            neighbor: None,
            link_loss_percent: None,
        }
    }

    /// Completes a sentence that begins "The likely cause is".
    pub fn explanation(self) -> String {
        let from = (self.neighbor).map_or(String::new(), |neighbor| format!(" from {neighbor}"));
        match self.cause {
            Cause::WeakLink => {
                let loses = |percent| format!(", which loses {percent}% of its frames");
                let loses = self.link_loss_percent.map_or(String::new(), loses);
                format!("a weak link{from}{loses}")
            }
            Cause::OneWayLink => {
                format!("a one-way link{from}, over which no repair can be asked for")
            }
            Cause::BrokenLink => format!("a break in the link{from}"),
            Cause::Overload => "overload of the channel".into(),
            Cause::Budget => "the backbone's budget".into(),
            Cause::RateLimit => "the group's `rate-limit`".into(),
            Cause::Mtu => "an MTU that is too small".into(),
            Cause::NoRoute => "a long wait for a route".into(),
            Cause::FlowLimit => "a full table of flows".into(),
            Cause::EarlierHop if self.neighbor.is_some() => {
                format!("on an earlier hop than the one{from}")
            }
            Cause::EarlierHop => "on an earlier hop".into(),
        }
    }
}
