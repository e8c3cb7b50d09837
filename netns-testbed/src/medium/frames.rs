//! Frame counts, kept by named nftables counters.

use std::iter::Sum;
use std::ops::Sub;
use std::process::Command;

use serde_json::Value;

use crate::Result;
use crate::namespace::Namespace;
use crate::process::run;

/// What a node has sent on its radios. ARP, IGMP, ICMPv6 and unicast data are neither data nor control.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Frames {
    /// IP multicast other than control traffic. Each fragment is a frame.
    pub data: Count,
    /// UDP port 269.
    pub control: Count,
    /// The tries at unicast frames after the first, where [the topology has them](crate::Topology::with_retries).
    pub retries: Count,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Count {
    pub frames: u64,
    pub bytes: u64,
}

/// Declares the counters of `node`, inside a table.
pub(super) fn counters(node: usize) -> String {
    let kinds = ["data", "control", "retries"];
    kinds
        .map(|kind| format!("counter {kind}{node} {{}}\n"))
        .concat()
}

/// Rules that sort frames into two counters, each given as an nftables expression.
pub(super) fn rules(data: &str, control: &str) -> String {
    format!(
        "udp dport 269 counter name {control} accept
         meta l4proto {{ 2, 58 }} accept comment \"IGMP and ICMPv6\"
         ip daddr 224.0.0.0/4 counter name {data}
         ip6 daddr ff00::/8 counter name {data}\n"
    )
}

/// Copies the counters found in `namespace` to their nodes' places in `frames`.
pub(super) fn read(namespace: &Namespace, frames: &mut [Frames]) -> Result {
    let json = namespace.enter(|| run(Command::new("nft").args(["-j", "list", "counters"])))?;
    let listing: Value = serde_json::from_str(&json).map_err(std::io::Error::from)?;
    for item in listing["nftables"].as_array().into_iter().flatten() {
        let counter = &item["counter"];
        let node = |kind| {
            counter["name"]
                .as_str()?
                .strip_prefix(kind)?
                .parse::<usize>()
                .ok()
        };
        let count = Count {
            frames: counter["packets"].as_u64().unwrap_or(0),
            bytes: counter["bytes"].as_u64().unwrap_or(0),
        };
        if let Some(sent) = node("data").and_then(|n| frames.get_mut(n)) {
            sent.data = count;
        } else if let Some(sent) = node("control").and_then(|n| frames.get_mut(n)) {
            sent.control = count;
        } else if let Some(sent) = node("retries").and_then(|n| frames.get_mut(n)) {
            sent.retries = count;
        }
    }
    Ok(())
}

impl Frames {
    fn combine(self, other: Frames, by: fn(u64, u64) -> u64) -> Frames {
        let each = |a: Count, b: Count| Count {
            frames: by(a.frames, b.frames),
            bytes: by(a.bytes, b.bytes),
        };
        Frames {
            data: each(self.data, other.data),
            control: each(self.control, other.control),
            retries: each(self.retries, other.retries),
        }
    }
}

impl Sub for Frames {
    type Output = Frames;

    fn sub(self, earlier: Frames) -> Frames {
        self.combine(earlier, u64::saturating_sub)
    }
}

impl Sum for Frames {
    fn sum<I: Iterator<Item = Frames>>(all: I) -> Frames {
        all.fold(Frames::default(), |sum, one| {
            sum.combine(one, u64::saturating_add)
        })
    }
}
