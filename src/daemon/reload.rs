//! Applies the config file anew, wholly or not at all.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::sync::{mpsc, oneshot};

use super::control::{ControlSocket, encode};
use super::metrics::MetricsSocket;
use super::sensing::Sensing;
use super::{Daemon, Error};
use crate::config::{Config, FileError, ForwarderChoice};
use crate::history::period::Happening;
use crate::host;
use crate::protocol::{Keyring, Time};

/// A reload is refused if its files have not been read after this long.
const PATIENCE: Duration = Duration::from_secs(6);
/// A thread that is stuck on a file cannot be ended, so there are no more than these.
const MAX_READERS: usize = 32;

/// The number of a reload, and what its files say.
pub struct Reading(u64, Result<(Config, Keyring), FileError>);

/// Files are read on a thread, since a pipe or a disk that hangs would otherwise stop routing.
#[derive(Default)]
pub struct Reloads {
    /// Each reader holds a reference.
    sender: Option<Arc<mpsc::UnboundedSender<Reading>>>,
    /// Only the latest reload counts. It answers those that were asked for before it too.
    latest: u64,
    deadline: Option<Time>,
    callers: Vec<oneshot::Sender<String>>,
}

impl Reloads {
    pub fn listen(&mut self) -> mpsc::UnboundedReceiver<Reading> {
        let (sender, readings) = mpsc::unbounded_channel();
        self.sender = Some(Arc::new(sender));
        readings
    }

    fn read(&mut self, file: &Path) -> Result<(), Error> {
        let sender = self
            .sender
            .clone()
            .filter(|sender| Arc::strong_count(sender) <= MAX_READERS);
        let (sender, file, number) = (sender.ok_or(Error::Stuck)?, file.to_owned(), self.latest);
        let reader = move || {
            let read =
                Config::read(&file).and_then(|config| Ok((config.daemon.keyring()?, config)));
            // The daemon may have stopped.
            let _ = sender.send(Reading(
                number,
                read.map(|(keyring, config)| (config, keyring)),
            ));
        };
        Ok(std::thread::Builder::new().spawn(reader).map(drop)?)
    }
}

impl Daemon {
    pub(super) fn begin_reload(&mut self, caller: Option<oneshot::Sender<String>>) {
        if let Ok(time) = NotifyState::monotonic_usec_now() {
            self.manager.tell(&[NotifyState::Reloading, time]);
        }
        self.reloads.latest += 1;
        self.reloads.callers.extend(caller);
        self.reloads.deadline.get_or_insert(host::now() + PATIENCE);
        let file = self.file.as_deref().ok_or(Error::NoFile);
        if let Err(error) = file.and_then(|file| self.reloads.read(file)) {
            self.end_reload(Err(error));
        }
    }

    pub(super) fn finish_reading(&mut self, Reading(number, read): Reading) {
        if number == self.reloads.latest && self.reloads.deadline.is_some() {
            let result = (read.map_err(Error::from))
                .and_then(|(config, keyring)| self.apply(config, &keyring));
            self.end_reload(result);
        }
    }

    pub(super) fn give_up_reading(&mut self, now: Time) {
        if self
            .reloads
            .deadline
            .is_some_and(|deadline| now >= deadline)
        {
            self.end_reload(Err(Error::Stuck));
        }
    }

    fn end_reload(&mut self, result: Result<(), Error>) {
        let result = result.map_err(|error| format!("keeping the old settings: {error}"));
        match &result {
            Ok(()) => {
                self.counters.reloads += 1;
                self.history.note(Happening::Reloaded);
                tracing::info!(variant = self.config.router.variant.name(), "reloaded");
            }
            Err(error) => {
                self.counters.reloads_refused += 1;
                self.history.note(Happening::ReloadRefused);
                tracing::error!("{error}");
            }
        }
        self.reloads.deadline = None;
        for caller in self.reloads.callers.drain(..) {
            // It may have given up.
            let _ = caller.send(encode(result.clone()));
        }
        self.manager.tell(&[NotifyState::Ready]);
    }

    fn apply(&mut self, config: Config, keyring: &Keyring) -> Result<(), Error> {
        if ![ForwarderChoice::Auto, self.path.forwarder()].contains(&config.daemon.forwarder) {
            return Err(Error::NeedsRestart("a change of `forwarder`"));
        }
        if config.router.limits.flows > self.flow_capacity {
            return Err(Error::NeedsRestart("raising `limits.flows`"));
        }
        if config.daemon.history_file != self.config.daemon.history_file {
            return Err(Error::NeedsRestart("a change of `history-file`"));
        }
        self.reopen(&config)?;
        self.router.set_keys(keyring);
        self.config = config;
        self.log.set_level(self.config.daemon.log_level);
        self.path.configure(&self.config.router);
        (self.router).reconfigure(host::now(), self.config.router.clone());
        self.obey_router();
        self.memberships.stale = true;
        self.list_interfaces();
        self.follow_interfaces_and_warn();
        Ok(())
    }

    /// The steps that can fail. If one does, nothing has changed.
    fn reopen(&mut self, config: &Config) -> Result<(), Error> {
        let (old, new) = (&self.config.daemon, &config.daemon);
        let moved = new.control_socket != old.control_socket;
        let control = moved.then(|| ControlSocket::open(&new.control_socket));
        let control = control.transpose()?;
        let differs = (&new.readings, &new.interfaces) != (&old.readings, &old.interfaces);
        let sensing = differs.then(|| Sensing::start(new)).transpose()?;
        if new.metrics != old.metrics {
            // The old one must close first if the port stays.
            self.metrics = None;
            self.metrics = MetricsSocket::open(new).inspect_err(|_| {
                self.metrics = MetricsSocket::open(old).unwrap_or_default();
            })?;
        }
        if let Some(control) = control {
            self.control = control;
        }
        if let Some(sensing) = sensing {
            self.sensing.latest = sensing.latest;
        }
        Ok(())
    }
}
