//! The map of the mesh, as a NetJSON NetworkGraph. The fields are the JSON of `odmrpd map`: add, but
//! never rename.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::account::{Neighbor, Profile};
use super::odd::oddities;
use super::topology::{self, State, Topology};
use crate::config::Position;
use crate::protocol::named_enum;
use crate::wire::seal::Key;

/// A link that delivers less than this share still gets a finite cost.
const LEAST_DELIVERY: f64 = 0.01;

named_enum! {
    pub enum Role {
        Gateway = "gateway",
        Standby = "standby",
        Relay = "relay",
        Leaf = "leaf",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Map {
    pub r#type: String,
    pub protocol: String,
    pub version: String,
    pub metric: String,
    pub router_id: String,
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Node {
    pub id: String,
    pub label: String,
    pub local_addresses: Vec<IpAddr>,
    pub properties: NodeProperties,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeProperties {
    pub state: State,
    pub name: Option<String>,
    pub version: Option<String>,
    pub variant: Option<String>,
    pub role: Option<Role>,
    pub backbone: Option<bool>,
    pub battery: Option<f64>,
    pub position: Option<Position>,
    pub groups: Vec<IpAddr>,
    pub relays: Vec<IpAddr>,
    pub address_clash: bool,
    pub truncated: bool,
    /// The IDs of its keys.
    #[serde(default)]
    pub keys: Option<Vec<String>>,
    /// A digest of the settings that must agree.
    #[serde(default)]
    pub settings: Option<String>,
    /// What it has otherwise than most nodes.
    #[serde(default)]
    pub odd: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Link {
    pub source: String,
    pub target: String,
    /// The expected transmissions of a frame and its acknowledgement (ETX).
    pub cost: f64,
    pub properties: LinkProperties,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LinkProperties {
    /// These two are of the worse direction.
    pub signal_dbm: Option<i8>,
    pub loss: Option<f64>,
    pub signal_at_source_dbm: Option<i8>,
    pub signal_at_target_dbm: Option<i8>,
    /// The share of the other end's frames that this one misses. It is 1 if it hears none.
    pub loss_at_source: Option<f64>,
    pub loss_at_target: Option<f64>,
    /// One of the ends has counted too few frames for the losses to be trusted.
    #[serde(default)]
    pub unsure: bool,
    pub one_way: bool,
    /// The ends' keys differ.
    #[serde(default)]
    pub unverified: bool,
}

impl Link {
    /// Whether every frame is refused for want of a key, so that nothing is known of its loss.
    pub fn is_refused(&self) -> bool {
        self.properties.unverified && self.properties.loss.is_none()
    }
}

impl Map {
    pub fn new(topology: &Topology<'_>) -> Self {
        let mut ends: BTreeMap<[usize; 2], [Option<&Neighbor>; 2]> = BTreeMap::new();
        for (place, node) in topology.nodes.iter().enumerate() {
            for (other, entry) in node.hears() {
                let pair = [place.min(other), place.max(other)];
                ends.entry(pair).or_default()[usize::from(place > other)] = Some(entry);
            }
        }
        let profiles = topology
            .nodes
            .iter()
            .map(|node| node.account?.profile.as_ref());
        let oddities = oddities(&Vec::from_iter(profiles));
        let at = |place: usize| &topology.nodes[place];
        Self {
            r#type: "NetworkGraph".into(),
            protocol: "odmrpd".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            metric: "ETX".into(),
            router_id: topology
                .nodes
                .first()
                .map(|own| own.id.clone())
                .unwrap_or_default(),
            nodes: topology.nodes.iter().zip(oddities).map(node).collect(),
            links: Vec::from_iter(
                ends.into_iter()
                    .map(|(pair, ends)| link(pair.map(at), ends)),
            ),
        }
    }
}

fn node((node, odd): (&topology::Node<'_>, Vec<String>)) -> Node {
    let profile = node.account.and_then(|account| account.profile.as_ref());
    let name = node.account.map(|account| account.name.clone());
    let position = profile
        .and_then(|profile| profile.position)
        .map(|(north, east)| Position {
            latitude: f64::from(north) / Profile::DEGREE,
            longitude: f64::from(east) / Profile::DEGREE,
        });
    Node {
        id: node.id.clone(),
        label: name
            .clone()
            .filter(|name| !name.is_empty())
            .unwrap_or(node.id.clone()),
        local_addresses: node
            .account
            .map_or(Vec::new(), |account| account.addresses[1..].to_vec()),
        properties: NodeProperties {
            state: node.state,
            name,
            version: profile.map(|profile| profile.version.clone()),
            variant: profile.map(|profile| profile.variant.clone()),
            role: profile.map(role),
            backbone: profile.map(|profile| profile.is_on_backbone),
            battery: profile
                .and_then(|profile| profile.battery_percent)
                .map(share),
            position: position.filter(Position::is_on_earth),
            groups: profile.map_or(Vec::new(), |profile| profile.listens_to.clone()),
            relays: profile.map_or(Vec::new(), |profile| profile.relays.clone()),
            address_clash: node.has_twin,
            truncated: node.account.is_some_and(|account| account.is_cut),
            keys: (profile.and_then(|profile| profile.keys.as_ref()))
                .map(|keys| keys.iter().copied().map(Key::id_text).collect()),
            settings: (profile.and_then(|profile| profile.settings)).map(|parts| {
                format!(
                    "{:08x}",
                    parts
                        .iter()
                        .fold(0, |all: u32, part| all.rotate_left(1) ^ part)
                )
            }),
            odd,
        },
    }
}

fn role(profile: &Profile) -> Role {
    match profile.serves_lan {
        Some(true) => Role::Gateway,
        Some(false) => Role::Standby,
        None if profile.is_on_backbone || !profile.relays.is_empty() => Role::Relay,
        None => Role::Leaf,
    }
}

/// `ends` has what each of the nodes says of the other.
fn link(nodes: [&topology::Node<'_>; 2], ends: [Option<&Neighbor>; 2]) -> Link {
    let [source, target] = nodes.map(|node| node.id.clone());
    let has = |end: usize, flag| ends[end].is_some_and(|entry| entry.has(flag));
    let signals = ends.map(|end| end?.signal_dbm);
    // The receiver's own count is the fresher and the finer, but it may not have answered.
    let losses = [0, 1].map(|end| {
        let own = ends[end].and_then(|entry| entry.loss_percent);
        own.or_else(|| ends[1 - end]?.loss_to_percent)
    });
    let [loss_at_source, loss_at_target] = [0, 1].map(|end| {
        let has_listed_all = nodes[end].account.is_some_and(|account| !account.is_cut);
        let is_deaf =
            ends[end].is_none() && (has_listed_all || has(1 - end, Neighbor::DOES_NOT_HEAR_US));
        losses[end].map(share).or(is_deaf.then_some(1.0))
    });
    let delivery: f64 = losses
        .iter()
        .flatten()
        .map(|&loss| 1.0 - share(loss))
        .product();
    Link {
        source,
        target,
        cost: (100.0 / delivery.max(LEAST_DELIVERY)).round() / 100.0,
        properties: LinkProperties {
            signal_dbm: signals.into_iter().flatten().min(),
            loss: losses.into_iter().flatten().max().map(share),
            signal_at_source_dbm: signals[0],
            signal_at_target_dbm: signals[1],
            loss_at_source,
            loss_at_target,
            unsure: (0..2).any(|end| has(end, Neighbor::IS_UNSURE)),
            unverified: (0..2).any(|end| has(end, Neighbor::IS_UNVERIFIED)),
            one_way: (0..2).any(|end| has(end, Neighbor::DOES_NOT_HEAR_US)),
        },
    }
}

fn share(percent: u8) -> f64 {
    f64::from(percent.min(100)) / 100.0
}
