//! The two ways to move a packet that the packet program has decided to forward.

use super::error::{Error, MrouteError};
use super::mroute::Mroute;
use crate::config::ForwarderChoice;
use crate::protocol::{Flow, InterfaceId, InterfaceSet};

/// Where a flow comes in, and where it goes out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub input: InterfaceId,
    pub outputs: InterfaceSet,
}

/// The packet program clones whatever a forwarder has no entry for.
pub trait Forwarder {
    fn kind(&self) -> ForwarderChoice;

    fn add_interface(&mut self, id: InterfaceId, ifindex: u32) -> Result<(), MrouteError>;

    fn remove_interface(&mut self, id: InterfaceId);

    /// Returns whether the forwarder now moves the flow's packets.
    fn set(&mut self, flow: Flow, entry: Entry) -> bool;

    fn remove(&mut self, flow: Flow);
}

/// Leaves every packet to the program.
struct Tc;

impl Forwarder for Tc {
    fn kind(&self) -> ForwarderChoice {
        ForwarderChoice::Tc
    }

    fn add_interface(&mut self, _: InterfaceId, _: u32) -> Result<(), MrouteError> {
        Ok(())
    }

    fn remove_interface(&mut self, _: InterfaceId) {}

    fn set(&mut self, _: Flow, _: Entry) -> bool {
        false
    }

    fn remove(&mut self, _: Flow) {}
}

pub fn open(choice: ForwarderChoice) -> Result<Box<dyn Forwarder>, Error> {
    if choice == ForwarderChoice::Tc {
        return Ok(Box::new(Tc));
    }
    match Mroute::open() {
        Ok(mroute) => Ok(Box::new(mroute)),
        Err(reason) if choice == ForwarderChoice::Auto => {
            tracing::info!("forwarding with tc, because {reason}");
            Ok(Box::new(Tc))
        }
        Err(error) => Err(error.into()),
    }
}
