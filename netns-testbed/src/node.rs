//! One machine of a mesh: its addresses, and ways to act on it.

use std::ffi::OsStr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Command;

use crate::namespace::Namespace;
use crate::plan::Segment;
use crate::{Frames, Interface, Listener, Mesh, Result, Sender, Stream, Subscription};

/// A mesh node or a LAN host.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub(crate) mesh: &'a Mesh,
    number: usize,
    interfaces: &'a [Interface],
}

impl<'a> Node<'a> {
    pub(crate) fn new(mesh: &'a Mesh, number: usize, interfaces: &'a [Interface]) -> Node<'a> {
        Node {
            mesh,
            number,
            interfaces,
        }
    }

    pub fn number(&self) -> usize {
        self.number
    }

    /// Whether this is a LAN host, which runs no daemon.
    pub fn is_host(&self) -> bool {
        self.number >= self.mesh.topology().nodes
    }

    /// Radios first. The methods below speak of the first.
    pub fn interfaces(&self) -> &'a [Interface] {
        self.interfaces
    }

    pub fn ipv4(&self) -> Ipv4Addr {
        self.interfaces[0].ipv4
    }

    pub fn ipv6(&self) -> Ipv6Addr {
        self.interfaces[0].ipv6
    }

    /// The address in the family of `group`.
    pub fn address_for(&self, group: IpAddr) -> IpAddr {
        match group {
            IpAddr::V4(_) => self.ipv4().into(),
            IpAddr::V6(_) => self.ipv6().into(),
        }
    }

    pub fn mac(&self) -> &'a str {
        &self.interfaces[0].mac
    }

    /// Runs a shell script on the node and returns its standard output. A failing line is an error.
    pub fn run(&self, script: &str) -> Result<String> {
        self.namespace().shell(script)
    }

    /// A command that will run on the node. It is killed with the mesh at the latest.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.namespace().command(program)
    }

    /// Runs `work` on a thread in the node's namespace. Sockets made there stay the node's.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.namespace().enter(work)
    }

    /// Joins a group, given by its address or as a [`Subscription`], until the listener is dropped.
    pub fn listen(&self, subscription: impl Into<Subscription>) -> Result<Listener> {
        let subscription = subscription.into();
        self.enter(|| Listener::open(&subscription))
    }

    /// Sends a stream to its end.
    pub fn send(&self, stream: Stream) -> Result {
        self.start_sending(stream)?.finish().map(drop)
    }

    /// Sends a stream in the background.
    pub fn start_sending(&self, stream: Stream) -> Result<Sender> {
        self.enter(|| Sender::open(stream))
    }

    /// What the node has sent on its radios since the mesh was built.
    pub fn frames(&self) -> Result<Frames> {
        Ok(self
            .mesh
            .frames()?
            .get(self.number)
            .copied()
            .unwrap_or_default())
    }

    /// Sets the power of the node's hwsim radios, 0 to 20 dBm. Neighbours hear it 50 dB lower.
    pub fn set_tx_power(&self, dbm: u8) -> Result {
        let mbm = u32::from(dbm) * 100;
        for radio in self
            .interfaces
            .iter()
            .filter(|interface| interface.is_radio())
        {
            self.run(&format!("iw dev {} set txpower fixed {mbm}", radio.name))?;
        }
        Ok(())
    }

    /// Panics if the node has no link on that medium.
    pub(crate) fn radio_on(&self, medium: usize) -> &'a Interface {
        let is_on_it = |radio: &&Interface| radio.segment == Segment::Medium(medium);
        (self.interfaces.iter().find(is_on_it)).expect("a node has a radio for each of its links")
    }

    pub(crate) fn namespace(&self) -> Namespace {
        self.mesh.lease.namespace(self.number)
    }
}
