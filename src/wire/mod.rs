//! RFC 5444, and our messages on top of it. `docs/wire-format.md` gives the layouts.

mod branch;
mod detour;
pub mod diagnostic;
mod echo;
mod fields;
mod hello;
mod interests;
mod inventory;
mod nack;
mod place;
mod probe;
mod query;
mod readiness;
mod repair;
mod reply;
pub mod rfc5444;
pub mod seal;
mod strain;
#[cfg(test)]
pub mod tests;
pub mod tree;

pub use branch::{Branch, Service, Ticks};
pub use detour::Detour;
pub use echo::Echo;
pub use fields::{Sequence, Session};
pub use hello::{Grade, Hello, LinkState, Standing};
pub use interests::{Fact, Interest, Interests, Topic};
pub use inventory::{Inventory, Latest};
pub use nack::Nack;
pub use place::{Place, Span};
pub use probe::Probe;
pub use query::{FuzzyFields, JoinQuery};
pub use readiness::Readiness;
pub use repair::{RouteError, RouteRequest};
pub use reply::JoinReply;
pub use strain::Strain;

use rfc5444::{Envelope, Malformed};
use tree::{
    Activation, GroupHello, HopAck, JoinOffer, JoinRequest, Reboot, SourceRequest, TreeRefresh,
};

/// Declares [`Message`] over types that each have `KIND`, `read` and `write`.
macro_rules! messages {
    ($($name:ident),+ $(,)?) => {
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub enum Message { $($name($name),)+ }

        impl Message {
            /// `None` for a message of another protocol, which is skipped unread.
            pub fn read(envelope: &Envelope<'_>) -> Result<Option<Self>, Malformed> {
                match envelope.kind {
                    $($name::KIND => $name::read(&envelope.open()?).map(|message| Some(message.into())),)+
                    _ => Ok(None),
                }
            }

            pub fn write(&self) -> Vec<u8> {
                match self { $(Self::$name(message) => message.write(),)+ }
            }
        }

        $(impl From<$name> for Message {
            fn from(message: $name) -> Self {
                Self::$name(message)
            }
        })+
    };
}

messages!(
    JoinQuery,
    JoinReply,
    Hello,
    RouteError,
    RouteRequest,
    Detour,
    Probe,
    Readiness,
    Nack,
    Inventory,
    Echo,
    Strain,
    SourceRequest,
    JoinRequest,
    JoinOffer,
    Activation,
    TreeRefresh,
    GroupHello,
    HopAck,
    Reboot
);
