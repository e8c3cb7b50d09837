//! The control socket, at both ends: a line of JSON in, and one JSON answer out.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fs, future::Future};

use nix::sys::stat::{Mode, umask};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixListener;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::{Daemon, Error, metrics, why};
use crate::history::Window;
use crate::wire::diagnostic::Topic;

const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST: u64 = 256;
/// For a whole exchange.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    Neighbors,
    Groups,
    Flows,
    Why(IpAddr),
    Map,
    Trace {
        group: IpAddr,
        source: Option<IpAddr>,
    },
    /// A trace of the minute whose middle was so many seconds ago.
    TraceAt {
        group: IpAddr,
        source: Option<IpAddr>,
        ago: u32,
    },
    /// The answer is the bytes of a history file with just that part.
    History(Window),
    Reload,
    #[serde(skip)]
    Metrics,
}

/// A request on its way from a connection's task to the daemon's loop.
pub(super) struct Call(Request, oneshot::Sender<String>);

pub(super) async fn call(caller: &mpsc::Sender<Call>, request: Request) -> io::Result<String> {
    let (reply, answer) = oneshot::channel();
    let _ = caller.send(Call(request, reply)).await;
    answer.await.map_err(io::Error::other)
}

/// Runs a socket's connections, a bounded number of them and each for a bounded time.
pub(super) struct Connections(Arc<Semaphore>);

impl Connections {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_CONNECTIONS)))
    }

    /// Takes the connections that are waiting. Those that exceed the limit get the `refusal`, and are closed.
    pub fn accept<S: AsFd, A, F: Future<Output = io::Result<()>> + 'static>(
        &self,
        context: &mut Context<'_>,
        poll_accept: impl Fn(&mut Context<'_>) -> Poll<io::Result<(S, A)>>,
        serve: impl Fn(S) -> F,
        refusal: impl Fn(String) -> String,
    ) {
        while let Poll::Ready(Ok((stream, _))) = poll_accept(context) {
            if let Ok(permit) = Arc::clone(&self.0).try_acquire_owned() {
                let exchange = tokio::time::timeout(TIMEOUT, serve(stream));
                tokio::task::spawn_local(async move { drop((exchange.await, permit)) });
            } else {
                let reason = format!(
                    "the daemon serves at most {MAX_CONNECTIONS} clients at once; try again"
                );
                // It has nothing else to send, so this does not wait.
                let _ = socket2::SockRef::from(&stream).send(refusal(reason).as_bytes());
            }
        }
    }
}

pub(super) struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
    /// That of its file, to tell it from another daemon's.
    inode: Option<(u64, u64)>,
    connections: Connections,
}

impl ControlSocket {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let failed = |error| Error::ControlSocket(path.to_owned(), error);
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            match UnixStream::connect(path) {
                Ok(_) => return Err(Error::AlreadyRunning(path.to_owned())),
                Err(error) if error.kind() != io::ErrorKind::ConnectionRefused => {
                    return Err(failed(error));
                }
                Err(_) => fs::remove_file(path).map_err(failed)?,
            }
        }
        fs::create_dir_all(path.parent().unwrap_or(path)).map_err(failed)?;
        // Only the owner and the group may connect, from the socket's first moment.
        let usual = umask(Mode::from_bits_truncate(0o117));
        let listener = UnixListener::bind(path);
        umask(usual);
        Ok(Self {
            listener: listener.map_err(failed)?,
            path: path.to_owned(),
            inode: inode_at(path),
            connections: Connections::new(),
        })
    }

    pub fn poll_accept(&self, context: &mut Context<'_>, caller: &mpsc::Sender<Call>) {
        let accept = |context: &mut Context<'_>| self.listener.poll_accept(context);
        (self.connections).accept(
            context,
            accept,
            |stream| serve(stream, caller.clone()),
            |reason| encode::<()>(Err(reason)),
        );
    }

    /// Fails if a connection could not be taken, for want of a descriptor.
    pub fn spare_descriptor(&self) -> io::Result<()> {
        self.listener.as_fd().try_clone_to_owned().map(drop)
    }

    /// Makes the socket again if its file has been removed.
    pub fn restore(&mut self) -> Result<(), Error> {
        if inode_at(&self.path) != self.inode {
            *self = Self::open(&self.path)?;
            tracing::info!("made the control socket again, since its file was removed");
        }
        Ok(())
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if inode_at(&self.path) == self.inode {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn inode_at(path: &Path) -> Option<(u64, u64)> {
    let file = fs::symlink_metadata(path).ok()?;
    Some((file.dev(), file.ino()))
}

async fn serve(mut stream: tokio::net::UnixStream, caller: mpsc::Sender<Call>) -> io::Result<()> {
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST));
    reader.read_until(b'\n', &mut line).await?;
    let answer = match serde_json::from_slice(&line) {
        Ok(request) => call(&caller, request).await?,
        Err(_) => encode::<()>(Err(
            "the daemon does not know this request; restart it after an upgrade".into(),
        )),
    };
    stream.write_all(answer.as_bytes()).await
}

pub(super) fn encode<T: Serialize>(answer: Result<T, String>) -> String {
    serde_json::to_string(&answer).expect("reports have only string keys")
}

impl Daemon {
    pub(super) fn answer(&mut self, Call(request, reply): Call) {
        self.path.refresh(crate::host::now());
        let answer = match request {
            Request::Status => encode(Ok(self.status())),
            Request::Neighbors => encode(Ok(self.neighbors())),
            Request::Groups => encode(Ok(self.groups())),
            Request::Flows => encode(Ok(self.flows())),
            Request::Why(group) => encode(Ok(why::explain(&self.situation(group)))),
            Request::Map => return self.inquire(Topic::Map, reply),
            Request::Trace { group, source } => {
                return self.inquire(
                    Topic::Trace {
                        group,
                        source,
                        ago: None,
                    },
                    reply,
                );
            }
            Request::TraceAt { group, source, ago } => {
                return self.inquire(
                    Topic::Trace {
                        group,
                        source,
                        ago: Some(ago),
                    },
                    reply,
                );
            }
            Request::History(window) => {
                self.history.second();
                encode(Ok(self.history.record.excerpt(window).write()))
            }
            Request::Reload => return self.begin_reload(Some(reply)),
            Request::Metrics => {
                let wanted = self.memberships.wanted.keys().copied();
                let groups = self.history.recorder.groups.list(wanted);
                metrics::render(&self.status(), &self.neighbors(), &self.flows(), &groups)
            }
        };
        // The client may have given up.
        let _ = reply.send(answer);
    }
}

#[derive(Debug, thiserror::Error)]
pub enum AskError {
    #[error("no daemon answers on {0:?}; start one, or name its socket with --socket")]
    NoDaemon(PathBuf),
    #[error("{0:?} is only for the daemon's user and group; use sudo, or join that group")]
    Forbidden(PathBuf),
    #[error("no answer from the daemon on {0:?} ({1})")]
    Broken(PathBuf, io::Error),
    #[error("{0}")]
    Refused(String),
}

/// Asks the daemon that listens on `socket`.
pub fn ask<T: DeserializeOwned>(socket: &Path, request: Request) -> Result<T, AskError> {
    let exchange = || -> io::Result<Result<T, String>> {
        let mut stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let sent = stream.write_all((serde_json::to_string(&request)? + "\n").as_bytes());
        // A daemon that refuses the connection says so and closes it, without reading the request.
        let mut answer = serde_json::Deserializer::from_reader(io::BufReader::new(stream));
        Deserialize::deserialize(&mut answer).or_else(|error| sent.and(Err(error.into())))
    };
    let answer = exchange().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            AskError::NoDaemon(socket.into())
        }
        io::ErrorKind::PermissionDenied => AskError::Forbidden(socket.into()),
        _ => AskError::Broken(socket.into(), error),
    })?;
    answer.map_err(AskError::Refused)
}
