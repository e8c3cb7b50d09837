//! A medium of veth pairs on a bridge, which passes a frame only to the sender's neighbours.
//!
//! Every decision is a hash lookup on the ports' names, so the rules do not grow with the mesh.

use super::{Frames, Medium, frames, losses, shaping};
use crate::plan::Segment;
use crate::{Link, Mesh, Result};

pub(crate) struct Bridge<'a>(pub &'a Mesh);

impl Medium for Bridge<'_> {
    fn build(&self) -> Result {
        let topology = self.0.topology();
        let counters: String = (0..topology.nodes).map(frames::counters).collect();
        let count = frames::rules("iifname map @data", "iifname map @control");
        let hopeless = losses::hopeless(topology.has_retries);
        let mut script = format!(
            "table bridge air {{
                {counters}
                map data {{ type ifname : counter; }}
                map control {{ type ifname : counter; }}
                map retries {{ type ifname : counter; }}
                map class {{ type ifname : classid; }}
                map lossy {{ type ifname . ifname : verdict; }}
                set heard {{ type ifname . ifname; }}
                chain sent {{
                    type filter hook prerouting priority 0
                    {count}
                }}
                chain hopeless {{
                    {hopeless}
                }}
                chain range {{
                    type filter hook forward priority 0
                    iifname . oifname != @heard goto hopeless
                    meta priority set iifname map @class
                    iifname . oifname vmap @lossy
                }}
            }}\n"
        );
        for radio in self.0.interfaces().filter(|i| i.is_radio()) {
            let (port, node, class) = (radio.port(), radio.node, shaping::class(radio.node));
            script += &format!(
                "add element bridge air data {{ {port} : \"data{node}\" }}
                 add element bridge air control {{ {port} : \"control{node}\" }}
                 add element bridge air retries {{ {port} : \"retries{node}\" }}
                 add element bridge air class {{ {port} : {class} }}\n"
            );
        }
        self.0
            .air()
            .nft(&(script + &heard("add", &topology.links)))?;
        let impaired = topology
            .links
            .iter()
            .filter(|link| !link.impairment.is_none());
        self.impair(&impaired.cloned().collect::<Vec<_>>())
    }

    fn switch_on(&self) -> Result {
        Ok(())
    }

    fn set_heard(&self, links: &[Link], is_heard: bool) -> Result {
        // Deleting an absent element is an error, and adding a present one is not.
        let steps = links.chunks(1).map(|link| match is_heard {
            true => heard("add", link),
            false => heard("add", link) + &heard("delete", link),
        });
        self.0.air().nft(&steps.collect::<String>())
    }

    fn impair(&self, links: &[Link]) -> Result {
        shaping::apply(&self.0.air(), links, self.0.topology().has_retries)
    }

    fn frames(&self) -> Result<Vec<Frames>> {
        let mut sent = vec![Frames::default(); self.0.topology().nodes];
        frames::read(&self.0.air(), &mut sent)?;
        Ok(sent)
    }
}

fn heard(verb: &str, links: &[Link]) -> String {
    let mut script = String::new();
    for link in links {
        let medium = Segment::Medium(link.medium);
        for (from, to) in link.directions() {
            let (from, to) = (medium.port(from), medium.port(to));
            script += &format!("{verb} element bridge air heard {{ {from} . {to} }}\n");
        }
    }
    script
}
