//! Gives each daemon the signals of its links, in a readings file.

use std::collections::BTreeMap;
use std::f64::consts::TAU;
use std::fs;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rand::RngExt;

use crate::error::Context;
use crate::{Interface, Mesh, Node, Result, Strength};

/// As often as a daemon reads the file by default.
const INTERVAL: Duration = Duration::from_millis(500);

/// One node's file, and the radios that it hears.
struct File {
    path: PathBuf,
    heard: Vec<(Interface, Strength)>,
}

/// Draws every signal anew at intervals. Once it is dropped, the files hold the means.
pub(crate) struct Signals {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Signals {
    /// `None` if no link has a signal.
    pub fn start(mesh: &Mesh) -> Result<Option<Signals>> {
        let files = Vec::from_iter(mesh.nodes().filter_map(File::of));
        if files.is_empty() {
            return Ok(None);
        }
        let write = move |luck: fn() -> f64| files.iter().try_for_each(|file| file.write(luck));
        write(|| 0.0)?;
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            // A file that cannot be written keeps its last values.
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let _ = write(normal);
            }
            let _ = write(|| 0.0);
        });
        let thread = Some(thread);
        Ok(Some(Signals { stop, thread }))
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Where a node's signals are, if it has any.
pub(crate) fn path(node: Node) -> Option<PathBuf> {
    File::of(node).map(|file| file.path)
}

impl File {
    fn of(node: Node) -> Option<File> {
        let mut heard = BTreeMap::new();
        for link in &node.mesh.topology().links {
            let Some(signal) = link.signal else { continue };
            for (from, _) in link.directions().filter(|&(_, to)| to == node.number()) {
                let radio = node.mesh.node(from).radio_on(link.medium);
                heard.insert(radio.ipv4, (radio.clone(), signal));
            }
        }
        (!heard.is_empty()).then(|| File {
            path: node.file("signals"),
            heard: heard.into_values().collect(),
        })
    }

    /// `luck` gives each signal's distance from its mean, in standard deviations.
    fn write(&self, luck: fn() -> f64) -> Result {
        let mut text = String::new();
        for (radio, signal) in &self.heard {
            let dbm = signal.mean_dbm + signal.deviation_db * luck();
            let dbm = dbm.round().clamp(-127.0, -1.0);
            // The hardware address serves for IPv6.
            for name in [&radio.ipv4.to_string(), &radio.mac] {
                text += &format!("neighbor.\"{name}\".signal-dbm = {dbm}\n");
            }
        }
        let draft = self.path.with_extension("signals.new");
        let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &self.path));
        written.context(format_args!("write {}", self.path.display()))
    }
}

/// With mean 0 and variance 1 (Box and Muller).
fn normal() -> f64 {
    let [radius, angle]: [f64; 2] = rand::rng().random();
    (-2.0 * (1.0 - radius).ln()).sqrt() * (TAU * angle).cos()
}
