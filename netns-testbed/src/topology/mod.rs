//! Who hears whom, and who is cabled to whom. Nodes are numbered from 0.

mod file;
mod shapes;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Strength;

/// A Linux bridge takes 1,023 ports.
const MAX_NODES: usize = 1000;
/// Media and LANs each have this many subnets in the address plan.
pub(crate) const MAX_SEGMENTS: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    /// The number of mesh nodes. The hosts of LANs are numbered after them.
    pub nodes: usize,
    pub radio: Radio,
    pub links: Vec<Link>,
    /// A unicast frame has seven tries at a link's loss, as on Wi-Fi, and not one.
    #[serde(default)]
    pub has_retries: bool,
    pub lans: Vec<Lan>,
    /// Settings for every daemon.
    pub daemon: toml::Table,
    /// Settings for single daemons, on top of those.
    pub node_daemon: BTreeMap<usize, toml::Table>,
}

/// What a mesh interface is made of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Radio {
    /// A veth pair on a filtering bridge
    #[default]
    Veth,
    /// A mac80211_hwsim radio in ad-hoc mode
    Ibss,
    /// A mac80211_hwsim radio as a mesh point, with its own forwarding off
    #[serde(rename = "802.11s")]
    #[value(name = "802.11s")]
    MeshPoint,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub from: usize,
    pub to: usize,
    /// A node gets one radio for each medium that it has a link on.
    pub medium: usize,
    /// `to` hears `from`, but not the reverse.
    pub one_way: bool,
    pub impairment: Impairment,
    /// What the receiving daemon finds in its readings file. It has no bearing on the loss.
    pub signal: Option<Strength>,
}

/// What a link does to frames. The default is a perfect link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Impairment {
    pub loss_percent: f64,
    pub delay: Duration,
    pub rate_kbit: Option<u32>,
    /// Frames whose IP packet has more bytes than this are all lost.
    pub largest_frame: Option<u16>,
    /// Unicast frames are all lost, whatever becomes of broadcasts.
    #[serde(default)]
    pub drops_unicast: bool,
}

/// A switch that joins mesh nodes to hosts that run no daemon.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lan {
    pub gateways: Vec<usize>,
    pub hosts: usize,
    /// Whether the switch snoops IGMP and MLD. It is never a querier.
    #[serde(default)]
    pub snooping: bool,
}

impl Topology {
    /// Nodes joined by two-way links on one medium.
    pub fn new(nodes: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Topology {
        let links = links.into_iter().map(|(a, b)| Link::new(a, b)).collect();
        Topology {
            nodes,
            links,
            ..Topology::default()
        }
    }

    pub fn with_link(mut self, link: Link) -> Topology {
        self.links.push(link);
        self
    }

    pub fn with_lan(mut self, lan: Lan) -> Topology {
        self.lans.push(lan);
        self
    }

    pub fn with_radio(mut self, radio: Radio) -> Topology {
        self.radio = radio;
        self
    }

    /// Gives a unicast frame seven tries at a link's loss.
    pub fn with_retries(mut self) -> Topology {
        self.has_retries = true;
        self
    }

    pub fn without_signals(mut self) -> Topology {
        self.links.iter_mut().for_each(|link| link.signal = None);
        self
    }

    /// What the topology does to the frames from one node to another, for a test to build on.
    pub fn impairment(&self, from: usize, to: usize) -> Impairment {
        let carries = |link: &&Link| link.directions().any(|ends| ends == (from, to));
        let link = self.links.iter().rfind(carries);
        link.map_or(Impairment::default(), |link| link.impairment)
    }

    /// The number of mesh nodes and LAN hosts together.
    pub(crate) fn machines(&self) -> usize {
        self.lans
            .iter()
            .fold(self.nodes, |sum, lan| sum.saturating_add(lan.hosts))
    }

    /// The media that `node` has a radio on. A node without links is on medium 0.
    pub(crate) fn media_of(&self, node: usize) -> BTreeSet<usize> {
        let touching = self
            .links
            .iter()
            .filter(|link| link.from == node || link.to == node);
        let mut media: BTreeSet<_> = touching.map(|link| link.medium).collect();
        if media.is_empty() {
            media.insert(0);
        }
        media
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        self.check_size()?;
        self.links
            .iter()
            .try_for_each(|link| self.check_link(link))?;
        self.lans.iter().try_for_each(|lan| self.check_lan(lan))?;
        self.node_daemon
            .keys()
            .try_for_each(|&node| self.check_node(node))
    }

    fn check_size(&self) -> Result<(), String> {
        if self.nodes == 0 || self.machines() > MAX_NODES {
            return Err(format!(
                "a mesh has 1 to {MAX_NODES} nodes, LAN hosts included"
            ));
        }
        if self.lans.len() > MAX_SEGMENTS {
            return Err(format!("a mesh has at most {MAX_SEGMENTS} LANs"));
        }
        Ok(())
    }

    pub(crate) fn check_node(&self, node: usize) -> Result<(), String> {
        if node < self.nodes {
            return Ok(());
        }
        Err(format!(
            "there is no node {node}: they are 0 to {}",
            self.nodes - 1
        ))
    }

    pub(crate) fn check_link(&self, link: &Link) -> Result<(), String> {
        self.check_node(link.from)?;
        self.check_node(link.to)?;
        if link.from == link.to {
            return Err(format!("node {} cannot have a link to itself", link.from));
        }
        if link.medium >= MAX_SEGMENTS {
            return Err(format!("media are numbered 0 to {}", MAX_SEGMENTS - 1));
        }
        link.impairment.check()
    }

    fn check_lan(&self, lan: &Lan) -> Result<(), String> {
        if BTreeSet::from_iter(&lan.gateways).len() != lan.gateways.len() {
            return Err("a LAN names one gateway twice".into());
        }
        lan.gateways
            .iter()
            .try_for_each(|&node| self.check_node(node))
    }
}

impl Link {
    pub fn new(from: usize, to: usize) -> Link {
        Link {
            from,
            to,
            ..Link::default()
        }
    }

    pub fn one_way(from: usize, to: usize) -> Link {
        Link {
            one_way: true,
            ..Link::new(from, to)
        }
    }

    pub fn on_medium(self, medium: usize) -> Link {
        Link { medium, ..self }
    }

    pub fn impaired(self, impairment: Impairment) -> Link {
        Link { impairment, ..self }
    }

    /// The signal's mean, and its standard deviation.
    pub fn with_signal(self, mean_dbm: f64, deviation_db: f64) -> Link {
        let signal = Some(Strength {
            mean_dbm,
            deviation_db,
        });
        Link { signal, ..self }
    }

    /// Whether the link is between these two, in either order.
    pub fn joins(&self, a: usize, b: usize) -> bool {
        (self.from, self.to) == (a, b) || (self.from, self.to) == (b, a)
    }

    /// Each (sender, receiver) that the link carries.
    pub(crate) fn directions(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let both = [(self.from, self.to), (self.to, self.from)];
        both.into_iter().take(if self.one_way { 1 } else { 2 })
    }
}

impl Impairment {
    pub fn loss(percent: f64) -> Impairment {
        Impairment {
            loss_percent: percent,
            ..Impairment::default()
        }
    }

    pub fn with_delay(self, delay: Duration) -> Impairment {
        Impairment { delay, ..self }
    }

    pub fn with_rate_kbit(self, rate: u32) -> Impairment {
        Impairment {
            rate_kbit: Some(rate),
            ..self
        }
    }

    /// Loses every frame whose IP packet has more than `bytes`.
    pub fn dropping_over(self, bytes: u16) -> Impairment {
        Impairment {
            largest_frame: Some(bytes),
            ..self
        }
    }

    /// Loses every unicast frame.
    pub fn dropping_unicast(self) -> Impairment {
        Impairment {
            drops_unicast: true,
            ..self
        }
    }

    pub(crate) fn is_none(&self) -> bool {
        *self == Impairment::default()
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if !(0.0..=100.0).contains(&self.loss_percent) {
            return Err(format!(
                "a loss of {}% is not between 0 and 100",
                self.loss_percent
            ));
        }
        if self.rate_kbit == Some(0) {
            return Err("a link's rate must be at least 1 kbit/s".into());
        }
        Ok(())
    }
}

impl Lan {
    pub fn new(gateways: &[usize], hosts: usize) -> Lan {
        Lan {
            gateways: gateways.to_vec(),
            hosts,
            snooping: false,
        }
    }

    pub fn snooping(self) -> Lan {
        Lan {
            snooping: true,
            ..self
        }
    }
}
