//! The relays that are compared, and how each is started on the middle one of three nodes.

use std::fs;
use std::process::Command;

use nix::unistd::Pid;
use serde::{Serialize, Serializer};

use super::{Bench, cpu, probe};
use crate::process::run;
use crate::rival::Rival;
use crate::{Error, Mesh, Need, Node, Result};

const UNPACED: &str = "data-jitter = '0s'";
/// So high that no budget binds, and a flow with long pauses is too light for a tree.
const BOUNDLESS: &str = "channel-capacity = '100Gb/s'\nadaptive.backbone-share = 1.0";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Relay {
    /// The floor: the listener hears the source.
    None,
    Tc,
    Mroute,
    /// The ends run the daemon too, so stamping and the listener's sieve count.
    TcEverywhere,
    Nrlsmf,
    /// Kept on the sender's core, which spares it the waking of another.
    NrlsmfPinned,
    Smcroute,
    BatmanAdv,
    /// The floor of the paced relays, which are measured in another way.
    NonePaced,
    /// What the daemon does by default on Debian's kernel.
    MroutePaced,
    /// What it does by default where multicast routing is missing or taken.
    TcPaced,
    /// The floor of the next: the ends run the default variant, and the listener hears the source.
    Ends,
    /// The default variant on all three nodes. The relay is the only way, and so sure to send.
    Backbone,
    /// The same two on a tree.
    TreeEnds,
    Tree,
    /// A fourth node might relay, so each packet waits for a second look. The work of the ends counts too.
    BackboneWaiting,
}

impl Relay {
    pub const ALL: [Relay; 16] = [
        Relay::None,
        Relay::Tc,
        Relay::Mroute,
        Relay::TcEverywhere,
        Relay::Nrlsmf,
        Relay::NrlsmfPinned,
        Relay::Smcroute,
        Relay::BatmanAdv,
        Relay::NonePaced,
        Relay::MroutePaced,
        Relay::TcPaced,
        Relay::Ends,
        Relay::Backbone,
        Relay::TreeEnds,
        Relay::Tree,
        Relay::BackboneWaiting,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Relay::None => "none",
            Relay::Tc => "tc",
            Relay::Mroute => "mroute",
            Relay::TcEverywhere => "tc-everywhere",
            Relay::Nrlsmf => "nrlsmf",
            Relay::NrlsmfPinned => "nrlsmf-pinned",
            Relay::Smcroute => "smcroute",
            Relay::BatmanAdv => "batman-adv",
            Relay::NonePaced => "none-paced",
            Relay::MroutePaced => "mroute-paced",
            Relay::TcPaced => "tc-paced",
            Relay::Ends => "ends",
            Relay::Backbone => "backbone",
            Relay::TreeEnds => "tree-ends",
            Relay::Tree => "tree",
            Relay::BackboneWaiting => "backbone-waiting",
        }
    }

    /// The daemon's `forwarder`, if the middle node alone runs it.
    pub fn forwarder(self) -> Option<&'static str> {
        match self {
            Relay::Tc | Relay::TcPaced => Some("tc"),
            Relay::Mroute | Relay::MroutePaced => Some("mroute"),
            _ => None,
        }
    }

    pub fn is_ours(self) -> bool {
        self.forwarder().is_some()
            || self == Relay::TcEverywhere
            || self.is_on_backbone()
            || self.floor() == Relay::TreeEnds
    }

    pub fn is_on_backbone(self) -> bool {
        self.floor() == Relay::Ends || self == Relay::BackboneWaiting
    }

    pub fn is_paced(self) -> bool {
        self.floor() == Relay::NonePaced
    }

    /// The row whose CPU time is taken from this one's.
    pub fn floor(self) -> Relay {
        match self {
            Relay::NonePaced | Relay::MroutePaced | Relay::TcPaced | Relay::BackboneWaiting => {
                Relay::NonePaced
            }
            Relay::Ends | Relay::Backbone => Relay::Ends,
            Relay::TreeEnds | Relay::Tree => Relay::TreeEnds,
            _ => Relay::None,
        }
    }

    pub fn is_floor(self) -> bool {
        self.floor() == self
    }

    /// Its name in tables and plots.
    pub fn label(self) -> String {
        let note = match self {
            Relay::MroutePaced => " (default)",
            _ if self.is_floor() => " (floor)",
            Relay::Backbone => "",
            _ if self.is_ours() && !self.is_paced() => " (unpaced)",
            _ => "",
        };
        format!("{}{note}", self.name())
    }

    /// The interface that applications use.
    pub fn interface(self) -> &'static str {
        match self {
            Relay::BatmanAdv => "bat0",
            _ => "wlan0",
        }
    }

    /// Fails with the cure if this machine cannot run it.
    pub fn check(self, bench: &Bench) -> Result {
        if self.is_paced() {
            cpu::idle_time(cpu::cores()?.0)?;
        }
        match self {
            Relay::Mroute => Need::MulticastRouting.check(),
            Relay::MroutePaced => Need::Fq.check().and(Need::MulticastRouting.check()),
            Relay::TcPaced => Need::Fq.check(),
            Relay::Smcroute => {
                (Need::MulticastRouting.check()).and(Need::Tool("smcrouted").check())
            }
            Relay::Nrlsmf | Relay::NrlsmfPinned if bench.nrlsmf.is_none() => {
                Err(Error::Invalid("give its path with --nrlsmf".into()))
            }
            Relay::BatmanAdv => {
                let probe = "--net ip link add bat0 type batadv".split(' ');
                let lack = "this kernel has no batman-adv: use Debian's, with `netns-testbed vm -- COMMAND`";
                let made = run(Command::new("unshare").args(probe));
                made.map(drop).map_err(|_| Error::Unsupported(lack.into()))
            }
            _ => Ok(()),
        }
    }

    /// Returns the process that it started, unless that is one of the mesh's daemons.
    pub fn start(self, bench: &Bench, mesh: &Mesh) -> Result<Option<Rival>> {
        let middle = mesh.node(1);
        match self {
            Relay::None | Relay::NonePaced => {}
            Relay::Tc | Relay::Mroute | Relay::TcPaced | Relay::MroutePaced => {
                middle.configure(&self.flooding())?;
                middle.start()?;
                self.check_pacing(middle)?;
            }
            Relay::TcEverywhere => {
                mesh.configure(&format!("variant = 'odmrp'\nforwarder = 'tc'\n{UNPACED}"))?;
                mesh.start_all()?;
            }
            Relay::Ends
            | Relay::Backbone
            | Relay::TreeEnds
            | Relay::Tree
            | Relay::BackboneWaiting => {
                mesh.configure(&format!("forwarder = 'tc'\n{BOUNDLESS}"))?;
                // A packet that the source paces leaves in an interrupt, for which no thread is charged.
                mesh.node(0).configure(UNPACED)?;
                if self.floor() == Relay::TreeEnds {
                    mesh.configure(&format!("{UNPACED}\nadaptive.backbone = false"))?;
                }
                let is_used = |node: &Node| !self.is_floor() || node.number() != 1;
                (mesh.nodes().filter(is_used)).try_for_each(|node| node.start())?;
            }
            Relay::Nrlsmf | Relay::NrlsmfPinned => {
                // Classical flooding, with its defaults.
                let program = bench.nrlsmf.clone().unwrap_or_default();
                let rival = Rival::nrlsmf(middle, &program, "cf wlan0")?;
                if self == Relay::NrlsmfPinned {
                    cpu::pin(Pid::from_raw(rival.pid() as i32), cpu::cores()?.0)?;
                }
                return Ok(Some(rival));
            }
            Relay::Smcroute => return smcroute(middle).map(Some),
            Relay::BatmanAdv => mesh.nodes().try_for_each(batman_adv)?,
        }
        Ok(None)
    }

    /// Settings for a daemon that relays everything with this forwarder.
    pub fn flooding(self) -> String {
        let forwarder = self.forwarder().unwrap_or("auto");
        let pacing = if self.is_paced() { "" } else { UNPACED };
        format!("variant = 'flood'\nforwarder = '{forwarder}'\n{pacing}")
    }

    /// A daemon that cannot pace runs without, and its figures would then have the wrong name.
    fn check_pacing(self, node: Node) -> Result {
        let qdiscs = node.run("tc qdisc show dev wlan0")?;
        if qdiscs.contains("qdisc fq ") == self.is_paced() {
            return Ok(());
        }
        Err(Error::Command {
            command: self.name().into(),
            output: format!("its qdiscs are not what its name says\n{qdiscs}"),
        })
    }
}

impl Serialize for Relay {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// A static route back out of the same interface. It has no filter for duplicates.
fn smcroute(node: Node) -> Result<Rival> {
    let group = probe::GROUP.ip();
    let config = format!("phyint wlan0 enable\nmroute from wlan0 group {group} to wlan0\n");
    fs::write(node.file("conf"), config)?;
    let mut command = node.command("smcrouted");
    for (flag, suffix) in [("-f", "conf"), ("-P", "pid"), ("-u", "sock")] {
        command.arg(flag).arg(node.file(suffix));
    }
    Rival::spawn(node, command.args(["-n", "-N"]))
}

/// With its defaults, by which it sends a group that has one listener as unicast.
fn batman_adv(node: Node) -> Result {
    let script = format!(
        "ip address flush dev wlan0
         ip link add bat0 type batadv
         ip link set wlan0 master bat0
         ip address add {}/16 dev bat0
         ip link set bat0 up",
        node.ipv4()
    );
    node.run(&script).map(drop)
}
