//! Works out what a node lacks, from the packets that come and from its neighbours' Inventories.

use std::time::Duration;

use super::Repair;
use super::gaps::{Gap, Want};
use super::ledger::{Ledger, gap_between, start_before};
use crate::protocol::data_path::{LONGEST_GAP, LONGEST_REPAIR};
use crate::protocol::node::Node;
use crate::protocol::node::airtime::slowness;
use crate::protocol::node::engine::{Carriage, Engine};
use crate::protocol::{Flow, FlowCounters, Link, Place, Span, Surprise, Time};
use crate::wire::{Inventory, Latest};

/// A listener that joined less than this long before its first packet has missed nothing: the flow was
/// on its way to it.
const JOINING: Duration = Duration::from_secs(1);
/// A relay asks by itself only for gaps that began less than this long ago. It cannot know who wants older ones.
const RELAY_HORIZON: Duration = Duration::from_millis(300);
/// On the backbone it does so only for this long after a neighbour has asked it in vain, which keeps
/// repair to the ways that lead to listeners.
const NEEDED: Duration = Duration::from_secs(2);

// Waits before the first Nack are in units of `data-jitter`, and longer on a slow channel.
/// On the backbone, second looks may put a packet this far behind the one after it.
const REORDERING: f64 = 2.5;
/// On a tree a node waits one unit for each hop from the source, up to so many. The node nearest to the
/// loss then asks first, and the packet comes down to the others by itself.
const DEEPEST: u8 = 10;
const JITTER: f64 = 0.4;

/// How long the packets of a new gap may still take to come unasked. `hops` is known on a tree.
fn patience(node: &mut Node, ledger: &Ledger, hops: Option<u8>) -> Duration {
    let unit = node.settings.data_jitter.mul_f64(slowness(node));
    let wait = match hops {
        Some(hops) => unit * hops.min(DEEPEST).into(),
        None => (unit.mul_f64(REORDERING)).saturating_sub(ledger.traffic.gap.unwrap_or_default()),
    };
    wait.min(ledger.limit / 2) + node.jitter(unit.mul_f64(JITTER))
}

impl Repair {
    pub fn on_surprise(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        flow: Flow,
        surprise: Surprise,
    ) {
        let (packet, now) = (surprise.packet, node.now);
        let for_listeners = self.listeners_horizon(node, flow);
        // What was lost just before a flow's packets were held shows only once they have been let go.
        let opening = self.ledgers.get(&flow).filter(|one| one.is_opening(now));
        let for_others = self.horizon(
            node,
            opening
                .map_or(now, |one| one.began_at)
                .before(RELAY_HORIZON),
        );
        let Some(ledger) = self.ledger(node, flow) else {
            return;
        };
        let known = ledger.next_for(now);
        let filled = ledger.fill(node, Some(packet), !surprise.is_late);
        if filled.iter().any(|gap| !gap.is_at_end) {
            ledger.traffic.recover(node);
        }
        if filled.is_empty() || known.is_none_or(|next| packet.from.since(next) >= 0) {
            let is_needed = ledger.needed_at.is_some_and(|at| now - at < NEEDED)
                || engine.carriage(node, flow) == Some(Carriage::Tree);
            // An earlier release begins a flow's count anywhere.
            let may_have_missed = |since: &Time| {
                known.is_some() || !engine.has_older_nodes() && now - *since >= JOINING
            };
            let since = for_listeners
                .or(Some(for_others).filter(|since| is_needed && *since <= ledger.advanced_at));
            let hops = engine.upstream(flow).map(|(_, hops)| hops);
            let want = (since.filter(may_have_missed)).map(|since| {
                Want::new(
                    since,
                    now + ledger.limit,
                    now + patience(node, ledger, hops),
                )
            });
            ledger.leap(node, surprise, want);
        }
        self.serve_clients(node, engine, flow, &filled, surprise.is_relayed);
        self.review(node, flow);
    }

    pub fn on_counters(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        flow: Flow,
        counters: &FlowCounters,
    ) {
        let Some(next) = counters.next else {
            return;
        };
        let Some(ledger) = self.ledger(node, flow) else {
            return;
        };
        let Some(new) = ledger.traffic.update(node, counters) else {
            return;
        };
        let carriage = engine.carriage(node, flow);
        ledger.is_on_tree =
            carriage.map_or(engine.upstream(flow).is_some(), |how| how == Carriage::Tree);
        (ledger.enters_here, ledger.was_carried) = (counters.enters_here, carriage.is_some());
        ledger.telling.untold += new.packets;
        let in_turn = ledger.next.and_then(|old| Span::new(old, next));
        if in_turn.is_some() || ledger.enters_here || ledger.next.is_none() {
            ledger.advance(next, counters.last_packet);
        }
        let filled = ledger.fill(node, in_turn, true);
        if ledger.was_carried {
            self.teller.plan(node, flow, &self.ledgers[&flow]);
        }
        self.review_pushes(node, flow, new.packets);
        if !filled.is_empty() {
            self.serve_clients(node, engine, flow, &filled, true);
            self.review(node, flow);
        }
    }

    pub fn on_inventory(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        from: Link,
        inventory: &Inventory,
    ) {
        for &(source, latest) in &inventory.flows {
            let group = inventory.group;
            self.on_latest(node, engine, from, Flow { group, source }, latest);
        }
    }

    /// The time of the oldest packet that is wanted here, if this node fetches what an Inventory tells of.
    fn fetches_since(&self, node: &Node, engine: &dyn Engine, flow: Flow) -> Option<Time> {
        let ledger = self.ledgers.get(&flow);
        if ledger.is_some_and(|ledger| ledger.enters_here) || node.has_address(flow.source) {
            return None;
        }
        // A relay that has only just joined a tree would bring its new listener the flow's past.
        let relays = || match engine.carriage(node, flow) {
            Some(Carriage::Tree) => ledger.is_some_and(|ledger| ledger.was_carried),
            carriage => carriage.is_some(),
        };
        (self.listeners_horizon(node, flow))
            .or_else(|| relays().then(|| self.horizon(node, Time::default())))
    }

    fn on_latest(
        &mut self,
        node: &mut Node,
        engine: &dyn Engine,
        from: Link,
        flow: Flow,
        latest: Latest,
    ) {
        let (sent_by, last) = (
            node.now.before(latest.age),
            latest.next.plus(-Place::DATAGRAM),
        );
        let ledger = self.ledgers.get(&flow);
        let known = ledger.and_then(|ledger| ledger.next_for(sent_by));
        let follows_on = ledger.is_some_and(|ledger| ledger.next == Some(last));
        let first = match known {
            Some(next) => next,
            None if follows_on || engine.has_older_nodes() => last,
            None => start_before(last),
        };
        let Some(span) = gap_between(first, latest.next) else {
            return;
        };
        let floor = known.and(ledger).map(Ledger::later_packets_since);
        let since = self.fetches_since(node, engine, flow);
        let since = since.map(|since| since.max(floor.unwrap_or(since)));
        let Some(since) = since.filter(|since| *since <= sent_by) else {
            return;
        };
        let Some(ledger) = self.ledger(node, flow) else {
            return;
        };
        let [earlier, sure, _] = span.split(Span { from: last, ..span });
        for (part, is_guess) in [(earlier, known.is_none()), (sure, false)] {
            ledger.gaps.add(part.map(|span| Gap {
                span,
                noticed_at: node.now,
                is_at_end: true,
                is_guess,
                witness: Some(from),
                want: None,
            }));
        }
        // The data path may have them already, and not have said so.
        let ask_at = node.now + node.sample_interval + node.jitter(node.settings.data_jitter);
        for gap in ledger.gaps.within(span) {
            let lasts = if gap.is_guess {
                JOINING
            } else {
                LONGEST_REPAIR.saturating_sub(latest.age)
            };
            gap.want
                .get_or_insert(Want::new(since, node.now + lasts, ask_at));
            gap.witness = Some(from);
        }
        self.review(node, flow);
    }
}

impl Ledger {
    /// Where the packets before a surprise ended. `None` if it begins a new count.
    fn place_before(&self, surprise: Surprise, now: Time) -> Option<Place> {
        let from = surprise.packet.from;
        let own = self
            .next_for(now)
            .or(self.next.filter(|next| *next == from))?;
        // The counters lag behind the data path, but may also have told of this very packet first.
        let is_newer = |told: &Place| told.since(own) > 0 || from.since(own) < 0;
        let next = surprise.expected.filter(is_newer).unwrap_or(own);
        (next == from || gap_between(next, from).is_some()).then_some(next)
    }

    /// A packet has come that is further on than those before it, or that begins a new count.
    fn leap(&mut self, node: &mut Node, surprise: Surprise, want: Option<Want>) {
        let (packet, now) = (surprise.packet, node.now);
        let (known, before) = (self.next_for(now), self.place_before(surprise, now));
        let start = before.unwrap_or(start_before(packet.from));
        let gap = |span| Gap {
            span,
            noticed_at: now,
            is_at_end: false,
            is_guess: before.is_none(),
            witness: surprise.from,
            want: None,
        };
        if before.is_some() {
            self.fill(node, known.and_then(|known| Span::new(known, start)), true);
        } else {
            let near = Span {
                from: start,
                to: start.plus(LONGEST_GAP * Place::DATAGRAM),
            };
            let of_old_count = self
                .gaps
                .remove(|gap| !gap.is_at_end || !gap.span.overlaps(near));
            self.close(node, &of_old_count, false);
            // A neighbour that has had the flow for longer may ask for what went before.
            let from = start.plus(-LONGEST_GAP * Place::DATAGRAM);
            self.gaps.add(Span::new(from, start).map(gap));
        }
        if before.is_none() || known.is_none_or(|own| packet.to.since(own) > 0) {
            self.advance(packet.to, now);
        }
        let Some(span) = Span::new(start, packet.from) else {
            return;
        };
        if before.is_some() {
            self.traffic.miss(node, span.datagrams().into());
        }
        // A count that changes in mid-flow is that of a stray packet, or of a restarted source.
        let want = want.filter(|_| before.is_some() || known.is_none());
        self.gaps.add(Some(gap(span)));
        for gap in self.gaps.within(span) {
            (gap.is_at_end, gap.witness) = (false, surprise.from);
            if let Some(old) = &mut gap.want {
                old.until = old.until.min(now + self.limit);
                old.ask_at = want.map_or(now, |new| new.ask_at).min(old.ask_at);
            }
            gap.want = gap.want.or(want);
        }
    }
}
