//! The `[[broadcast]]` tables, each of which names a UDP port whose broadcasts are carried.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::check::{Checked, require, within};
use super::groups::RepairLimit;
use super::{GroupPolicy, Settings};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BroadcastSettings {
    pub port: u16,
}

impl BroadcastSettings {
    pub const MAX: usize = 64;
    /// The ports that must stay on their link, and whose they are.
    const RESERVED: [(u16, &str); 3] = [(67, "DHCP"), (68, "DHCP"), (269, "the daemon")];
}

impl Settings {
    pub fn broadcast_ports(&self) -> BTreeSet<u16> {
        self.broadcasts.iter().map(|table| table.port).collect()
    }

    /// Every node and LAN gets them. Their senders have not chosen a TTL with a distance in mind.
    pub(super) fn broadcast_policy(&self) -> GroupPolicy {
        let is_named = !self.broadcasts.is_empty();
        let is_repaired = is_named && self.has_backbone() && self.repairs_packets();
        GroupPolicy {
            join: is_named,
            flood: is_named && !self.has_backbone(),
            ttl: Some(u8::MAX),
            repair: RepairLimit::DEFAULT.0.filter(|_| is_repaired),
            ..GroupPolicy::default()
        }
    }

    pub(super) fn check_broadcasts(&self) -> Checked {
        for (n, &BroadcastSettings { port }) in self.broadcasts.iter().enumerate() {
            let (key, most) = (format!("broadcast.{n}.port"), BroadcastSettings::MAX);
            require(
                n < most,
                &key,
                format!("at most {most} ports can be carried"),
            )?;
            within(&key, port, 1..=u16::MAX)?;
            for (reserved, owner) in BroadcastSettings::RESERVED {
                let reason =
                    format!("port {port} belongs to {owner}, and must stay on its link; remove it");
                require(port != reserved, &key, reason)?;
            }
        }
        Ok(())
    }
}
