//! The findings about the node itself: its interfaces, its neighbours and its rivals.

use std::net::IpAddr;

use super::{Findings, Situation};
use crate::config::Role;
use crate::daemon::report::{Interface, Neighbor, State};
use crate::dataplane::Origin;
use crate::history::Cause;
use crate::host::{Mac, mac_text};
use crate::protocol::{Family, Flow, percent};

pub const CLASH_CURE: &str = "give each machine an address of its own, and each node's Docker its own `bip`; `odmrpd map` and `odmrpd trace` show where they are";

/// Another node that serves a LAN of this one, where the election should have left only one.
pub enum SecondGateway {
    /// Its beacons come, and show that it does not get ours.
    Deaf {
        family: Family,
        lan: String,
        address: IpAddr,
    },
    /// No beacons come, but it carries this flow's packets.
    Unheard { flow: Flow, mac: Option<Mac> },
}

impl SecondGateway {
    /// The fault, and its cure.
    pub fn describe(&self) -> (String, &'static str) {
        match self {
            Self::Deaf { lan, address, .. } => (
                format!(
                    "A second gateway, {address}, serves {lan} and does not hear this node, which has to stand by."
                ),
                "let UDP port 269 in on that node's LAN interface, or upgrade it",
            ),
            Self::Unheard { flow, mac } => {
                let name = mac.map_or(String::new(), |mac| {
                    format!(", with the hardware address {},", mac_text(mac))
                });
                (
                    format!(
                        "A second gateway{name} also carries the flow from {} between the LAN and the mesh, so packets arrive twice.",
                        flow.source
                    ),
                    "let broadcasts to UDP port 269 and ff02::6d pass between the two on the LAN, and give both `role = \"lan\"` there",
                )
            }
        }
    }

    fn concerns(&self, group: IpAddr) -> bool {
        match self {
            Self::Deaf { family, .. } => *family == Family::of(group),
            Self::Unheard { flow, .. } => flow.group == group,
        }
    }
}

impl Findings {
    pub(super) fn rivals(&mut self, situation: &Situation) {
        for address in &situation.clashes {
            self.fault(
                "address-clash",
                format!("Two machines in the mesh use the address {address}, so packets from it and to it are lost."),
                CLASH_CURE,
            );
        }
        let mut seconds = situation.second_gateways.iter();
        if let Some((text, cure)) = seconds
            .find(|one| one.concerns(situation.group.group))
            .map(SecondGateway::describe)
        {
            self.fault("second-gateway", text, cure);
        }
    }

    pub(super) fn channel(&mut self, situation: &Situation) {
        if let Some((text, cure)) = &situation.slow_channel {
            self.fault("channel-capacity", text.clone(), cure);
        } else if situation.is_overloaded {
            let text = "The channel is overloaded.".into();
            self.fault("overload", text, Cause::Overload.cure());
        }
    }

    pub(super) fn interfaces(&mut self, situation: &Situation) {
        let family = if situation.group.group.is_ipv4() {
            "IPv4"
        } else {
            "IPv6"
        };
        for Interface {
            name,
            role,
            state,
            problem,
            bridge,
            ..
        } in &situation.interfaces
        {
            // A bridge's port goes by the bridge's addresses.
            let name = bridge
                .as_ref()
                .filter(|_| *state != State::Down)
                .unwrap_or(name);
            let (state, cure) = match state {
                State::Up if situation.can_send || *role == Role::Lan => continue,
                State::Up | State::NoAddress => (format!("has no {family} address"), "give it one"),
                State::Down => (
                    "is down, or has no carrier".into(),
                    "bring it up, and join the cell or plug the cable",
                ),
                State::Absent => (
                    "does not exist".into(),
                    "check its name in the config against `ip link`",
                ),
                State::Failed => (
                    "cannot be used".into(),
                    problem.as_deref().unwrap_or_default(),
                ),
            };
            self.fault("interface", format!("Interface {name} {state}."), cure);
        }
    }

    /// A link that passes Hellos may still lose frames of another kind.
    fn selective_loss(&mut self, neighbor: &Neighbor) {
        let address = neighbor.address;
        if let Some(loss) = neighbor.unicast_loss.map(percent) {
            self.fault(
                "unicast-loss",
                format!("The link to {address} loses {loss}% of unicast frames, though broadcasts pass, so this node has gone back to broadcasts there."),
                "check the two radios' drivers and their rate control, or set `unicast-frames = false`",
            );
        }
        if let Some(loss) = neighbor.large_loss.map(percent) {
            self.fault(
                "large-frame-loss",
                format!("The link from {address} loses {loss}% of large frames, which is far more than of small ones."),
                "check the MTU of everything between the two nodes, or send smaller packets",
            );
        }
    }

    pub(super) fn neighbors(&mut self, situation: &Situation) {
        let mismatch = match &situation.auth {
            None => "has a key and this node has none, so it may ignore this node",
            Some(auth) if auth.accept_unauthenticated => {
                "has the wrong key, or none, and is heard only by `accept-unauthenticated`"
            }
            Some(_) => "has the wrong key, or none, so its control packets are ignored",
        };
        for address in &situation.unauthenticated {
            self.fault(
                "wrong-key",
                format!("Neighbour {address} {mismatch}."),
                "give both nodes the same key file",
            );
        }
        for neighbor @ Neighbor { address, .. } in &situation.neighbors {
            if neighbor.other_family {
                self.fault(
                    "other-family",
                    format!("Neighbour {address} runs a variant that cannot route with this one."),
                    "give both nodes an ODMRP variant, or the same tree protocol",
                );
            } else if neighbor.one_way {
                self.fault(
                    "one-way-link",
                    format!("The link from {address} is a one-way link: it does not hear this node."),
                    "raise this node's transmit power, move it closer, or open UDP port 269 in that node's firewall",
                );
            }
            self.selective_loss(neighbor);
        }
        let hears_data = (situation.flows.iter()).any(|flow| flow.origin == Some(Origin::Mesh));
        if situation.neighbors.is_empty() && situation.can_send && situation.hellos && !hears_data {
            let filtered = situation.interfaces.iter().any(|i| i.rp_filter != 0);
            let also = if filtered {
                "; with rp_filter on, neighbours also need a common subnet"
            } else {
                ""
            };
            self.fault(
                "no-neighbor",
                "There is no neighbour: this node hears no other odmrpd.".into(),
                &format!("check that one runs in range, on the same channel and cell, and that the firewall lets UDP port 269 in{also}"),
            );
        }
    }
}
