//! Applies the config file anew, wholly or not at all.

use sd_notify::NotifyState;

use super::control::ControlSocket;
use super::metrics::MetricsSocket;
use super::sensing::Sensing;
use super::{Daemon, Error, notify};
use crate::config::{Config, ForwarderChoice};
use crate::history::period::Happening;
use crate::host;

impl Daemon {
    pub(super) fn reload(&mut self) -> Result<(), Error> {
        if let Ok(time) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, time]);
        }
        let file = self.file.as_deref().ok_or(Error::NoFile);
        let result = file.and_then(|file| Ok(Config::read(file)?));
        let result = result.and_then(|config| self.apply(config));
        match &result {
            Ok(()) => {
                self.counters.reloads += 1;
                self.history.note(Happening::Reloaded);
                tracing::info!(variant = self.config.router.variant.name(), "reloaded");
            }
            Err(error) => {
                self.counters.reloads_refused += 1;
                self.history.note(Happening::ReloadRefused);
                tracing::error!("keeping the old settings: {error}");
            }
        }
        notify(&[NotifyState::Ready]);
        result
    }

    fn apply(&mut self, config: Config) -> Result<(), Error> {
        if ![ForwarderChoice::Auto, self.path.forwarder()].contains(&config.daemon.forwarder) {
            return Err(Error::NeedsRestart("a change of `forwarder`"));
        }
        if config.router.limits.flows > self.flow_capacity {
            return Err(Error::NeedsRestart("raising `limits.flows`"));
        }
        if config.daemon.history_file != self.config.daemon.history_file {
            return Err(Error::NeedsRestart("a change of `history-file`"));
        }
        let keyring = config.daemon.keyring()?;
        self.reopen(&config)?;
        self.router.set_keys(&keyring);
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
