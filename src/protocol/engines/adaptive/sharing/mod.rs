//! Shares an overloaded channel, so that light flows wait little. `docs/overload.md` explains it.
//!
//! A radio's queue is mostly out of sight, so it is measured from outside and kept short. Each node that
//! needs a heavy flow echoes how far it has come. From that its upstream's `queue` learns how long packets wait
//! and how fast they leave, and works out a fair `share`. That holds in its `vicinity` too. Echoes take the least
//! share back to the flow's entry node, which drops what exceeds the `limit`.

mod account;
mod limit;
mod queue;
mod share;
mod vicinity;

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::node::Node;
use crate::protocol::node::engine::Engine;
use crate::protocol::{BitRate, Flow, FlowCounters, Link, Snapshot, Time};
use crate::wire::{Echo, Strain};
use account::Account;
use queue::Queue;
use share::Demand;
use vicinity::Vicinity;

/// A heavy flow is echoed each time that its packets add up to so many µs of broadcasts, but no more often than
/// the second.
const ECHO_AIRTIME: f64 = 40_000.0;
const LEAST_PAUSE: Duration = Duration::from_millis(100);
/// A share that has moved by this part is told at once, though no sooner than this after the last echo.
const NEWS: f64 = 0.1;
const NEWS_PAUSE: Duration = Duration::from_millis(40);
/// What an echo says holds for this long.
const VALIDITY: Duration = Duration::from_secs(3);
/// A light flow may come back within this long, and a silent one is forgotten after it.
const MEMORY: Duration = Duration::from_secs(40);
/// No share is under this part of `channel-capacity`, so that a made-up echo cannot stop a flow.
const LEAST_SHARE: f64 = 0.02;
/// Bytes a second in the messages' unit.
const KILOBIT: f64 = 125.0;
/// A channel counts as strained for this long after a share last held.
const STRAIN_LASTS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Sharing {
    accounts: BTreeMap<Flow, Account>,
    queue: Queue,
    vicinity: Vicinity,
    /// The bytes of all the flows that this node has had to send.
    sent: f64,
    /// When a packet last came of a flow that goes ahead of the heavy ones.
    light_at: Option<(Time, Flow)>,
    tidied_at: Time,
    echoes: Vec<(Link, Echo)>,
    /// The share of time that broadcasting the heavy flows once would take, and as of when.
    heavy_load: (f64, Time),
}

impl Sharing {
    pub fn light_at(&self) -> Option<Time> {
        self.light_at.map(|(at, _)| at)
    }

    pub fn on_counters(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        flow: Flow,
        counters: &FlowCounters,
    ) {
        self.tidy(node);
        let has_room = self.accounts.len() < 2 * node.settings.limits.flows
            || self.accounts.contains_key(&flow);
        if !node.repairs_packets || !has_room {
            return;
        }
        let account = self.accounts.entry(flow).or_default();
        let Some(bytes) = account.update(node, flow, counters) else {
            return;
        };
        account.is_carried = engine.carriage(node, flow).is_some() || account.enters_here;
        self.sent += if account.is_carried { bytes } else { 0.0 };
        account.mark(self.sent);
        let upstream = engine.upstream(flow).map(|(link, _)| link);
        let on_backbone = || {
            counters
                .hops
                .iter()
                .max_by_key(|hop| hop.copies)
                .map(|hop| hop.link)
        };
        account.upstream = upstream.or_else(on_backbone);
        // Of a tree that passes by, a node hears so little that any flow may look light.
        if account.goes_first(node)
            && (account.is_carried || upstream.is_none() || node.is_member(flow))
        {
            self.light_at = Some((node.now, flow));
        } else if account.is_heavy(node) {
            // It only looked light, while little of it came here.
            self.light_at.take_if(|(_, light)| *light == flow);
        }
        if account.is_heavy(node) || account.limit.rate.is_some() {
            let share = self.own_share(node);
            self.follow(node, flow, share);
            if node.now - self.heavy_load.1 >= node.sample_interval / 2 {
                let heavy = self.accounts.values().filter(|one| one.is_heavy(node));
                self.heavy_load = (heavy.map(|one| one.load(node.now)).sum(), node.now);
            }
        }
    }

    /// The part of the channel's load that gives way to this flow.
    pub fn yielding_part(&self, node: &Node, flow: Flow) -> f64 {
        let (load, as_of) = self.heavy_load;
        let is_light = |one: &Account| one.goes_first(node) && !one.is_heavy(node);
        match node.now - as_of < VALIDITY && self.accounts.get(&flow).is_some_and(is_light) {
            true => (load / node.load.share(node.now).max(f64::MIN_POSITIVE)).min(1.0),
            false => 0.0,
        }
    }

    pub fn take_echoes(&mut self) -> Vec<(Link, Echo)> {
        std::mem::take(&mut self.echoes)
    }

    fn has_light(&self, node: &Node) -> bool {
        (self.light_at().max(node.light_elsewhere)).is_some_and(|at| node.now - at < MEMORY)
    }

    fn demands(&self, now: Time) -> impl Iterator<Item = Demand> {
        let carried = self.accounts.values().filter(|one| one.is_carried);
        carried.map(move |one| one.demand(now))
    }

    /// The bytes a second that this node's queue allows a flow of normal priority.
    fn own_share(&self, node: &Node) -> Option<f64> {
        let budget = self.queue.budget(node.now, self.has_light(node))?;
        Some(share::fair(budget, self.demands(node.now).collect()))
    }

    pub fn on_echo(&mut self, node: &mut Node, from: Link, echo: &Echo) {
        let (group, source) = (echo.group, echo.source);
        let (flow, now) = (Flow { group, source }, node.now);
        let Some(account) = self.accounts.get_mut(&flow) else {
            return;
        };
        if !node.is_me(from.interface, echo.upstream) {
            return;
        }
        account.hear_share(
            now,
            from,
            echo.share.map(|kilobits| f64::from(kilobits) * KILOBIT),
        );
        if let Some(passage) = account.passage(now, echo) {
            self.queue.measure(
                now,
                passage,
                self.has_light(node),
                self.demands(now).collect(),
            );
        }
        let share = self.own_share(node);
        if let Some((share, originator)) = share.zip(node.identity())
            && self.has_light(node)
            && self.vicinity.is_due(now, share)
        {
            let share = (share / KILOBIT) as u32;
            node.broadcast(Strain { originator, share });
        }
        self.follow(node, flow, share);
    }

    pub fn on_strain(&mut self, node: &mut Node, from: Link, strain: &Strain) {
        if node.repairs_packets {
            (self.vicinity).hear(node.now, from, f64::from(strain.share) * KILOBIT);
            node.strained_until = node.now + STRAIN_LASTS;
        }
    }

    /// Limits the flow if it enters here, and otherwise echoes it if that is due.
    fn follow(&mut self, node: &mut Node, flow: Flow, own_share: Option<f64>) {
        let has_light = self.has_light(node);
        let (Some(account), now) = (self.accounts.get_mut(&flow), node.now) else {
            return;
        };
        let own = own_share.into_iter().chain(self.vicinity.least(now));
        let least = LEAST_SHARE * node.channel_capacity().as_f64() / 8.0;
        let share = own
            .filter(|_| account.is_carried)
            .chain(account.shares_below(now))
            .reduce(f64::min);
        let share = share.map(|share| share.max(least));
        let limit = share.filter(|_| account.enters_here && account.is_heavy(node));
        let limit = limit.map(|share| BitRate((8.0 * share * account.weight) as u64));
        if account.limit.follow(now, limit, has_light) {
            node.limit(flow, account.limit.rate);
        }
        if has_light && (share.is_some() || account.limit.rate.is_some()) {
            node.strained_until = now + STRAIN_LASTS;
        }
        let pause = now - account.echoed_at;
        let is_news = share.is_some_and(|new| {
            account
                .told
                .is_none_or(|old| (new / old - 1.0).abs() > NEWS)
        });
        let is_due = account.unechoed >= ECHO_AIRTIME && pause >= LEAST_PAUSE
            || is_news && pause >= NEWS_PAUSE;
        if is_due
            && account.is_heavy(node)
            && !account.enters_here
            && let Some(upstream) = account.upstream
            && (account.is_carried || node.is_member(flow))
            && let Some(echo) = account.echo(now, flow, upstream, share)
        {
            node.stats.echoes_sent += 1;
            self.echoes.push((upstream, echo));
        }
    }

    fn tidy(&mut self, node: &mut Node) {
        let (now, is_on) = (node.now, node.repairs_packets);
        if now - self.tidied_at >= VALIDITY || !is_on {
            self.tidied_at = now;
            for (flow, account) in self
                .accounts
                .extract_if(.., |_, one| !is_on || now - one.last_packet > MEMORY)
            {
                if account.limit.rate.is_some() {
                    node.limit(flow, None);
                }
            }
        }
    }

    pub fn describe(&self, now: Time, snapshot: &mut Snapshot) {
        let limits = self
            .accounts
            .iter()
            .filter_map(|(flow, one)| Some((*flow, one.limit.rate?)));
        snapshot.limits.extend(limits);
        let drain = self
            .queue
            .drain(now)
            .map(|bytes| BitRate((8.0 * bytes) as u64));
        snapshot.drain = snapshot.drain.max(drain);
    }
}
