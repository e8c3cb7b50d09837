//! One neighbour, and what its Hellos have told.

use std::net::IpAddr;
use std::time::Duration;

use super::ecds::Name;
use super::evidence::{Claim, Evidence};
use super::listening::Listening;
use super::signal::SignalHistory;
use super::tally::Count;
use crate::protocol::{BitRate, Bucket, FrameSize, LinkReading, RepairCounts, Settings, Time};
use crate::wire::{Hello, LinkState, Standing};

/// How long a neighbour that sends no Hellos is remembered. Its silence says nothing of the link.
const QUIET_TIMEOUT: Duration = Duration::from_secs(60);
/// A neighbour is taken for gone after a silence that its link would give with only this chance.
const IMPROBABLE: f64 = 0.005;
/// That silence is at least so many of its times between Hellos, so one may be lost, and at most the second.
const SILENT_HELLOS: (f64, f64) = (2.2, 20.0);

#[derive(Debug, Default)]
pub struct Neighbor {
    pub last_heard: Time,
    pub hello: Option<Heard>,
    pub blacklisted_until: Time,
    pub is_unheard_since_blacklisting: bool,
    pub reading: LinkReading,
    pub signal: SignalHistory,
    /// We chose it as a multipoint relay.
    pub is_relay: bool,
    pub other_protocol: bool,
    pub queries: Bucket,
    /// It takes no part in the backbone, and so relays and joins only after a query.
    pub needs_queries: bool,
    /// The reception that this node's last Hello gave the link, and the count that it last gave.
    pub told: (u8, u8),
    /// When its copies of a flow were found to have stopped.
    pub suspected_at: Option<Time>,
    pub evidence: Evidence,
    pub repairs: RepairCounts,
    /// It is kept for longer than its Hello says, if its link loses so many that it may still be there.
    pub(super) outlasts_loss: bool,
}

/// What a neighbour's Hellos have told.
#[derive(Debug)]
pub struct Heard {
    pub identity: IpAddr,
    pub at: Time,
    pub validity: Duration,
    /// It tells how many frames it has sent.
    counts_frames: bool,
    /// The share of our broadcasts that will reach it. `None` if it does not hear us.
    pub hears_us: Option<f64>,
    /// The share that has reached it so far.
    pub(super) has_heard_us: Option<f64>,
    /// It has chosen multipoint relays, knows us, and did not choose us.
    pub passes_us_over: bool,
    /// The nodes that it hears, sorted.
    pub links: Vec<(IpAddr, LinkState)>,
    pub standing: Option<Standing>,
    pub listening: Listening,
    pub battery: Option<f64>,
    pub bandwidth_in_use: BitRate,
}

impl Heard {
    /// Its neighbours with two-way links.
    pub fn two_way(&self) -> impl Iterator<Item = &(IpAddr, LinkState)> {
        self.links.iter().filter(|(_, state)| state.symmetric)
    }

    fn interval(&self) -> Duration {
        (self.validity / Settings::HELLOS_TO_OUTLAST).max(Duration::from_millis(1))
    }
}

impl Neighbor {
    pub fn standing(&self) -> Option<Standing> {
        self.hello.as_ref()?.standing
    }

    /// Releases that do not count frames also know nothing of readiness, of listeners' sources, or of repair.
    pub fn counts_frames(&self) -> bool {
        self.hello.as_ref().is_some_and(|hello| hello.counts_frames)
    }

    /// Whether its copies of a flow have stopped, and nothing has been heard of it since.
    pub fn is_suspect(&self) -> bool {
        self.suspected_at >= Some(self.last_heard)
    }

    /// Whether it is in range and does not hear us. One that only fails to answer may have moved away.
    pub(super) fn is_one_way(&self, now: Time) -> bool {
        match self.hello {
            Some(_) => !self.is_symmetric(),
            None => self.blacklisted_until > now && !self.is_unheard_since_blacklisting,
        }
    }

    pub fn is_symmetric(&self) -> bool {
        self.hello
            .as_ref()
            .is_some_and(|hello| hello.hears_us.is_some())
    }

    pub(super) fn overdue_hellos(&self, now: Time) -> f64 {
        let hello = self.hello.as_ref().filter(|_| self.outlasts_loss);
        let silence = hello.map_or(0.0, |hello| {
            (now - hello.at).div_duration_f64(hello.interval())
        });
        // Its pace may have halved since.
        (silence - 1.0).max(0.0).floor()
    }

    /// Its broadcasts that have been counted. Hellos that are overdue were lost.
    pub(super) fn frames(&self, size: FrameSize, now: Time) -> Count {
        self.evidence.broadcasts(size) + Count::of(0.0, self.overdue_hellos(now))
    }

    /// When its silence can no longer be put down to lost frames.
    fn gone_at(&self, hello: &Heard) -> Time {
        // Part of a frame is taken to have been lost, since a short count may have been lucky.
        let count = self.evidence.broadcasts(FrameSize::Small);
        let loss = 1.0 - (count.arrived + 1.0) / (count.sent + 1.25);
        let hellos = IMPROBABLE.log(loss).clamp(SILENT_HELLOS.0, SILENT_HELLOS.1);
        self.last_heard + hello.interval().mul_f64(hellos)
    }

    /// Whether it has been heard lately enough to be relied on, or relayed for.
    pub fn is_alive(&self, now: Time) -> bool {
        (self.hello.as_ref()).is_some_and(|hello| now < self.gone_at(hello))
    }

    /// `ours` is our address on the link.
    pub fn hear(&mut self, hello: &Hello, ours: IpAddr) {
        let mut links = hello.neighbors.clone();
        if hello.standing.is_some() && hello.broadcasts.is_none() {
            // Such a node foresees a link's failure only in its grade.
            for (_, state) in links.iter_mut().filter(|_| hello.protocol == 0) {
                state.counted = Some(state.reception * (u8::MAX / 15));
                state.reception = state.reception.min(state.grade.ceiling());
            }
        }
        links.sort_unstable_by_key(|(address, _)| Name::from(*address));
        let us = links
            .iter()
            .find(|(address, _)| *address == ours)
            .map(|(_, state)| *state);
        let unicasts = hello.unicasts.iter().find(|(address, _)| *address == ours);
        let claim = hello.broadcasts.map(|broadcasts| Claim {
            broadcasts,
            unicasts: us.map(|_| unicasts.map_or(0, |(_, total)| *total)),
        });
        (self.evidence).hear_hello(self.last_heard, hello.sequence, claim);
        let old = self.hello.take();
        let (old_hears_us, old_passes_us_over) = match &old {
            Some(old) if hello.partial => (old.hears_us, old.passes_us_over),
            _ => (None, false),
        };
        let has_heard_us = match us {
            Some(LinkState {
                counted: Some(counted),
                ..
            }) => Some(f64::from(counted) / f64::from(u8::MAX)),
            Some(state) if state.standing.is_none() || hello.broadcasts.is_none() => {
                Some(state.share_received())
            }
            _ => old.and_then(|old| old.has_heard_us),
        };
        if us.is_some() {
            self.blacklisted_until = Time::default();
        }
        self.hello = Some(Heard {
            identity: hello.originator,
            at: self.last_heard,
            validity: hello.validity,
            counts_frames: hello.broadcasts.is_some(),
            has_heard_us,
            hears_us: us.map(|state| state.share_received()).or(old_hears_us),
            passes_us_over: us.map_or(old_passes_us_over, |state| {
                hello.selects_relays && state.symmetric && !state.relay
            }),
            links,
            standing: hello.standing,
            listening: Listening::of(&hello.interests),
            battery: hello
                .battery
                .map(|percent| f64::from(percent.min(100)) / 100.0),
            bandwidth_in_use: BitRate::kbps(hello.bandwidth_in_use.unwrap_or(0).into()),
        });
    }

    pub(super) fn expires(&self) -> Time {
        match &self.hello {
            Some(hello) if self.outlasts_loss => {
                self.gone_at(hello).max(self.last_heard + hello.validity)
            }
            Some(hello) => self.last_heard + hello.validity,
            None => self.last_heard + QUIET_TIMEOUT,
        }
    }
}
