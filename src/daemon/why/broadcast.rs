//! The findings about broadcasts.

use super::{Findings, Situation};
use crate::daemon::report::list;

impl Findings {
    /// Returns whether any are carried.
    pub(super) fn broadcast(&mut self, situation: &Situation) -> bool {
        if let Some(address) = situation.foreign_address {
            self.fault(
                "not-broadcast",
                format!("{address} is not a multicast address, nor the broadcast address of a subnet in this node's config."),
                "send to 255.255.255.255, or to the last address of the sender's own subnet; unicast is babeld's job",
            );
        }
        let add = "add a [[broadcast]] table with the application's UDP port, such as `port = 14550`, to the config of every node, and run `odmrpd reload`";
        if situation.broadcast_ports.is_empty() {
            let text = "Broadcasts go only one hop, because the config names no port for them.";
            self.fault("broadcast", text.into(), add);
            return false;
        }
        let ports = list(&situation.broadcast_ports, "");
        self.fact(
            "broadcast-ports",
            format!("Broadcasts to these UDP ports are carried: {ports}. Any other needs a [[broadcast]] table on every node."),
        );
        if situation.flows.is_empty() {
            self.fault(
                "no-sender",
                "There is no sender: this node hears no broadcast to those ports.".into(),
                "check the application's port, and see in `odmrpd map` that all nodes have the same settings",
            );
        }
        true
    }
}
