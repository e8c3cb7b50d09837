//! Follows one flow from second to second: what it has gained, what it lacks, and what is to blame.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::health::{Health, NOTICEABLE, Share};
use super::missing::Missing;
use super::period::{Counts, Event, FlowPart, Happening, Period, Second, Spell};
use super::recorder::{FlowSeen, NeighborSeen, Scene};
use super::{Blame, Cause};
use crate::protocol::{Flow, Way};

/// A flow that is silent for this long has ended, unless it is cut off.
const ENDED: Second = 12;
/// It is remembered for this long, in case it returns.
const REMEMBERED: Second = 300;
/// A neighbour took a flow with it if it was last heard no later than this after the last packet.
const WENT_WITH_IT: Second = 3;
/// The weight of one second in a flow's rate, and in the count of each neighbour's copies.
const GAIN: f64 = 0.2;
/// A listener that has only just joined may be shown a gap from before.
const SETTLING: Second = 3;

/// Of a flow's recent packets.
pub struct Shares {
    pub missing: f64,
    pub repaired: f64,
    pub dropped: f64,
}

#[derive(Default)]
pub struct Watch {
    pub health: Health,
    pub suspect: Option<Blame>,
    /// As last seen.
    seen: FlowSeen,
    is_forgotten: bool,
    missing: Missing,
    came_at: Second,
    /// Packets a second.
    rate: f64,
    listened_since: Option<Second>,
    /// The recent copies from each neighbour.
    senders: BTreeMap<IpAddr, f64>,
    /// Missing, repaired and dropped.
    shares: [Share; 3],
}

impl Watch {
    pub fn shares(&self) -> Shares {
        let [missing, repaired, dropped] = self.shares.each_ref().map(Share::get);
        Shares {
            missing,
            repaired,
            dropped,
        }
    }

    pub fn may_return(&self, now: Second) -> bool {
        now - self.came_at < REMEMBERED
    }

    pub fn is_running(&self, now: Second) -> bool {
        now - self.came_at < ENDED
    }

    pub fn observe(
        &mut self,
        flow: Flow,
        seen: Option<&FlowSeen>,
        scene: &Scene<'_>,
        period: &mut Period,
    ) {
        let now = scene.now;
        let Some(seen) = seen else {
            self.is_forgotten = true;
            return self.follow_silence(flow, scene, period);
        };
        let old_way = self.seen.way.unwrap_or(Way::Backbone);
        if let Some(way) = seen.way.filter(|way| *way != old_way) {
            let what = Happening::Way(flow, way);
            period.events.push(Event { at: now, what });
        }
        self.listened_since = (seen.has_listeners).then(|| self.listened_since.unwrap_or(now));
        let part = self.gain(seen, scene);
        if part.counts == Counts::default() {
            return self.follow_silence(flow, scene, period);
        }
        period.spells.extend(self.judge(flow, &part, scene));
        period.flows.insert(flow, part);
    }

    /// What the totals have gained since the last time.
    fn gain(&mut self, seen: &FlowSeen, scene: &Scene<'_>) -> FlowPart {
        let mut old = std::mem::replace(&mut self.seen, seen.clone());
        self.seen.way = seen.way.or(old.way);
        if self.came_at == 0 {
            self.came_at = scene.now - 1;
        }
        if std::mem::take(&mut self.is_forgotten) || seen.totals.received < old.totals.received {
            let silence = (scene.now - self.came_at) as f64;
            (self.missing).begin_again(old.numbers.zip(seen.numbers), self.rate, silence);
            (old.totals.received, old.totals.bytes, old.totals.forwarded) = (0, 0, 0);
            old.totals.dropped.clear();
            old.copies.clear();
        }
        let counts = Counts {
            missing: self.missing.gain(seen, [self.came_at, scene.now]),
            ..seen.totals.since(&old.totals)
        };
        let senders = seen.copies.iter().filter_map(|(address, total)| {
            let new = total.saturating_sub(old.copies.get(address).copied().unwrap_or(0));
            let name = scene
                .neighbors
                .get(address)
                .map_or(*address, |one| one.addresses[0]);
            (new > 0).then_some((name, new))
        });
        FlowPart {
            counts,
            has_listeners: seen.has_listeners,
            enters_here: seen.enters_here,
            senders: senders.collect(),
        }
    }

    fn judge(&mut self, flow: Flow, part: &FlowPart, scene: &Scene<'_>) -> Option<Spell> {
        let (counts, now) = (&part.counts, scene.now);
        let (expected, dropped) = (counts.received + counts.missing, counts.all_dropped());
        self.shares[0].add(counts.missing, expected);
        self.shares[1].add(counts.repaired, expected);
        self.shares[2].add(dropped, counts.received);
        let last = self.came_at;
        if counts.received > 0 {
            if now - last < ENDED {
                let rate = counts.received as f64 / (now - last).max(1) as f64;
                self.rate += (rate - self.rate) * if self.rate == 0.0 { 1.0 } else { GAIN };
            }
            self.came_at = now;
            self.senders
                .values_mut()
                .for_each(|copies| *copies *= 1.0 - GAIN);
            for (neighbor, copies) in &part.senders {
                *self.senders.entry(*neighbor).or_default() += *copies as f64;
            }
            self.senders.retain(|_, copies| *copies > GAIN);
        }
        let main = self
            .main_sender()
            .and_then(|one| scene.neighbors.get(&one).copied());
        let is_wanted = self
            .listened_since
            .is_some_and(|since| now - since >= SETTLING);
        let missing = if is_wanted { counts.missing } else { 0 };
        let own = counts.dropped.iter().max_by_key(|(_, count)| **count);
        let own = own
            .filter(|_| dropped >= missing)
            .map(|(cause, _)| Blame::own(*cause));
        let blame = own.unwrap_or(blame(main, self.shares[0].get(), scene.is_overloaded));
        self.suspect = Some(blame);
        let times = if missing > 0 {
            self.missing.times()
        } else {
            [last, now]
        };
        let lacking = [counts.received + missing, missing + dropped];
        (self.health).add(flow, times, lacking, blame)
    }

    fn main_sender(&self) -> Option<IpAddr> {
        let most = self.senders.iter().max_by(|a, b| a.1.total_cmp(b.1));
        most.map(|(neighbor, _)| *neighbor)
    }

    fn follow_silence(&mut self, flow: Flow, scene: &Scene<'_>, period: &mut Period) {
        let (now, sender) = (scene.now, self.main_sender());
        let is_needed = self.seen.has_listeners || self.seen.totals.forwarded > 0;
        let took_it = |one: &NeighborSeen| {
            sender.is_some_and(|sender| one.addresses.contains(&sender))
                && one.heard_at - self.came_at <= WENT_WITH_IT
        };
        let blame = Blame {
            neighbor: sender,
            ..Blame::own(Cause::BrokenLink)
        };
        let from =
            if is_needed && now - self.came_at > WENT_WITH_IT && scene.gone.iter().any(took_it) {
                self.health.cut_off(blame);
                self.suspect = Some(blame);
                self.came_at
            } else if self.health.is_cut_off()
                && !sender.is_some_and(|one| scene.neighbors.contains_key(&one))
            {
                now - 1
            } else {
                if !self.is_running(now) {
                    self.health = Health::default();
                }
                return;
            };
        period.spells.push(Spell {
            flow,
            from,
            to: now,
            packets: 0,
            lacking: 0,
            blame,
        });
    }
}

/// Of a flow that comes mostly from `sender`, and of which this `share` is missing.
fn blame(sender: Option<&NeighborSeen>, share: f64, is_overloaded: bool) -> Blame {
    let link_loss_percent = sender.and_then(|one| one.loss_percent);
    // Repair hides most of a link's loss, so a link that loses far less than the flow does not explain it.
    let is_weak = |percent: u8| f64::from(percent) / 100.0 >= NOTICEABLE.max(share.min(0.5) / 3.0);
    let cause = match sender {
        Some(sender) if sender.is_one_way => Cause::OneWayLink,
        _ if is_overloaded => Cause::Overload,
        _ if link_loss_percent.is_some_and(is_weak) => Cause::WeakLink,
        _ => Cause::EarlierHop,
    };
    Blame {
        cause,
        neighbor: sender.map(|one| one.addresses[0]),
        link_loss_percent,
    }
}
