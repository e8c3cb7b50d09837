//! Runs `odmrpd-ns3`, and speaks to it through its standard streams. `ns3/pipe.h` defines the messages.

use std::env;
use std::ffi::OsString;
use std::io::{self, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};

use super::affinity::SharedCore;
use crate::protocol::BitRate;
use crate::sim::{Nanos, NodeId};

const NAME: &str = "odmrpd-ns3";
const VARIABLE: &str = "ODMRPD_NS3";
const CURE: &str = "run scripts/build-ns3, and put the path that it prints in ODMRPD_NS3";

const VERSION: u64 = 1;
const EVERYONE: u64 = u64::MAX;
const SEND: u64 = 0;
const RUN: u64 = 1;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("radio.engine is \"ns-3\", but {0:?} cannot be run: {1}; {CURE}")]
    Start(OsString, io::Error),
    #[error("{0:?} is not the {NAME} of this release; {CURE}")]
    Version(OsString),
    #[error("ns-3 stopped before the end of the run, with {0}")]
    Stopped(ExitStatus),
    #[error("cannot speak to ns-3: {0}")]
    Pipe(#[from] io::Error),
}

pub enum Report {
    Paused(Nanos),
    /// It waits for `Program::answer`.
    Transmission(Transmission),
    Received(Reception),
    Acknowledged {
        node: NodeId,
        to: NodeId,
        rate: BitRate,
    },
    Sensed {
        node: NodeId,
        span: Nanos,
    },
    Collided,
    Dropped {
        after_retries: bool,
    },
}

pub struct Transmission {
    pub time: Nanos,
    pub node: NodeId,
    pub airtime: Nanos,
    pub is_unicast: bool,
    /// Several in an aggregate, and none in the cards' own frames.
    pub packets: Vec<Vec<u8>>,
}

pub struct Reception {
    pub node: NodeId,
    pub sender: NodeId,
    pub is_unicast: bool,
    pub dbm: f64,
    pub packet: Vec<u8>,
}

pub struct Program {
    child: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    /// Commands that go with the next one that needs an answer.
    unsent: Vec<u8>,
    _core: Option<SharedCore>,
}

impl Program {
    pub fn start(options: &[String]) -> Result<Self, Error> {
        let named = env::var_os(VARIABLE).filter(|name| !name.is_empty());
        let name = named.unwrap_or(NAME.into());
        let core = SharedCore::claim().ok();
        let mut command = Command::new(&name);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child =
            (command.args(options).spawn()).map_err(|error| Error::Start(name.clone(), error))?;
        let mut program = Self {
            input: child.stdin.take().expect("a pipe"),
            output: BufReader::new(child.stdout.take().expect("a pipe")),
            child,
            unsent: Vec::new(),
            _core: core,
        };
        match program.number() {
            Ok(VERSION) => Ok(program),
            _ => Err(Error::Version(name)),
        }
    }

    /// Puts a packet of `length` bytes in a card's queue. `packet` is what its receivers get back.
    pub fn send(
        &mut self,
        node: NodeId,
        to: Option<NodeId>,
        is_urgent: bool,
        length: usize,
        packet: &[u8],
    ) {
        let to = to.map_or(EVERYONE, |to| to as u64);
        self.write([SEND, node as u64, to, is_urgent.into(), length as u64]);
        self.write([packet.len() as u64]);
        self.unsent.extend(packet);
    }

    /// Reports follow, up to `Report::Paused`.
    pub fn run(&mut self, until: Nanos) {
        self.write([RUN, until]);
    }

    /// Gives the nodes that a transmission reaches, each with its signal in dBm.
    pub fn answer(&mut self, signals: impl ExactSizeIterator<Item = (NodeId, f64)>) {
        self.write([signals.len() as u64]);
        self.write(signals.flat_map(|(node, dbm)| [node as u64, dbm.to_bits()]));
    }

    pub fn next_report(&mut self) -> Result<Report, Error> {
        let sent = self.input.write_all(&self.unsent);
        self.unsent.clear();
        sent.and_then(|()| self.report())
            .or_else(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe => {
                    Err(Error::Stopped(self.child.wait()?))
                }
                _ => Err(error.into()),
            })
    }

    fn report(&mut self) -> io::Result<Report> {
        Ok(match self.number()? {
            0 => Report::Paused(self.number()?),
            1 => Report::Transmission(Transmission {
                time: self.number()?,
                node: self.node()?,
                airtime: self.number()?,
                is_unicast: self.number()? != 0,
                packets: (0..self.number()?)
                    .map(|_| self.bytes())
                    .collect::<io::Result<_>>()?,
            }),
            2 => Report::Received(Reception {
                node: self.node()?,
                sender: self.node()?,
                is_unicast: self.number()? != 0,
                dbm: f64::from_bits(self.number()?),
                packet: self.bytes()?,
            }),
            3 => Report::Acknowledged {
                node: self.node()?,
                to: self.node()?,
                rate: BitRate(self.number()?),
            },
            4 => Report::Sensed {
                node: self.node()?,
                span: self.number()?,
            },
            5 => Report::Collided,
            6 => Report::Dropped {
                after_retries: self.number()? != 0,
            },
            kind => return Err(io::Error::other(format!("{kind} is no kind of report"))),
        })
    }

    fn write(&mut self, numbers: impl IntoIterator<Item = u64>) {
        (self.unsent).extend(numbers.into_iter().flat_map(u64::to_ne_bytes));
    }

    fn number(&mut self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.output.read_exact(&mut bytes)?;
        Ok(u64::from_ne_bytes(bytes))
    }

    fn node(&mut self) -> io::Result<NodeId> {
        Ok(self.number()? as NodeId)
    }

    fn bytes(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.number()? as usize];
        self.output.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
