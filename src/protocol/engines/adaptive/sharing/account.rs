//! What sharing knows of one flow: its rate, and when its packets were handed to the radio.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::limit::Limit;
use super::queue::Passage;
use super::share::Demand;
use super::{KILOBIT, VALIDITY};
use crate::protocol::node::Node;
use crate::protocol::node::airtime::broadcast_airtime;
use crate::protocol::{Flow, FlowCounters, Link, Place, Priority, Time};
use crate::wire::Echo;

/// Rates are averaged over about this long.
const MEMORY: Duration = Duration::from_millis(500);
/// A flow is heavy if broadcasting it once would take this share of the time.
const HEAVY: f64 = 0.05;
/// A flow stays heavy for this long, so that it is still one when a limit or a fault has thinned it.
const STAYS_HEAVY: Duration = Duration::from_secs(10);
/// A flow may take this many times what one of the next lower priority may.
const PRIORITY_STEP: f64 = 4.0;
/// Samples of a flow's progress. Those of a heavy one reach back 8 s.
const MAX_MARKS: usize = 160;
const LIGHT_MARKS: usize = 4;
/// Counts wrap at this. An echo of one that seems to be nearly so far behind is of packets that have come
/// since the last sample.
const COUNTS: u16 = 1 << Place::NUMBER_BITS;
const FURTHEST_BEHIND: u16 = COUNTS / 8 * 7;
/// Two echoes must be this far apart for the rate between them to mean something.
const LEAST_SPAN: Duration = Duration::from_millis(180);

/// How far a flow had come here at one sample.
#[derive(Debug, Clone, Copy)]
struct Mark {
    at: Time,
    /// Datagrams. It does not wrap.
    count: u64,
    /// The bytes of all flows.
    sent: f64,
}

#[derive(Debug, Default)]
pub struct Account {
    pub enters_here: bool,
    /// This node sends it to others.
    pub is_carried: bool,
    pub weight: f64,
    /// The neighbour that it comes from.
    pub upstream: Option<Link>,
    began_at: Option<Time>,
    heavy_until: Option<Time>,
    pub last_packet: Time,
    pub limit: Limit,
    /// The µs of broadcasts that have come since the last echo, its time, and the share that it told.
    pub unechoed: f64,
    pub echoed_at: Time,
    pub told: Option<f64>,
    /// The data path's totals of packets, and of those that it dropped.
    totals: (u64, u64),
    next_count: Option<u16>,
    count: u64,
    /// Fading sums of the bytes that have passed, and of the µs that broadcasting all would take.
    bytes: f64,
    airtime: f64,
    marks: VecDeque<Mark>,
    /// In bytes a second, as each neighbour below has echoed.
    below: BTreeMap<Link, (f64, Time)>,
    /// When an earlier echo's packet had arrived, and the bytes sent up to it.
    arrived: Option<(Time, f64)>,
}

impl Account {
    /// Gives the bytes that have passed, if any packets are new.
    pub fn update(&mut self, node: &Node, flow: Flow, counters: &FlowCounters) -> Option<f64> {
        let old = std::mem::replace(&mut self.totals, (counters.packets, counters.dropped));
        // The data path forgets a silent flow, and its limit with it.
        let is_anew = counters.packets < old.0;
        self.limit.rate.take_if(|_| is_anew);
        let old = if is_anew { (0, 0) } else { old };
        let new = Some(counters.packets - old.0).filter(|new| *new > 0)?;
        self.began_at.get_or_insert(node.now);
        if counters.dropped > old.1 {
            self.limit.dropped_at = node.now;
        }
        let size = counters.bytes / counters.packets;
        let passed = (new.saturating_sub(counters.dropped.saturating_sub(old.1)) * size) as f64;
        let (airtime, kept) = (
            new as f64 * broadcast_airtime(node, size),
            self.kept(counters.last_packet),
        );
        (self.bytes, self.airtime) = (self.bytes * kept + passed, self.airtime * kept + airtime);
        self.unechoed += airtime;
        (self.enters_here, self.last_packet) = (counters.enters_here, counters.last_packet);
        if let Some((new, old)) = counters.next_count.zip(self.next_count) {
            self.count += u64::from(new.wrapping_sub(old) % COUNTS);
        }
        self.next_count = counters.next_count;
        if self.load(self.last_packet) >= HEAVY {
            self.heavy_until = Some(node.now + STAYS_HEAVY);
        }
        let priority = node.settings.policy(flow.group).priority;
        self.weight = match priority.unwrap_or(Priority::of_dscp(counters.dscp)) {
            Priority::Low => 1.0 / PRIORITY_STEP,
            Priority::Normal => 1.0,
            Priority::High => PRIORITY_STEP,
        };
        Some(passed)
    }

    fn kept(&self, now: Time) -> f64 {
        (-(now - self.last_packet).div_duration_f64(MEMORY)).exp()
    }

    /// The share of time that broadcasting all of it once would take.
    pub fn load(&self, now: Time) -> f64 {
        self.airtime / 1e6 * self.kept(now) / MEMORY.as_secs_f64()
    }

    pub fn is_heavy(&self, node: &Node) -> bool {
        Some(node.now) < self.heavy_until
    }

    /// Whether a long queue would harm it, though it is not the cause. A heavy flow looks light at first,
    /// and again after a pause.
    pub fn goes_first(&self, node: &Node) -> bool {
        let is_known = self.began_at.is_some_and(|at| node.now - at > MEMORY);
        let was_heavy = self
            .heavy_until
            .is_some_and(|until| node.now - until < super::MEMORY);
        self.weight > 1.0 || self.weight == 1.0 && is_known && !was_heavy
    }

    pub fn demand(&self, now: Time) -> Demand {
        Demand {
            rate: self.bytes * self.kept(now) / MEMORY.as_secs_f64(),
            weight: self.weight,
        }
    }

    /// `sent` is the node's total with the flow's latest packets.
    pub fn mark(&mut self, sent: f64) {
        if !self.is_carried {
            return self.marks.clear();
        }
        self.marks
            .truncate(if Some(self.last_packet) < self.heavy_until {
                MAX_MARKS
            } else {
                LIGHT_MARKS
            });
        let (at, count) = (self.last_packet, self.count);
        self.marks.push_front(Mark { at, count, sent });
    }

    /// When the packet before the count `next` was here, and the bytes sent up to it.
    fn departure(&self, next: u16) -> Option<(Time, f64)> {
        let behind = self.next_count?.wrapping_sub(next) % COUNTS;
        let newest = self.marks.front()?;
        if behind > FURTHEST_BEHIND {
            return Some((Time(u64::MAX), newest.sent));
        }
        let count = newest.count.checked_sub(behind.into())?;
        let place = self.marks.iter().position(|mark| mark.count < count)?;
        let (before, after) = (self.marks[place], *self.marks.get(place.checked_sub(1)?)?);
        let part = (after.count - count) as f64 / (after.count - before.count) as f64;
        let span = (after.at - before.at).min(LEAST_SPAN / 3);
        Some((
            after.at.before(span.mul_f64(part)),
            after.sent - (after.sent - before.sent) * part,
        ))
    }

    /// What an echo shows of this node's queue. Its own wait in the neighbour's queue is part of that.
    pub fn passage(&mut self, now: Time, echo: &Echo) -> Option<Passage> {
        let (arrived_at, (left_at, sent)) = (now.before(echo.age), self.departure(echo.next)?);
        let earlier = self
            .arrived
            .take_if(|(at, _)| arrived_at - *at >= LEAST_SPAN);
        self.arrived.get_or_insert((arrived_at, sent));
        let drain = earlier.filter(|(at, before)| arrived_at - *at < VALIDITY && sent > *before);
        Some(Passage {
            wait: arrived_at - left_at,
            drain: drain.map(|(at, before)| (sent - before) / (arrived_at - at).as_secs_f64()),
        })
    }

    pub fn hear_share(&mut self, now: Time, from: Link, share: Option<f64>) {
        self.below
            .retain(|link, (_, at)| *link != from && now - *at < VALIDITY);
        self.below.extend(share.map(|share| (from, (share, now))));
    }

    pub fn shares_below(&self, now: Time) -> impl Iterator<Item = f64> {
        let valid = self
            .below
            .values()
            .filter(move |(_, at)| now - *at < VALIDITY);
        valid.map(|(share, _)| *share)
    }

    pub fn echo(
        &mut self,
        now: Time,
        flow: Flow,
        upstream: Link,
        share: Option<f64>,
    ) -> Option<Echo> {
        (self.unechoed, self.echoed_at, self.told) = (0.0, now, share);
        Some(Echo {
            group: flow.group,
            source: flow.source,
            upstream: upstream.address,
            next: self.next_count?,
            age: now - self.last_packet,
            share: share.map(|bytes| (bytes / KILOBIT) as u32),
        })
    }
}
