//! A running mesh: its life, its links and its nodes.

use std::path::PathBuf;
use std::{fs, io};

use crate::daemon::Daemons;
use crate::error::Context;
use crate::lease::Lease;
use crate::medium::{Bridge, Hwsim, Medium};
use crate::namespace::Namespace;
use crate::signals::Signals;
use crate::{Error, Frames, Impairment, Interface, Link, Need, Node, Radio, Result, Topology};
use crate::{plan, steering, wiring};

const SAVED_TOPOLOGY: &str = "topology.json";
const LOG_TAIL_LINES: usize = 30;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// A name by which [`Mesh::attach`] finds the mesh. The default is unique.
    pub name: Option<String>,
    /// The `odmrpd` to run. The default is the one beside this program, or else on `PATH`.
    pub daemon: Option<PathBuf>,
    /// Print the end of each daemon's log on drop. A test shows that only when it fails.
    pub print_logs: bool,
    /// Carry each frame on the CPU that sent it, so that the sender is charged for the work. Frames
    /// that are sent on different CPUs may then overtake each other.
    pub on_senders_cpu: bool,
}

pub struct Mesh {
    topology: Topology,
    plan: Vec<Vec<Interface>>,
    print_logs: bool,
    /// Before the lease, so that it stops writing before its folder is removed.
    signals: Option<Signals>,
    pub(crate) daemons: Daemons,
    pub(crate) lease: Lease,
}

impl Mesh {
    /// Builds the mesh and writes each daemon's config. No daemon runs yet.
    pub fn build(topology: Topology) -> Result<Mesh> {
        Mesh::build_with(topology, Options::default())
    }

    pub fn build_with(topology: Topology, options: Options) -> Result<Mesh> {
        topology.check().map_err(Error::Invalid)?;
        Need::Namespaces.check()?;
        let keeps_order = !options.on_senders_cpu;
        let mut mesh = Mesh::new(topology, Lease::take(options.name.as_deref())?, options);
        wiring::build(&mesh)?;
        if keeps_order {
            steering::to_one_cpu(&mesh)?;
        }
        mesh.signals = Signals::start(&mesh)?;
        mesh.nodes().try_for_each(|node| node.reset_config())?;
        Ok(mesh)
    }

    fn new(topology: Topology, lease: Lease, options: Options) -> Mesh {
        Mesh {
            plan: plan::interfaces(&topology),
            topology,
            print_logs: options.print_logs,
            signals: None,
            daemons: Daemons::new(options.daemon),
            lease,
        }
    }

    /// Leaves a named mesh and its daemons running, until [`Mesh::tear_down`]. Its signals then stay at
    /// their means.
    pub fn keep(mut self) -> Result {
        let json = serde_json::to_vec(&self.topology).map_err(io::Error::from)?;
        fs::write(self.folder().join(SAVED_TOPOLOGY), json)?;
        self.daemons.disown();
        self.lease.keep()
    }

    /// Opens a mesh that was kept.
    pub fn attach(name: &str) -> Result<Mesh> {
        Need::Namespaces.check()?;
        let lease = Lease::find(name)?;
        let json = fs::read(lease.folder().join(SAVED_TOPOLOGY)).context(format_args!(
            "open the mesh `{name}`, which is not fully up"
        ))?;
        let topology = serde_json::from_slice(&json).map_err(io::Error::from)?;
        Ok(Mesh::new(topology, lease, Options::default()))
    }

    /// Removes a mesh that was kept, with every process in it.
    pub fn tear_down(name: &str) -> Result {
        Need::Namespaces.check()?;
        Lease::find(name)?.tear_down()
    }

    pub fn name(&self) -> &str {
        self.lease.name()
    }

    /// Holds configs, logs and sockets, and goes with the mesh. Tests may put files there.
    pub fn folder(&self) -> PathBuf {
        self.lease.folder()
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// A mesh node, or a LAN host by its number after them. Panics if there is none.
    #[track_caller]
    pub fn node(&self, number: usize) -> Node<'_> {
        Node::new(self, number, &self.plan[number])
    }

    /// The mesh nodes.
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        self.machines().take(self.topology.nodes)
    }

    /// The mesh nodes, and then the LAN hosts.
    pub fn machines(&self) -> impl Iterator<Item = Node<'_>> {
        (0..self.plan.len()).map(|number| self.node(number))
    }

    /// A host of a LAN, both counted from 0. Panics if there is none.
    #[track_caller]
    pub fn host(&self, lan: usize, host: usize) -> Node<'_> {
        let lans = &self.topology.lans;
        assert!(host < lans[lan].hosts, "LAN {lan} has no host {host}");
        let earlier: usize = lans[..lan].iter().map(|lan| lan.hosts).sum();
        self.node(self.topology.nodes + earlier + host)
    }

    /// Merges TOML into every daemon's config, as [`Node::configure`] does.
    pub fn configure(&self, toml: &str) -> Result {
        self.nodes().try_for_each(|node| node.configure(toml))
    }

    /// Starts every daemon, and waits until each answers.
    pub fn start_all(&self) -> Result {
        self.nodes().try_for_each(|node| node.spawn())?;
        self.nodes().try_for_each(|node| node.wait_ready())
    }

    /// Puts two nodes out of each other's range.
    pub fn cut(&self, a: usize, b: usize) -> Result {
        self.medium()
            .set_heard(&self.between(Link::new(a, b))?, false)
    }

    /// Stops `to` hearing `from`, and leaves the other direction as it is.
    pub fn cut_one_way(&self, from: usize, to: usize) -> Result {
        self.medium()
            .set_heard(&self.between(Link::one_way(from, to))?, false)
    }

    /// Brings back the topology's links between two nodes.
    pub fn restore(&self, a: usize, b: usize) -> Result {
        self.between(Link::new(a, b))?;
        let links = self.topology.links.iter().filter(|link| link.joins(a, b));
        let links: Vec<_> = links.cloned().collect();
        if links.is_empty() {
            return Err(Error::Invalid(format!(
                "the topology has no link between {a} and {b}: `connect` makes a new one"
            )));
        }
        self.medium().set_heard(&links, true)
    }

    /// Puts two nodes in each other's range, whatever the topology says.
    pub fn connect(&self, a: usize, b: usize) -> Result {
        self.medium()
            .set_heard(&self.between(Link::new(a, b))?, true)
    }

    /// Sets what happens to the frames between two nodes, in both directions, in place of what did.
    pub fn impair(&self, a: usize, b: usize, impairment: Impairment) -> Result {
        self.medium()
            .impair(&self.between(Link::new(a, b).impaired(impairment))?)
    }

    /// The same for the frames from one node to another.
    pub fn impair_one_way(&self, from: usize, to: usize, impairment: Impairment) -> Result {
        self.medium()
            .impair(&self.between(Link::one_way(from, to).impaired(impairment))?)
    }

    /// Sets the loss, delay and rate of every link of the topology.
    pub fn impair_all(&self, impairment: Impairment) -> Result {
        impairment.check().map_err(Error::Invalid)?;
        let links = self
            .topology
            .links
            .iter()
            .map(|link| link.clone().impaired(impairment));
        self.medium().impair(&links.collect::<Vec<_>>())
    }

    /// What each mesh node has sent on its radios since the mesh was built.
    pub fn frames(&self) -> Result<Vec<Frames>> {
        self.medium().frames()
    }

    /// What each mesh node has sent since `earlier` was read by [`Mesh::frames`].
    pub fn frames_since(&self, earlier: &[Frames]) -> Result<Vec<Frames>> {
        Ok(self
            .frames()?
            .into_iter()
            .zip(earlier)
            .map(|(now, &then)| now - then)
            .collect())
    }

    /// Runs a shell script where the LANs' bridges are. LAN 0 is `lan0`; its port to node 3 is `lan0n3`.
    pub fn run_on_switch(&self, script: &str) -> Result<String> {
        self.switch().shell(script)
    }

    /// `link` on each medium that its ends share.
    fn between(&self, link: Link) -> Result<Vec<Link>> {
        self.topology.check_link(&link).map_err(Error::Invalid)?;
        let (a, b) = (link.from, link.to);
        let shared = &self.topology.media_of(a) & &self.topology.media_of(b);
        if shared.is_empty() {
            return Err(Error::Invalid(format!(
                "nodes {a} and {b} have no medium in common"
            )));
        }
        Ok(shared
            .into_iter()
            .map(|medium| link.clone().on_medium(medium))
            .collect())
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.plan.iter().flatten()
    }

    pub(crate) fn medium(&self) -> Box<dyn Medium + '_> {
        match self.topology.radio {
            Radio::Veth => Box::new(Bridge(self)),
            Radio::Ibss | Radio::MeshPoint => Box::new(Hwsim(self)),
        }
    }

    /// Runs a shell script in the namespace that has the bridges, and returns its standard output.
    pub fn run_on_medium(&self, script: &str) -> Result<String> {
        self.air().shell(script)
    }

    pub(crate) fn air(&self) -> Namespace {
        self.lease.namespace("air")
    }

    pub(crate) fn switch(&self) -> Namespace {
        self.lease.namespace("switch")
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        for node in self.nodes().filter(|_| self.print_logs) {
            let log = node.log();
            for line in log
                .lines()
                .skip(log.lines().count().saturating_sub(LOG_TAIL_LINES))
            {
                eprintln!("node {}: {line}", node.number());
            }
        }
    }
}
