//! The soak's applications: two senders to an IPv4 group, one to an IPv6 group, and their listeners.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;
use std::time::Duration;

use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use crate::{
    Error, GROUP_V4, GROUP_V6, Listener, Mesh, PATIENCE, Result, Sender, Stream, Subscription,
    wait_until,
};

/// Packets a second, from each sender.
const RATE: u32 = 10;
const LISTENERS_PER_GROUP: usize = 8;
/// Delivery is full once every listener has this many in a row from every sender.
const RUN: usize = 5 * RATE as usize;

struct Source {
    group: IpAddr,
    address: IpAddr,
    sender: Sender,
}

struct Member {
    group: IpAddr,
    node: usize,
    listener: Listener,
}

pub struct Streams {
    sources: Vec<Source>,
    members: Vec<Member>,
}

impl Streams {
    /// Returns once every stream reaches every listener.
    pub fn start(mesh: &Mesh, rng: &mut ChaCha8Rng) -> Result<Self> {
        let (mut sources, mut members) = (Vec::new(), Vec::new());
        for (group, senders) in [(GROUP_V4, 2), (GROUP_V6, 1)] {
            let listeners = LISTENERS_PER_GROUP.min(mesh.topology().nodes / 2);
            for node in mesh.nodes().sample(rng, listeners) {
                let listener = node.listen(Subscription::to(group))?;
                members.push(Member {
                    group,
                    node: node.number(),
                    listener,
                });
            }
            for node in mesh.nodes().sample(rng, senders) {
                let stream = Stream::to(group).via(&node.interfaces()[0].name);
                sources.push(Source {
                    group,
                    address: node.address_for(group),
                    sender: node.start_sending(stream.rate(RATE).count(u32::MAX))?,
                });
            }
        }
        let streams = Self { sources, members };
        match streams.wait_for_recovery()? {
            Some(_) => Ok(streams),
            None => Err(Error::Invalid(
                "even with no faults, the streams do not reach every listener".into(),
            )),
        }
    }

    pub fn sent(&self) -> usize {
        self.sources.iter().map(|source| source.sender.sent()).sum()
    }

    /// For each source and each of its listeners: the source's place, and the numbers that came.
    fn received(&self) -> impl Iterator<Item = (usize, BTreeSet<usize>)> {
        self.members.iter().flat_map(|member| {
            let arrivals = member.listener.arrivals();
            let sources = self.sources.iter().enumerate();
            let wanted = sources.filter(|(_, source)| source.group == member.group);
            wanted.map(move |(place, source)| {
                let own = arrivals.iter().filter(|a| a.source == source.address);
                (place, own.map(|a| a.number as usize).collect())
            })
        })
    }

    /// The share of packets so far that have reached their listeners.
    pub fn delivery(&self) -> f64 {
        let (mut got, mut due) = (0, 0);
        for (place, numbers) in self.received() {
            got += numbers.len();
            due += self.sources[place].sender.sent();
        }
        got as f64 / due as f64
    }

    /// How long from now packets are still lost. `None` if that does not end.
    pub fn wait_for_recovery(&self) -> Result<Option<Duration>> {
        let firsts = Vec::from_iter(self.sources.iter().map(|source| source.sender.sent()));
        let mut slowest = None;
        let waited = wait_until(PATIENCE, || {
            let losses = self.received().map(|(place, numbers)| {
                let (first, last) = (firsts[place], *numbers.last()?);
                let lost = (first..last).rev().find(|number| !numbers.contains(number));
                let run_start = lost.map_or(first, |number| number + 1);
                let is_current = last + RATE as usize >= self.sources[place].sender.sent();
                (is_current && last >= run_start + RUN).then(|| run_start - first)
            });
            slowest = (losses.collect::<Option<Vec<_>>>()).and_then(|all| all.into_iter().max());
            Ok(slowest.is_some())
        });
        match waited {
            Ok(()) | Err(Error::Timeout(_)) => {
                Ok(slowest.map(|packets| Duration::from_secs(packets as u64) / RATE))
            }
            Err(error) => Err(error),
        }
    }

    /// The node and the time of each second copy that an application got.
    pub fn duplicates(&self) -> impl Iterator<Item = (usize, Duration)> {
        self.members.iter().flat_map(|member| {
            let (arrivals, mut seen) = (member.listener.arrivals().into_iter(), HashSet::new());
            let copies = arrivals.filter(move |a| !seen.insert((a.source, a.number)));
            copies.map(|copy| (member.node, copy.at))
        })
    }
}
