//! A medium of `mac80211_hwsim` radios, which run the kernel's real 802.11 stack.
//!
//! Two such radios hear each other when their group masks share a bit, so each link gets one bit.
//! An nftables ingress rule would not do: it runs after tc, where the daemon would already have
//! noted a frame from out of range as seen.

use std::fs;
use std::path::Path;

use super::{Frames, Medium, frames, hwsim_netlink};
use crate::error::Context;
use crate::namespace::Namespace;
use crate::plan::Segment;
use crate::process::run;
use crate::{Error, Interface, Link, Mesh, Need, PATIENCE, Radio, Result, wait_until};

const DEBUGFS: &str = "/sys/kernel/debug/ieee80211";

pub(crate) struct Hwsim<'a>(pub &'a Mesh);

impl Hwsim<'_> {
    fn radios(&self) -> impl Iterator<Item = &Interface> {
        self.0.interfaces().filter(|interface| interface.is_radio())
    }

    /// These names are global, not per namespace.
    fn phy(&self, port: &str) -> String {
        format!("{}.{port}", self.0.name())
    }

    fn change_mask(&self, port: &str, change: impl Fn(u64) -> u64) -> Result {
        let path = format!("{DEBUGFS}/{}/hwsim/group", self.phy(port));
        let text = fs::read_to_string(&path).context(format_args!("read {path}"))?;
        let mask = u64::from_str_radix(text.trim(), 16).map_err(std::io::Error::other)?;
        fs::write(&path, format!("{:#x}", change(mask))).context(format_args!("write {path}"))
    }

    fn add_radio(&self, radio: &Interface) -> Result {
        let (phy, namespace) = (self.phy(&radio.port()), self.0.node(radio.node).namespace());
        // Radios made in one namespace hear only each other, wherever they move afterwards.
        let air = self.0.air();
        air.enter(|| {
            hwsim_netlink::new_radio(&phy).context(format_args!("create the radio {phy}"))
        })?;
        iw(&air, &format!("phy {phy} set netns name {}", namespace.0))?;
        self.change_mask(&radio.port(), |_| 0)?;
        let kind = if self.0.topology().radio == Radio::Ibss {
            "ibss"
        } else {
            "mp"
        };
        let Interface {
            name, mac, node, ..
        } = radio;
        iw(
            &namespace,
            &format!("phy {phy} interface add {name} type {kind} addr {mac}"),
        )?;
        let counters = frames::counters(*node);
        let count = frames::rules(&format!("\"data{node}\""), &format!("\"control{node}\""));
        namespace.nft(&format!(
            "table netdev testbed {{
                {counters}
                chain {name} {{
                    type filter hook egress device {name} priority 0
                    {count}
                }}
            }}"
        ))
    }

    /// Whether each end of `link` has the other as a station that it takes data from.
    fn is_peered(&self, link: &Link) -> Result<bool> {
        let end = |node| {
            let mut radios = self.radios();
            let found =
                radios.find(|r| r.node == node && r.segment == Segment::Medium(link.medium));
            found.expect("a link's ends have radios on its medium")
        };
        Ok(link.directions().all(|(from, to)| {
            let query = format!("dev {} station get {}", end(to).name, end(from).mac);
            iw(&self.0.node(to).namespace(), &query).is_ok_and(|station| {
                self.0.topology().radio == Radio::Ibss || station.contains("ESTAB")
            })
        }))
    }
}

impl Medium for Hwsim<'_> {
    fn build(&self) -> Result {
        Need::Hwsim.check()?;
        let links = &self.0.topology().links;
        if links.len() > u64::BITS as usize {
            return Err(unsupported("more than 64 links"));
        }
        if !Path::new(DEBUGFS).exists() {
            let cure = "hwsim radios need debugfs: mount -t debugfs none /sys/kernel/debug";
            return Err(Error::Unsupported(cure.into()));
        }
        self.impair(links)?;
        self.radios().try_for_each(|radio| self.add_radio(radio))?;
        self.set_heard(links, true)
    }

    fn switch_on(&self) -> Result {
        for radio in self.radios() {
            let (name, network) = (&radio.name, radio.segment.bridge());
            let join = match self.0.topology().radio {
                Radio::Ibss => format!("ibss join {network} 2412 fixed-freq 02:ff:00:00:00:01"),
                _ => format!("mesh join {network} freq 2412 mesh_fwding=0"),
            };
            iw(
                &self.0.node(radio.node).namespace(),
                &format!("dev {name} {join}"),
            )?;
        }
        let mut links = self.0.topology().links.iter();
        links.try_for_each(|link| wait_until(PATIENCE, || self.is_peered(link)))
    }

    fn set_heard(&self, links: &[Link], heard: bool) -> Result {
        for link in links {
            if link.one_way {
                return Err(unsupported("one-way links"));
            }
            let same =
                |known: &Link| known.medium == link.medium && known.joins(link.from, link.to);
            let number = self.0.topology().links.iter().position(same);
            let bit = 1 << number.ok_or_else(|| unsupported("links that the topology lacks"))?;
            for node in [link.from, link.to] {
                let port = Segment::Medium(link.medium).port(node);
                self.change_mask(&port, |mask| if heard { mask | bit } else { mask & !bit })?;
            }
        }
        Ok(())
    }

    fn impair(&self, links: &[Link]) -> Result {
        if links.iter().all(|link| link.impairment.is_none()) {
            return Ok(());
        }
        Err(unsupported("loss, delay or a rate"))
    }

    fn frames(&self) -> Result<Vec<Frames>> {
        let mut sent = vec![Frames::default(); self.0.topology().nodes];
        self.0
            .nodes()
            .try_for_each(|node| frames::read(&node.namespace(), &mut sent))?;
        Ok(sent)
    }
}

fn iw(namespace: &Namespace, words: &str) -> Result<String> {
    run(namespace.command("iw").args(words.split(' ')))
}

fn unsupported(what: &str) -> Error {
    Error::Unsupported(format!(
        "hwsim radios cannot have {what}: use the radio `veth`"
    ))
}
