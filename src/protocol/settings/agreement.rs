//! The settings that must be the same on every node, in a form that nodes can compare.

use sha2::{Digest, Sha256};

use super::{GroupSettings, Settings};

/// What each part of `Settings::digest` covers.
pub const AGREED_PARTS: [&str; 4] = ["variant", "channel-capacity", "[[group]]", "[[broadcast]]"];

impl Settings {
    /// Nodes of different releases compare these, so the text that is hashed must never change.
    pub fn digest(&self) -> [u32; AGREED_PARTS.len()] {
        let mut groups = Vec::from_iter(self.groups.iter().filter_map(shared_keys));
        groups.sort();
        let ports = Vec::from_iter(self.broadcast_ports().iter().map(u16::to_string));
        let parts = [
            format!("{} {}", self.variant, self.has_backbone()),
            self.channel_capacity.0.to_string(),
            groups.join("\n"),
            ports.join("\n"),
        ];
        parts.map(|text| {
            let hash = Sha256::digest(text);
            u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]])
        })
    }
}

/// `None` if the table has only keys that are each node's own affair.
fn shared_keys(group: &GroupSettings) -> Option<String> {
    let flood = group.flood.or(group.range.is_link_local().then_some(true));
    let keys = [
        flood.map(|flood| format!(" flood {flood}")),
        group
            .priority
            .map(|priority| format!(" priority {priority}")),
        (group.repair).map(|limit| format!(" repair {}", limit.0.unwrap_or_default().as_millis())),
    ];
    let keys = String::from_iter(keys.into_iter().flatten());
    (!keys.is_empty()).then(|| format!("{}{keys}", group.range.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(text: &str) -> [u32; 4] {
        toml::from_str::<Settings>(text).unwrap().digest()
    }

    #[test]
    fn it_ignores_order_spelling_and_local_choices_and_never_changes() {
        let one = "broadcast = [{ port = 2 }, { port = 1 }]
            group = [{ range = '224.0.0.251' }, { range = '239.1.1.1', priority = 'high', repair = '1s' }]";
        let other = "broadcast = [{ port = 1 }, { port = 2 }, { port = 1 }]
            limits.flows = 9
            group = [
                { range = '239.1.1.1/32', priority = 'High', repair = '1000ms', join = true },
                { range = '239.2.0.0/16', ttl = 9 },
                { range = '224.0.0.251', flood = true },
            ]";
        assert_eq!(digest(one), digest(other));
        assert_eq!(
            digest(one),
            [0xc2752dbb, 0x515ea18b, 0x5502c96c, 0xb598b3a6]
        );
    }
}
