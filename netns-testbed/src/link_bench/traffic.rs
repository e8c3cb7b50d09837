//! The two kinds of traffic. `config/scenarios/links/` has the same for the simulator.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::Run;
use crate::{GROUP_V4, Listener, Mesh, Node, Result, Stream};

const VOICE_LISTENERS: usize = 6;
/// The stream of a seed's random numbers from which the simulator draws a group's members.
const MEMBERS_STREAM: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Traffic {
    /// Every node sends 400 bytes to all every 3 s, which count within 5 s
    Reports,
    /// Six listeners in turn send 100 bytes 25 times a second, which count within 250 ms
    Voice,
}

impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl Traffic {
    /// The nodes that listen and send. `chosen` are the user's, for voice.
    pub(super) fn members(self, nodes: usize, chosen: &[usize], seed: u64) -> Vec<usize> {
        let mut all = Vec::from_iter(0..nodes);
        match self {
            Self::Reports => all,
            Self::Voice if !chosen.is_empty() => chosen.to_vec(),
            Self::Voice => {
                let mut random = ChaCha8Rng::seed_from_u64(seed);
                random.set_stream(MEMBERS_STREAM);
                all.shuffle(&mut random);
                all.truncate(VOICE_LISTENERS);
                all
            }
        }
    }

    pub(super) fn run(
        self,
        mesh: &Mesh,
        members: Vec<usize>,
        warm_up: Duration,
        duration: Duration,
    ) -> Result<Run> {
        let (size, interval, deadline) = match self {
            Self::Reports => (400, Duration::from_secs(3), Duration::from_secs(5)),
            Self::Voice => (100, Duration::from_millis(40), Duration::from_millis(250)),
        };
        // From one member's start to the next one's, and how long each sends.
        let turn = duration / members.len() as u32;
        let (lag, span) = match self {
            Self::Reports => (interval / members.len() as u32, duration),
            Self::Voice => (turn, turn),
        };
        let count = span.as_nanos().div_ceil(interval.as_nanos()) as u32;
        let stream = Stream::to(GROUP_V4).size(size).every(interval).count(count);

        let nodes = Vec::from_iter(members.iter().map(|&number| mesh.node(number)));
        let listeners = nodes.iter().map(|node| node.listen(GROUP_V4));
        let listeners = listeners.collect::<Result<Vec<_>>>()?;
        thread::sleep(warm_up);
        let (before, start) = (mesh.frames()?, Instant::now());
        let mut senders = Vec::new();
        for (node, rank) in nodes.iter().zip(0..) {
            thread::sleep((lag * rank).saturating_sub(start.elapsed()));
            senders.push(node.start_sending(stream.clone())?);
        }
        let sent: usize = (senders.into_iter().map(|sender| sender.finish())).sum::<Result<_>>()?;
        thread::sleep(deadline);
        let frames = mesh.frames_since(&before)?.into_iter().sum();

        let within = |limit| -> usize {
            let each = nodes.iter().zip(&listeners);
            each.map(|(node, listener)| received(node, listener, limit))
                .sum()
        };
        let (delivered, expected) = (within(deadline), sent * (members.len() - 1));
        let late = within(Duration::MAX) - delivered;
        Ok(Run::new(members, expected, delivered, late, frames))
    }
}

/// The different packets of other nodes that came within `limit`.
fn received(node: &Node, listener: &Listener, limit: Duration) -> usize {
    let arrivals = listener.arrivals().into_iter();
    let counted = arrivals.filter(|one| one.source != node.ipv4() && one.delay <= limit);
    BTreeSet::from_iter(counted.map(|one| (one.source, one.number))).len()
}
