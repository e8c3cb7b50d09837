//! Tells systemd how the daemon is, as sd_notify(3) describes, and never waits for it.
//!
//! The socket stays open, so that a daemon which can open no more files is not taken to hang.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use sd_notify::NotifyState;

pub struct Manager {
    socket: Option<(UnixDatagram, SocketAddr)>,
    /// The last change of state, until the manager has taken it.
    unsent: Option<String>,
}

impl Manager {
    pub fn open() -> io::Result<Self> {
        let open = |name: std::ffi::OsString| {
            let address = match name.as_bytes() {
                [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
                _ => SocketAddr::from_pathname(name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.set_nonblocking(true).map(|()| (socket, address))
        };
        let socket = std::env::var_os("NOTIFY_SOCKET").map(open).transpose()?;
        Ok(Self {
            socket,
            unsent: None,
        })
    }

    pub fn tell(&mut self, states: &[NotifyState<'_>]) {
        let message = String::from_iter(states.iter().map(|state| format!("{state}\n")));
        self.unsent = (!self.send(&message)).then_some(message);
    }

    pub fn show_life(&mut self) {
        self.unsent = self.unsent.take().filter(|message| !self.send(message));
        self.send(&format!("{}\n", NotifyState::Watchdog));
    }

    fn send(&self, message: &str) -> bool {
        let sent = |(socket, address): &(UnixDatagram, SocketAddr)| {
            socket.send_to_addr(message.as_bytes(), address)
        };
        self.socket
            .as_ref()
            .is_none_or(|socket| sent(socket).is_ok())
    }
}
