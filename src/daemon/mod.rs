//! The daemon: one thread that joins the router, the data path and the host.

mod account;
mod audit;
pub mod control;
mod describe;
mod diagnose;
mod event_loop;
mod gateway;
mod history;
pub mod history_file;
mod interfaces;
mod lan;
mod listeners;
mod log;
mod manager;
mod metrics;
mod recollection;
mod reload;
pub mod report;
mod routed_groups;
mod routing;
mod sampling;
mod sensing;
mod short_reach;
pub mod troubles;
pub mod why;
mod witnesses;

#[cfg(fuzzing)]
pub use self::lan::{Lan, message as lan_message};

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use self::control::ControlSocket;
use self::diagnose::Inquiries;
use self::event_loop::{Inputs, Schedule};
use self::history::History;
use self::interfaces::Interface;
use self::listeners::Memberships;
use self::log::Log;
use self::manager::Manager;
use self::metrics::MetricsSocket;
use self::reload::Reloads;
use self::report::DaemonCounters;
use self::sampling::Sampling;
use self::sensing::Sensing;
use self::short_reach::ShortReach;
use self::troubles::Troubles;
use self::witnesses::Witnesses;
use crate::config::{Config, FileError};
use crate::dataplane::{self, DataPath};
use crate::diagnostics::Diagnostics;
use crate::history::period::Happening;
use crate::host::{self, Netlink, privileges};
use crate::protocol::{InterfaceId, Router, Time};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the daemon lacks {0}; run it as root, or through its systemd unit")]
    Privileges(String),
    #[error(transparent)]
    DataPath(#[from] dataplane::Error),
    #[error("interface {0}: {1}")]
    Interface(String, Box<Error>),
    #[error("cannot open UDP port 269 ({0}); a program that shares it must set SO_REUSEADDR")]
    ControlPort(io::Error),
    #[error("another daemon answers on {0:?}; stop it, or give this one its own `control-socket`")]
    AlreadyRunning(PathBuf),
    #[error("cannot listen on {0:?} ({1}); choose another `control-socket`")]
    ControlSocket(PathBuf, io::Error),
    #[error("cannot serve metrics on {0} ({1}); choose another `address` or `port` in [metrics]")]
    Metrics(SocketAddr, io::Error),
    #[error(transparent)]
    Config(#[from] FileError),
    #[error("the daemon was started with no config file, so there is none to read again")]
    NoFile,
    #[error(
        "reading the config or a key does not end; see that they are plain files, on a disk that works"
    )]
    Stuck,
    #[error("{0} takes a restart")]
    NeedsRestart(&'static str),
    #[error(transparent)]
    System(#[from] io::Error),
}

struct Daemon {
    config: Config,
    file: Option<PathBuf>,
    /// `limits.flows` at the start, which sized the kernel's tables.
    flow_capacity: usize,
    started: Time,
    router: Router,
    diagnostics: Diagnostics,
    inquiries: Inquiries,
    path: DataPath,
    netlink: Netlink,
    interfaces: BTreeMap<InterfaceId, Interface>,
    memberships: Memberships,
    sensing: Sensing,
    sampling: Sampling,
    schedule: Schedule,
    counters: DaemonCounters,
    troubles: Troubles,
    short_reach: ShortReach,
    witnesses: Witnesses,
    reloads: Reloads,
    manager: Manager,
    history: History,
    metrics: Option<MetricsSocket>,
    /// These come last, so that they go only once the kernel is as it was found.
    control: ControlSocket,
    log: Log,
}

/// Runs until SIGTERM or SIGINT. `file` is where `config` came from.
pub fn run(config: Config, file: Option<PathBuf>) -> Result<(), Error> {
    let missing = privileges::missing();
    if !missing.is_empty() {
        return Err(Error::Privileges(missing.join(", ")));
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    tokio::task::LocalSet::new().block_on(&runtime, async {
        // From here on, a signal waits until the daemon can clean up after itself.
        let inputs = Inputs::open()?;
        let mut daemon = Daemon::open(config, file)?;
        daemon.start()?;
        daemon.history.note(Happening::Started);
        daemon.serve(inputs).await;
        daemon.history.close();
        Ok(())
    })
}

impl Daemon {
    fn open(config: Config, file: Option<PathBuf>) -> Result<Self, Error> {
        let (keys, now) = (&config.daemon, host::now());
        let mut router = Router::new(config.router.clone(), rand::random());
        router.set_keys(&keys.keyring()?);
        Ok(Self {
            log: Log::open(keys.log_level)?,
            control: ControlSocket::open(&keys.control_socket)?,
            metrics: MetricsSocket::open(keys)?,
            path: DataPath::open(keys.forwarder, &config.router)?,
            sensing: Sensing::start(keys)?,
            history: History::open(keys, now),
            router,
            diagnostics: Diagnostics::new(rand::random()),
            inquiries: Inquiries::default(),
            netlink: Netlink::open()?,
            flow_capacity: config.router.limits.flows,
            interfaces: BTreeMap::new(),
            memberships: Memberships::open()?,
            troubles: Troubles::default(),
            short_reach: ShortReach::default(),
            witnesses: Witnesses::default(),
            reloads: Reloads::default(),
            manager: Manager::open()?,
            sampling: Sampling::default(),
            schedule: Schedule::default(),
            counters: DaemonCounters::default(),
            started: now,
            config,
            file,
        })
    }

    /// An interface that is absent may come later, but one that cannot be used is an error.
    fn start(&mut self) -> Result<(), Error> {
        self.list_interfaces();
        self.run_sensing(self.started);
        if let Some(error) = self.follow_interfaces().into_iter().next() {
            return Err(error);
        }
        tracing::info!(
            version = env!("CARGO_PKG_VERSION"),
            variant = self.config.router.variant.name(),
            forwarder = self.path.forwarder().name(),
            "running"
        );
        self.manager.tell(&[sd_notify::NotifyState::Ready]);
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        for id in Vec::from_iter(self.interfaces.keys().copied()) {
            self.release_interface(id);
        }
    }
}
