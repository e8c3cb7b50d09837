//! The relays that are compared, and how each is started on the middle one of three nodes.

use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command, Stdio};

use nix::unistd::Pid;
use serde::{Serialize, Serializer};

use super::{Bench, cpu, probe};
use crate::error::Context;
use crate::process::run;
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
    /// The default variant on all three nodes, so that each packet waits for a second look.
    Backbone,
}

impl Relay {
    pub const ALL: [Relay; 12] = [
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
        Relay::Backbone,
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
            Relay::Backbone => "backbone",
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
        self.forwarder().is_some() || matches!(self, Relay::TcEverywhere | Relay::Backbone)
    }

    pub fn is_paced(self) -> bool {
        self.floor() == Relay::NonePaced
    }

    /// The row whose CPU time is taken from this one's.
    pub fn floor(self) -> Relay {
        match self {
            Relay::NonePaced | Relay::MroutePaced | Relay::TcPaced | Relay::Backbone => {
                Relay::NonePaced
            }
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
            Relay::Backbone => {
                mesh.configure(&format!("forwarder = 'tc'\n{BOUNDLESS}"))?;
                mesh.start_all()?;
            }
            Relay::Nrlsmf | Relay::NrlsmfPinned => {
                let rival = nrlsmf(bench, middle)?;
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

/// Another relay's process. Dropping it ends it.
pub struct Rival {
    child: Child,
    _controller: Option<UnixDatagram>,
}

impl Rival {
    fn spawn(node: Node, command: &mut Command, controller: Option<UnixDatagram>) -> Result<Rival> {
        let log = File::create(node.log_path())?;
        let command = command.stdin(Stdio::null()).stdout(log.try_clone()?);
        Ok(Rival {
            child: command.stderr(log).spawn().context("start a relay")?,
            _controller: controller,
        })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }
}

impl Drop for Rival {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Classical flooding, with its defaults.
fn nrlsmf(bench: &Bench, node: Node) -> Result<Rival> {
    let program = std::path::absolute(bench.nrlsmf.clone().unwrap_or_default())?;
    // With no controller of ours to greet, it would greet any nrlolsr on this machine.
    let controller = UnixDatagram::bind(node.file("controller"))?;
    let mut command = node.command(program);
    command.arg("instance").arg(node.file("nrlsmf"));
    command.arg("smfServer").arg(node.file("controller"));
    Rival::spawn(node, command.args(["cf", "wlan0"]), Some(controller))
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
    Rival::spawn(node, command.args(["-n", "-N"]), None)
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
